package graph

import (
	"bytes"
	"context"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
)

// An overlay keeps writes in memory and never passes them down, so that a layer
// can replay its log, or be formatted, on a disk that must not be touched. It is
// for a few writes: every read goes through all of them.
type overlay struct {
	base    disk.Disk
	mu      sync.RWMutex
	patches []patch
}

type patch struct {
	off, end int64
	data     []byte // nil for zeros
}

func newOverlay(base disk.Disk) *overlay { return &overlay{base: base} }

func (o *overlay) Read(ctx context.Context, p []byte, off int64) error {
	err := o.base.Read(ctx, p, off)
	o.mu.RLock()
	defer o.mu.RUnlock()
	for _, w := range o.patches {
		from, to := max(off, w.off), min(off+int64(len(p)), w.end)
		switch {
		case from >= to:
		case w.data == nil:
			clear(p[from-off : to-off])
		default:
			copy(p[from-off:to-off], w.data[from-w.off:])
		}
	}
	return err
}

func (o *overlay) put(ctx context.Context, off, n int64, data []byte) error {
	if err := disk.Check(ctx, off, n, o.Size()); err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.patches = append(o.patches, patch{off, off + n, data})
	return nil
}

func (o *overlay) Write(ctx context.Context, p []byte, off int64) error {
	return o.put(ctx, off, int64(len(p)), bytes.Clone(p))
}

func (o *overlay) Zero(ctx context.Context, off, n int64, _ disk.ZeroFlags) error {
	return o.put(ctx, off, n, nil)
}

// Extents stops at the first written byte, which it reports as data.
func (o *overlay) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	o.mu.RLock()
	defer o.mu.RUnlock()
	for _, w := range o.patches {
		switch {
		case w.data == nil || w.end <= off || w.off >= off+n:
		case w.off <= off:
			return []disk.Extent{{Length: min(n, w.end-off)}}, nil
		default:
			n = w.off - off
		}
	}
	return o.base.Extents(ctx, off, n)
}

func (o *overlay) Flush(context.Context) error { return nil }
func (o *overlay) Size() int64                 { return o.base.Size() }
func (o *overlay) Close() error                { return o.base.Close() }
