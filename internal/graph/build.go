package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/checksum"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/disk/variable"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
	"github.com/vlsd-storage/vlsd/retry"
)

// A Mode says what opening a graph may write.
type Mode string

// The modes, each allowing more than the last.
const (
	ModeOpen   Mode = "open"   // nothing new
	ModeFormat Mode = "format" // formats blank layers
	ModeMake   Mode = "make"   // makes absent files too
	ModeWipe   Mode = "wipe"   // formats every layer, whatever it holds
)

func (m Mode) makes() bool { return m == ModeMake || m == ModeWipe }

// A build is one opening of a graph, or of a member.
type build struct {
	volume *Volume
	mode   Mode
	force  bool // open past a split history or a damaged log

	mu   sync.Mutex
	made []string // files
}

// unmake removes the files that the build made.
func (b *build) unmake() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, path := range b.made {
		_ = os.Remove(path) // one that stays is empty, and the next attempt uses it
	}
}

// open opens the subtree at n. On error nothing of it stays open.
func (b *build) open(ctx context.Context, n *config.Node, at place) (d disk.Disk, err error) {
	switch {
	case b.volume.isRemote(n):
		d, err = b.openRemote(ctx, n, at)
	case n.Type.IsLeaf():
		d, err = b.openLeaf(ctx, n, at)
	case n.Type.IsArray():
		d, err = b.openArray(ctx, n, at)
	default:
		d, err = b.openWrapper(ctx, n, at)
	}
	if err != nil {
		d = nil
	}
	b.volume.update(n, at, func(l *layer) {
		// An attempt that was abandoned must not hide a later one that worked.
		if ctx.Err() == nil || l.disk == nil {
			l.disk, l.err = d, err
		}
	})
	return d, err
}

// openWhole is open, but takes a failed array as an error, so that nothing is built on one.
func (b *build) openWhole(ctx context.Context, n *config.Node, at place) (disk.Disk, error) {
	d, err := b.open(ctx, n, at)
	if err != nil {
		return nil, err
	}
	if s := b.volume.describe(n, at); s.state() == raid.Failed {
		_ = d.Close() // nothing was written
		return nil, s.failure()
	}
	return d, nil
}

// volatile reports whether all of a subtree is in memory, and so starts blank.
func (v *Volume) volatile(n *config.Node) bool {
	return v.options.Leaf == nil && !n.Has(func(l *config.Node) bool { return l.Type.IsLeaf() && l.Type != config.TypeMemory })
}

// formats reports whether n may be formatted if it is blank.
func (b *build) formats(n *config.Node) bool { return b.mode != ModeOpen || b.volume.volatile(n) }

func (b *build) openWrapper(ctx context.Context, n *config.Node, at place) (disk.Disk, error) {
	open := b.open
	if !n.Type.IsTransparent() && b.formats(n) {
		open = b.openWhole
	}
	below, err := open(ctx, n.Disk, at.beneath(n, n.Disk))
	if err != nil {
		return nil, err
	}
	switch n.Type {
	case config.TypeRetry:
		return retry.New(below, retryOptions(n)), nil
	case config.TypeFault:
		return b.volume.injector(n, at).Wrap(below), nil
	}
	var attributes, d disk.Disk
	if n.Attributes != nil {
		if attributes, err = open(ctx, n.Attributes, at.beneath(n, n.Attributes)); err != nil {
			return nil, errors.Join(err, below.Close())
		}
	}
	if b.mode != ModeWipe {
		d, err = openFormat(ctx, n, at, below, attributes, b.force)
	}
	if b.mode == ModeWipe || errors.Is(err, disk.ErrBlank) && b.formats(n) {
		d, err = createFormat(ctx, n, at, below, attributes, b.mode == ModeWipe)
	}
	if err != nil {
		if s := b.volume.describe(n.Disk, at.beneath(n, n.Disk)); s.state() == raid.Failed {
			err = s.failure()
		}
		closeAll(below, attributes)
		return nil, fmt.Errorf("%s of %s: %w", n.Type, at.name, err)
	}
	return d, nil
}

// closeAll releases disks after a failure, which is the error to report.
func closeAll(disks ...disk.Disk) {
	for _, d := range disks {
		if d != nil {
			_ = d.Close()
		}
	}
}

// openFormat opens a checksum or variable layer. On error the caller keeps the disks.
func openFormat(ctx context.Context, n *config.Node, at place, below, attributes disk.Disk, force bool) (disk.Disk, error) {
	if n.Type == config.TypeVariable {
		return variable.Open(ctx, below)
	}
	info, err := checksum.Inspect(ctx, below)
	if attributes != nil && errors.Is(err, disk.ErrBlank) {
		info, err = checksum.Inspect(ctx, attributes) // the last step of its creation may have reached only this one
	}
	switch want := checksumOptions(n, at, attributes); {
	case err != nil:
		return nil, err
	case info.Algorithm != want.Algorithm:
		return nil, fmt.Errorf("%w: its checksums are %s, not %s", disk.ErrForeign, info.Algorithm, want.Algorithm)
	case !info.Logged && !want.Unlogged:
		return nil, fmt.Errorf("%w: it was made as a member of an array", disk.ErrForeign)
	default:
		want.Force = force
		return checksum.Open(ctx, below, want)
	}
}

// createFormat is openFormat for a new layer.
func createFormat(ctx context.Context, n *config.Node, at place, below, attributes disk.Disk, force bool) (disk.Disk, error) {
	if n.Type == config.TypeVariable {
		return variable.Create(ctx, below, n.Size, variable.Options{Force: force})
	}
	o := checksumOptions(n, at, attributes)
	o.Force = force
	return checksum.Create(ctx, below, o)
}

func checksumOptions(n *config.Node, at place, attributes disk.Disk) checksum.Options {
	return checksum.Options{
		Algorithm:  cmp.Or(checksum.Algorithm(n.Algorithm), checksum.CRC32C),
		Unlogged:   at.unlogged,
		Attributes: attributes,
		Verify:     n.Verify,
	}
}

// retryOptions spells "none" as package retry does, with a negative number.
func retryOptions(n *config.Node) (o retry.Options) {
	if n.Retries != nil {
		o.Retries = cmp.Or(*n.Retries, -1)
	}
	if n.Backoff != nil {
		o.Backoff = cmp.Or(time.Duration(*n.Backoff), -1)
	}
	return o
}

// injector returns a fault layer's lasting state. It starts harmless.
func (v *Volume) injector(n *config.Node, at place) (in *fault.Injector) {
	v.update(n, at, func(l *layer) {
		if l.injector == nil {
			l.injector, _ = fault.NewInjector(fault.Settings{}) // no settings cannot be wrong
		}
		in = l.injector
	})
	return in
}

// armFaults starts the faults that the spec gives. They wait until the graph is
// open, so that a volume can be made on disks that are meant to fail.
func (v *Volume) armFaults() {
	v.visitAll(func(n *config.Node, at place) {
		if n.Type != config.TypeFault || v.isRemote(n) {
			return
		}
		in := v.injector(n, at)
		v.update(n, at, func(l *layer) {
			if !l.armed {
				l.armed = true
				s := *cmp.Or(n.Fault, &config.Fault{})
				if s.Seed != 0 {
					// Members that share a seed, as through `each`, must not fail alike.
					s.Seed ^= uint64(crc32.ChecksumIEEE([]byte(at.name))) << 32
				}
				_ = in.Set(s) // the spec was validated
			}
		})
	})
}
