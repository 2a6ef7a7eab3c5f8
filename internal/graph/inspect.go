package graph

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/checksum"
	"github.com/vlsd-storage/vlsd/disk/variable"
	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/raid"
)

// What an Inspection finds in the innermost layer.
const (
	HoldsMember = "member" // an array's label
	HoldsData   = "data"   // bytes that are no vlsd format
	HoldsBlank  = "blank"
	HoldsUnseen = "unknown" // the layer could not be opened
)

// An Inspection says what one file holds.
type Inspection struct {
	Path string `json:"path"`
	Size int64  `json:"size"`
	// Layers lists the formats found, starting with the one on the file itself.
	Layers []Format    `json:"layers"`
	Label  *raid.Label `json:"label,omitempty"`
	Holds  string      `json:"holds"`
	Error  string      `json:"error,omitempty"` // why Holds is unknown
}

// A Format is one layer's header. One field besides Type is set.
type Format struct {
	Type     string         `json:"type"`
	Checksum *checksum.Info `json:"checksum,omitempty"`
	Variable *variable.Info `json:"variable,omitempty"`
}

// Inspect reads the headers in a file or device, through whatever layers it
// holds. It takes no lock and writes nothing.
func Inspect(ctx context.Context, path string) (Inspection, error) {
	const deepest = 32
	f, err := openUnlocked(path)
	if err != nil {
		return Inspection{}, err
	}
	in := Inspection{Path: path, Size: f.Size(), Layers: []Format{}}
	var d disk.Disk = newOverlay(f)
	for in.Holds == "" && len(in.Layers) < deepest {
		inner, err := in.peel(ctx, d)
		if err != nil {
			in.Holds, in.Error = HoldsUnseen, err.Error()
		} else if inner != nil {
			d = inner
		}
	}
	closeAll(d)
	return in, ctx.Err()
}

// peel identifies the format on d. It returns the disk within, or else sets Holds.
func (in *Inspection) peel(ctx context.Context, d disk.Disk) (disk.Disk, error) {
	other := func(err error) bool { return errors.Is(err, disk.ErrBlank) || errors.Is(err, disk.ErrForeign) }
	sums, sumsErr := checksum.Inspect(ctx, d)
	if sumsErr == nil {
		in.Layers = append(in.Layers, Format{Type: "checksum", Checksum: &sums})
		if sums.SeparateAttributes {
			return nil, errors.New("its data and its checksums are on separate disks")
		}
		return checksum.Open(ctx, d, checksum.Options{})
	}
	thin, thinErr := variable.Inspect(ctx, d)
	if thinErr == nil {
		in.Layers = append(in.Layers, Format{Type: "variable", Variable: &thin})
		return variable.Open(ctx, d)
	}
	label, labelErr := raid.Inspect(ctx, d)
	if labelErr == nil {
		in.Label, in.Holds = &label, HoldsMember
		return nil, nil
	}
	for _, err := range []error{sumsErr, thinErr, labelErr} {
		if !other(err) {
			return nil, err
		}
	}
	switch err := blank.Check(ctx, d); {
	case err == nil:
		in.Holds = HoldsBlank
	case other(err):
		in.Holds = HoldsData
	default:
		return nil, err
	}
	return nil, nil
}

// unlockedFile is a read-only disk on a file that vlsd may have open.
type unlockedFile struct {
	unavailable
	file *os.File
}

func openUnlocked(path string) (*unlockedFile, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if kind := info.Mode().Type(); kind != 0 && kind != fs.ModeDevice {
		return nil, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &unlockedFile{unavailable{size, disk.ErrReadOnly}, f}, nil
}

func (u *unlockedFile) Read(ctx context.Context, p []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(p)), u.size); err != nil {
		return err
	}
	if _, err := u.file.ReadAt(p, off); err != nil {
		return &disk.Error{Class: disk.ErrMedium, Off: off, Len: int64(len(p)), Cause: err}
	}
	return nil
}

func (u *unlockedFile) Extents(_ context.Context, off, n int64) ([]disk.Extent, error) {
	switch data, err := u.file.Seek(off, unix.SEEK_DATA); {
	case errors.Is(err, unix.ENXIO):
		return []disk.Extent{{Length: n, Hole: true}}, nil
	case err == nil && data > off:
		return []disk.Extent{{Length: min(n, data-off), Hole: true}}, nil
	}
	if hole, err := u.file.Seek(off, unix.SEEK_HOLE); err == nil && hole > off {
		n = min(n, hole-off)
	}
	return []disk.Extent{{Length: n}}, nil
}

func (u *unlockedFile) Close() error { return u.file.Close() }
