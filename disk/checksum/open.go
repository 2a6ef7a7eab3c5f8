package checksum

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
)

// An Algorithm is a way to sum a block.
type Algorithm string

// The algorithms.
const (
	CRC32C Algorithm = "crc32c"
	SHA256 Algorithm = "sha256"
)

// Options configure Create and Open.
type Options struct {
	// Algorithm is CRC32C if empty. Open takes it from the disk.
	Algorithm Algorithm
	// Unlogged leaves out the log, so a crash or a failed write can leave the blocks
	// that were being changed unreadable until they are written again. It is for the
	// members of an array, which does that. Open takes it from the disk.
	Unlogged bool
	// Attributes, if not nil, is a disk of their own for the checksums.
	Attributes disk.Disk
	// Verify reads back each write, and repeats it if it differs.
	Verify bool
	// Force lets Create overwrite other data, and Open go on without the writes that a
	// damaged log has lost.
	Force bool
}

// Info describes a layer.
type Info struct {
	Version   int       `json:"version"`
	ID        string    `json:"id"`
	Algorithm Algorithm `json:"algorithm"`
	Logged    bool      `json:"logged"`
	Size      int64     `json:"size"`
	// SeparateAttributes is set if the layer has two disks, and HoldsAttributes if
	// the one that was inspected is the second.
	SeparateAttributes bool `json:"separate_attributes"`
	HoldsAttributes    bool `json:"holds_attributes"`
}

// Inspect reads the header of either disk of a layer. Its errors are those of Open.
func Inspect(ctx context.Context, d disk.Disk) (Info, error) {
	h, _, err := readHeader(ctx, d)
	if err != nil {
		return Info{}, err
	}
	if h.State == stateCreating {
		return Info{}, disk.ErrBlank
	}
	info := Info{
		Version: int(h.Version), ID: hex.EncodeToString(h.ID[:]), Algorithm: CRC32C, Logged: h.logged(),
		Size: h.Blocks * blockSize, SeparateAttributes: h.separate(), HoldsAttributes: h.Role == 1,
	}
	if h.Algorithm == codeSHA256 {
		info.Algorithm = SHA256
	}
	return info, nil
}

func (o Options) disks(data disk.Disk) []disk.Disk {
	if o.Attributes != nil {
		return []disk.Disk{data, o.Attributes}
	}
	return []disk.Disk{data}
}

func newDisk(h *header, below []disk.Disk, verify bool) *Disk {
	d := &Disk{below: below, data: below[0], meta: below[len(below)-1], header: *h, layout: newLayout(h), sums: newSummer(h)}
	if verify {
		d.data, d.meta = verified{d.data}, verified{d.meta}
	}
	d.pages.sheets, d.pages.dirty = map[int64]*sheet{}, map[*sheet]struct{}{}
	d.blocks.Store(h.Blocks)
	d.cleared.Store(h.Cleared)
	if h.logged() {
		d.log = newJournal(h, d.sums.size)
	}
	return d
}

// Create durably makes a layer of zeros that fills d. Without o.Force, a disk that
// is not blank gives disk.ErrForeign. The layer owns its disks only on success.
func Create(ctx context.Context, d disk.Disk, o Options) (*Disk, error) {
	h, err := newHeader(d, o)
	if err != nil {
		return nil, err
	}
	below := o.disks(d)
	for i := 0; i < len(below) && !o.Force; i++ {
		switch _, err := Inspect(ctx, below[i]); {
		case err == nil, errors.Is(err, disk.ErrVersion), errors.Is(err, errDamagedHeader):
			return nil, fmt.Errorf("a checksum layer is already there: %w", disk.ErrForeign)
		case !errors.Is(err, disk.ErrBlank):
			return nil, err
		}
	}
	c := newDisk(h, below, o.Verify)
	c.blocks.Store(0)
	// The first header claims the disks, so that an interrupted Create can be run again.
	if err := c.commitHeader(ctx, func(*header) {}); err != nil {
		return nil, err
	}
	if c.log != nil {
		if err := d.Zero(ctx, c.layout.logTable, c.layout.logData+h.Slots*blockSize-c.layout.logTable, disk.ZeroKeep); err != nil {
			return nil, err
		}
	}
	if err := c.extend(ctx, h.Blocks); err != nil {
		return nil, err
	}
	return c, nil
}

