package disk

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/internal/sector"
)

const (
	punchHole = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	zeroRange = unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE
	reserve   = unix.FALLOC_FL_KEEP_SIZE
)

// Zero implements Disk.
func (f *File) Zero(ctx context.Context, off, n int64, flags ZeroFlags) error {
	if err := f.enter(ctx, off, n, true); err != nil {
		return err
	}
	defer f.calls.RUnlock()
	defer f.writes.Add(1)
	// The kernel takes only whole blocks of a device, and clears parts of a file's
	// blocks through the page cache, which direct I/O must stay out of.
	unit := max(f.align, 1)
	if f.device {
		unit = f.blockSize()
	}
	from := min(roundUp(off, unit), off+n)
	to := max((off+n)/unit*unit, from)
	err := f.zeroBlocks(ctx, from, to-from, flags)
	if errors.Is(err, ErrUnsupported) && flags&ZeroFast == 0 {
		return f.writeZeros(ctx, off, n)
	}
	if err == nil {
		err = f.writeZeros(ctx, off, from-off)
	}
	if err == nil {
		err = f.writeZeros(ctx, to, off+n-to)
	}
	return err
}

func (f *File) zeroBlocks(ctx context.Context, off, n int64, flags ZeroFlags) error {
	switch {
	case n == 0:
		return nil
	case f.device && flags == ZeroKeep|ZeroFast:
		return ErrUnsupported
	case f.device:
		// The kernel drops the range's dirty pages before it knows if it can zero it.
		if err := f.sync(ctx, func() error {
			return unix.SyncFileRange(f.fd, off, n, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
		}); err != nil {
			return err
		}
	}
	if f.align != 0 {
		return f.lockBlocks(ctx, off, n, func() error { return f.askKernel(off, n, flags) })
	}
	return f.askKernel(off, n, flags)
}

func (f *File) askKernel(off, n int64, flags ZeroFlags) error {
	keep := flags&ZeroKeep != 0
	if !keep {
		// On a device, zeroRange may fall back to writing zeros.
		if err := f.fallocate(punchHole, off, n); !errors.Is(err, ErrUnsupported) || f.device && flags&ZeroFast != 0 {
			return err
		}
	}
	err := f.fallocate(zeroRange, off, n)
	if errors.Is(err, ErrUnsupported) && keep && !f.device {
		// The first call fails, with nothing changed, if the last one would.
		for _, mode := range [...]uint32{reserve, punchHole, reserve} {
			if err = f.fallocate(mode, off, n); err != nil {
				break
			}
		}
	}
	return err
}

func (f *File) fallocate(mode uint32, off, n int64) error {
	for {
		switch err := unix.Fallocate(f.fd, mode, off, n); {
		case err == nil:
			return nil
		case errors.Is(err, ErrUnsupported):
			return ErrUnsupported
		case !errors.Is(err, unix.EINTR):
			return f.classify(err, off, n)
		}
	}
}

func (f *File) writeZeros(ctx context.Context, off, n int64) error {
	if n == 0 {
		return nil
	}
	zeros := bufpool.Get(int(min(n, maxBounce)))
	defer bufpool.Put(zeros)
	clear(zeros)
	for end := off + n; off < end; {
		if ctx.Err() != nil {
			return aborted(ctx, off, end-off)
		}
		piece := sector.Piece(off, end-off, maxBounce)
		if err := f.write(ctx, zeros[:piece], off); err != nil {
			return err
		}
		off += piece
	}
	return nil
}

// Extents implements Disk. A device is all data. Some file systems call a range
// that ZeroKeep reserved a hole until it is written.
func (f *File) Extents(ctx context.Context, off, n int64) ([]Extent, error) {
	if err := f.enter(ctx, off, n, false); err != nil {
		return nil, err
	}
	defer f.calls.RUnlock()
	var list []Extent
	for end := off + n; off < end && len(list) < maxExtents; {
		next, hole, err := f.nextBoundary(off)
		if err != nil {
			return nil, err
		}
		next = min(next, end)
		list = append(list, Extent{next - off, hole})
		off = next
	}
	return list, nil
}

// nextBoundary returns the end of the run at off. When in doubt, it is data.
func (f *File) nextBoundary(off int64) (next int64, hole bool, err error) {
	if f.device {
		return f.Size(), false, nil
	}
	next, err = unix.Seek(f.fd, off, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO): // a hole to the end, unless the end has moved
		next, err = f.measure()
		return next, true, err
	case err == nil && next > off:
		return next, true, nil
	}
	if next, err = unix.Seek(f.fd, off, unix.SEEK_HOLE); err != nil || next <= off {
		next = f.Size()
	}
	return next, false, nil
}
