package disk

import (
	"context"

	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

// lockBlocks keeps other direct writes off the blocks that a range touches.
func (f *File) lockBlocks(ctx context.Context, off, n int64, change func() error) error {
	hold, err := f.blocks.Lock(ctx, off/f.align, (off+n-1)/f.align+1, true)
	if err != nil {
		return aborted(ctx, off, n)
	}
	defer hold.Unlock()
	return change()
}

func (f *File) writeDirect(ctx context.Context, p []byte, off int64) error {
	return f.lockBlocks(ctx, off, int64(len(p)), func() error {
		tail := f.Size() - f.Size()%f.align
		for len(p) > 0 {
			skip, n := off%f.align, int64(len(p))
			var err error
			switch {
			case off >= tail: // writing this whole block would lengthen the file
				err = f.pwrite(f.fd, p, off)
			case skip != 0 || n < f.align:
				n = min(n, f.align-skip)
				err = f.patchBlock(ctx, p[:n], off)
			case bufpool.Aligned(p):
				n -= n % f.align
				err = f.pwrite(f.directFD, p[:n], off)
			default:
				n = min(n-n%f.align, maxBounce)
				buf := bufpool.Get(int(n))
				copy(buf, p)
				err = f.pwrite(f.directFD, buf, off)
				bufpool.Put(buf)
			}
			if err != nil {
				return err
			}
			p, off = p[n:], off+n
		}
		return nil
	})
}

// patchBlock rewrites the block that p lies within.
func (f *File) patchBlock(ctx context.Context, p []byte, off int64) error {
	buf, skip := bufpool.Get(int(f.align)), off%f.align
	defer bufpool.Put(buf)
	if err := f.read(ctx, buf, off-skip); err != nil {
		return err
	}
	copy(buf[skip:], p)
	return f.pwrite(f.directFD, buf, off-skip)
}
