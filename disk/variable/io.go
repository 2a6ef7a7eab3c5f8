package variable

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
)

// maxExtentSteps bounds the work of one call to Extents.
const maxExtentSteps = 4096

// A run is the leading part of a request that is all hole, or all consecutive
// on the backing disk. A mapped run holds its blocks against reuse until release.
type run struct {
	off, n int64
	at     int64 // on the backing disk; 0 for a hole
	era    int
}

// acquire returns the first run of n bytes at off. To write, it maps holes, and
// sees that the mapping is in the log. With an error comes the run that it affects.
func (d *Disk) acquire(ctx context.Context, off, n int64, write bool) (run, error) {
	vb, skip := off/BlockSize, off%BlockSize
	limit := blocksIn(skip + n)

	d.mu.Lock()
	defer d.mu.Unlock()
	s, err := d.find(ctx, vb, limit)
	for err == nil && write && s.block == 0 {
		if err = d.allocate(ctx, s); err == nil {
			s, err = d.find(ctx, vb, limit)
		}
	}
	r := run{off: off, n: min(n, s.count*BlockSize-skip), era: d.era}
	if err != nil || s.block == 0 {
		return r, within(err, r.off, r.n)
	}
	r.at = s.block*BlockSize + skip
	d.holders[r.era]++
	if write {
		if err := d.commit(ctx, s.node.changed); err != nil {
			d.letGo(r)
			return r, within(err, r.off, r.n)
		}
	}
	return r, nil
}

// release ends the use of a mapped run, and puts the backing disk's error for it
// in our addresses.
func (d *Disk) release(r run, err error) error {
	d.mu.Lock()
	d.letGo(r)
	d.mu.Unlock()
	if e, ok := errors.AsType[*disk.Error](err); ok {
		lo, hi := max(e.Off, r.at), min(e.Off+e.Len, r.at+r.n)
		if lo >= hi {
			return within(err, r.off, r.n)
		}
		return &disk.Error{Class: e.Class, Off: r.off + lo - r.at, Len: hi - lo, Cause: e.Cause}
	}
	return err
}

func (d *Disk) letGo(r run) {
	if d.holders[r.era]--; d.holders[r.era] == 0 && r.era != d.era {
		d.broadcast()
	}
}

// within blames n bytes at off for an error that names a range of the backing disk.
func within(err error, off, n int64) error {
	if e, ok := errors.AsType[*disk.Error](err); ok {
		return &disk.Error{Class: e.Class, Off: off, Len: n, Cause: err}
	}
	return err
}

// Read implements [disk.Disk]. A damaged node fails only the range beneath it.
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(p)), d.Size()); err != nil {
		return err
	}
	var bad *disk.Error
	for len(p) > 0 {
		r, err := d.acquire(ctx, off, int64(len(p)), false)
		switch {
		case err != nil:
		case r.at == 0:
			clear(p[:r.n])
		default:
			err = d.release(r, d.backing.Read(ctx, p[:r.n], r.at))
		}
		if err != nil {
			e, ok := errors.AsType[*disk.Error](err)
			switch {
			case !ok || !isDamage(err):
				return err
			case bad == nil:
				bad = e
			default:
				bad.Len = e.Off + e.Len - bad.Off
			}
		}
		p, off = p[r.n:], off+r.n
	}
	if bad != nil {
		return bad
	}
	return nil
}

// Write implements [disk.Disk]. It gives [disk.ErrNoSpace] if it needs a block
// and none is free.
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	return d.fill(ctx, off, int64(len(p)), func(r run) error {
		return d.backing.Write(ctx, p[r.off-off:][:r.n], r.at)
	})
}

// fill maps n bytes at off, and calls store for each run.
func (d *Disk) fill(ctx context.Context, off, n int64, store func(run) error) error {
	if err := d.checkWrite(ctx, off, n); err != nil {
		return err
	}
	for n > 0 {
		r, err := d.acquire(ctx, off, n, true)
		if err == nil {
			err = d.release(r, store(r))
		}
		if err != nil {
			// The rest is unwritten too, and a retry goes by this range.
			if e, ok := errors.AsType[*disk.Error](err); ok && r.n < n {
				e.Len = off + n - e.Off
			}
			return err
		}
		off, n = off+r.n, n-r.n
	}
	return nil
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
	return d.fill(ctx, off, n, func(r run) error { return d.backing.Zero(ctx, r.at, r.n, flags) })
}

func (d *Disk) trim(ctx context.Context, off, end int64) error {
	if end == d.Size() && off < end {
		end = blocksIn(end) * BlockSize // the last block may be short, and is zero beyond the size
	}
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
