package variable

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
)

// maxExtentSteps bounds the work of one call to Extents.
const maxExtentSteps = 4096

// Read implements [disk.Disk]. A damaged node fails only the range beneath it.
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(p)), d.Size()); err != nil {
		return err
	}
	return d.serve(ctx, request{kind: reading, p: p, off: off, n: int64(len(p))})
}

// Write implements [disk.Disk]. It gives [disk.ErrNoSpace] if it needs a block
// and none is free.
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	if err := d.checkWrite(ctx, off, int64(len(p))); err != nil {
		return err
	}
	return d.serve(ctx, request{kind: writing, p: p, off: off, n: int64(len(p))})
}

func (d *Disk) checkWrite(ctx context.Context, off, n int64) error {
	if err := disk.Check(ctx, off, n, d.Size()); err != nil {
		return err
	}
	return d.failed()
}

// Flush implements [disk.Disk], with one flush of the backing disk.
func (d *Disk) Flush(ctx context.Context) error {
	return within(d.flush(ctx), 0, d.Size())
}

// Zero implements [disk.Disk]. Without [disk.ZeroKeep] it frees every block that
// the range covers whole, and needs no free space.
func (d *Disk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if err := d.checkWrite(ctx, off, n); err != nil {
		return err
	}
	switch {
	case flags&disk.ZeroKeep == 0:
		return within(d.trim(ctx, off, off+n), off, n)
	case flags&disk.ZeroFast != 0:
		return disk.ErrUnsupported
	case n > d.Usage().Capacity:
		return errFull // before it has used up the disk in trying
	}
	return d.serve(ctx, request{kind: reserving, off: off, n: n})
}

func (d *Disk) trim(ctx context.Context, off, end int64) error {
	d.mu.Lock()
	if end == d.Size() && off < end {
		// A short last block is freed too. Nothing lies beyond the size, and Grow
		// keeps it so until we are done.
		end = blocksIn(end) * BlockSize
		d.endTrims++
		defer func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.endTrims--
			d.broadcast()
		}()
	}
	d.mu.Unlock()

	for off < end {
		n := end - off
		if skip := off % BlockSize; skip != 0 {
			n = min(n, BlockSize-skip)
		} else if n > BlockSize {
			n -= n % BlockSize
		}
		r, err := d.acquire(ctx, off, n, false)
		switch {
		case err != nil:
		case n >= BlockSize:
			err = d.discard(ctx, r)
		case r.at != 0:
			err = d.release(r, d.backing.Zero(ctx, r.at, r.n, 0))
		}
		if err != nil {
			return err
		}
		off += r.n
	}

	// The holes that we met may be another call's work, so all records count.
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.commit(ctx, d.log.end)
	if errors.Is(err, disk.ErrNoSpace) && d.log.written >= d.unzeroed {
		return nil // the blocks read as zeros even if they come back
	}
	return err
}

// discard frees a run of whole blocks. It zeroes them first, where that is
// cheap, which returns their space and lets a trim work when the backing disk
// has no room even for a log record.
func (d *Disk) discard(ctx context.Context, r run) error {
	zeroed := true
	if r.at != 0 {
		err := d.release(r, d.backing.Zero(ctx, r.at, r.n, disk.ZeroFast))
		if zeroed = err == nil; !zeroed && !errors.Is(err, disk.ErrUnsupported) && !errors.Is(err, disk.ErrNoSpace) {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.unmap(ctx, r.off/BlockSize, r.n/BlockSize, zeroed)
	if zeroed && errors.Is(err, disk.ErrNoSpace) {
		return nil
	}
	return err
}

// Extents implements [disk.Disk]. It is exact to the block.
func (d *Disk) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := disk.Check(ctx, off, n, d.Size()); err != nil {
		return nil, err
	}
	var extents []disk.Extent
	for step := 0; n > 0 && step < maxExtentSteps; step++ {
		r, err := d.acquire(ctx, off, n, false)
		if err != nil && len(extents) == 0 {
			return nil, err
		} else if err != nil {
			break
		}
		hole := r.at == 0
		if !hole {
			_ = d.release(r, nil)
		}
		if last := len(extents) - 1; last >= 0 && extents[last].Hole == hole {
			extents[last].Length += r.n
		} else {
			extents = append(extents, disk.Extent{Length: r.n, Hole: hole})
		}
		off, n = off+r.n, n-r.n
	}
	return extents, nil
}