func newHeader(d disk.Disk, o Options) (*header, error) {
	h := &header{Magic: [8]byte([]byte(magic)), Version: version, State: stateCreating}
	switch o.Algorithm {
	case "", CRC32C:
		h.Algorithm = codeCRC32C
	case SHA256:
		h.Algorithm = codeSHA256
	default:
		return nil, fmt.Errorf("unknown checksum algorithm %q: use %s or %s", o.Algorithm, CRC32C, SHA256)
	}
	_, _ = rand.Read(h.ID[:]) // it never fails
	if !o.Unlogged {
		h.Incompatible |= featureLog
		h.Slots, h.Epoch = min(max(d.Size()/blockSize/128, minSlots), maxSlots), 1
	}
	if h.Tails[0] = tailOf(d); o.Attributes != nil {
		h.Incompatible |= featureSeparate
		h.Tails[1] = tailOf(o.Attributes)
	}
	l := newLayout(h)
	switch h.Blocks = l.capacity(h.Tails[0]); {
	case h.Blocks == 0:
		return nil, fmt.Errorf("a checksum layer needs a disk of at least %d bytes, not %d", l.needs(1)[0], d.Size())
	case d.Size() > l.needs(maxBlocks)[0]:
		return nil, fmt.Errorf("a checksum layer holds at most 4 PiB, and the disk has %d bytes", d.Size())
	}
	if need := l.needs(h.Blocks)[1]; o.Attributes != nil && o.Attributes.Size() < need {
		return nil, fmt.Errorf("the disk of attributes has %d bytes, and needs %d", o.Attributes.Size(), need)
	}
	return h, nil
}

// newestHeader returns the newest header on a layer's disks, and whether all the copies agree.
func newestHeader(ctx context.Context, data, attributes disk.Disk) (*header, bool, error) {
	h, agree, err := readHeader(ctx, data)
	if err != nil {
		return nil, false, err
	}
	if h.Role != 0 {
		return nil, false, fmt.Errorf("the disk holds a checksum layer's attributes, not its data: %w", disk.ErrForeign)
	}
	switch {
	case h.separate() && attributes == nil:
		err = errors.New("the checksum layer was made with a separate disk of attributes, and none is given")
	case !h.separate() && attributes != nil:
		err = errors.New("the checksum layer was made without a separate disk of attributes")
	case h.separate():
		other, alike, readErr := readHeader(ctx, attributes)
		if errors.Is(readErr, disk.ErrBlank) || readErr == nil && (other.ID != h.ID || other.Role != 1) {
			err = fmt.Errorf("the disk of attributes is blank, or is not this checksum layer's: %w", disk.ErrForeign)
		} else if readErr != nil {
			return nil, false, fmt.Errorf("the disk of attributes: %w", readErr)
		} else if agree = agree && alike && other.Generation == h.Generation; other.Generation > h.Generation {
			h = other
		}
	}
	if h.State == stateCreating {
		err = disk.ErrBlank
	}
	return h, agree, err
}

// Open opens the layer on d, and writes nothing. It gives disk.ErrBlank,
// disk.ErrForeign or disk.ErrVersion if there is no layer that it can use. The
// layer owns its disks only on success.
func Open(ctx context.Context, d disk.Disk, o Options) (*Disk, error) {
	h, agree, err := newestHeader(ctx, d, o.Attributes)
	if err != nil {
		return nil, err
	}
	below := o.disks(d)
	c := newDisk(h, below, o.Verify)
	for role, need := range c.layout.needs(h.Blocks) {
		if role < len(below) {
			if below[role].Size() < need {
				return nil, fmt.Errorf("the checksum layer needs %d bytes of a disk that has shrunk to %d: %w", need, below[role].Size(), disk.ErrCorrupt)
			}
			c.header.Tails[role] = min(h.Tails[role], tailOf(below[role]))
		}
	}
	c.headerStale.Store(!agree)
	if c.log != nil && h.State != stateClean {
		if err := c.recoverLog(ctx, o.Force); err != nil {
			return nil, err
		}
	}
	return c, nil
}
