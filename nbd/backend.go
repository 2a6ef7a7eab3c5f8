package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/sector"
)

// A Backend has the methods of go-nbd's backend.Backend, so each satisfies the other.
type Backend interface {
	io.ReaderAt
	io.WriterAt
	Size() (int64, error)
	Sync() error
}

// ToBackend presents d as a Backend. The caller still closes d.
func ToBackend(d disk.Disk) Backend { return diskBackend{d} }

type diskBackend struct{ d disk.Disk }

func (b diskBackend) ReadAt(p []byte, off int64) (int, error) {
	size := b.d.Size()
	if off >= size {
		return 0, io.EOF
	}
	n := int(min(int64(len(p)), size-max(off, 0)))
	if err := b.d.Read(context.Background(), p[:n], off); err != nil {
		return 0, err
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (b diskBackend) WriteAt(p []byte, off int64) (int, error) {
	if err := b.d.Write(context.Background(), p, off); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (b diskBackend) Size() (int64, error) { return b.d.Size(), nil }
func (b diskBackend) Sync() error          { return b.d.Flush(context.Background()) }

// FromBackend presents b as a disk of its present size. A call that has reached b
// cannot be cancelled. Closing the disk closes b, if b is an io.Closer.
func FromBackend(b Backend) (disk.Disk, error) {
	size, err := b.Size()
	if err != nil {
		return nil, fmt.Errorf("size of the backend: %w", err)
	}
	if size < 0 {
		return nil, fmt.Errorf("the backend's size is %d", size)
	}
	return &backendDisk{b: b, size: size}, nil
}

type backendDisk struct {
	b      Backend
	size   int64
	closed atomic.Bool

	syncing sync.Mutex
	lost    error // the first failure of Sync
}

func (d *backendDisk) check(ctx context.Context, off, n int64) error {
	if d.closed.Load() {
		return &disk.Error{Class: disk.ErrLink, Off: off, Len: n, Cause: errClosed}
	}
	return disk.Check(ctx, off, n, d.size)
}

func (d *backendDisk) Read(ctx context.Context, p []byte, off int64) error {
	if err := d.check(ctx, off, int64(len(p))); err != nil || len(p) == 0 {
		return err
	}
	n, err := d.b.ReadAt(p, off)
	if n == len(p) && (err == nil || errors.Is(err, io.EOF)) {
		return nil
	}
	return backendError(err, off, len(p))
}

func (d *backendDisk) Write(ctx context.Context, p []byte, off int64) error {
	if err := d.check(ctx, off, int64(len(p))); err != nil || len(p) == 0 {
		return err
	}
	if n, err := d.b.WriteAt(p, off); err != nil || n < len(p) {
		return backendError(err, off, len(p))
	}
	return nil
}

// backendError classifies a failed transfer. A Backend vouches for no part of one.
func backendError(err error, off int64, n int) error {
	e := &disk.Error{Off: off, Len: int64(n), Cause: err}
	inner, classified := errors.AsType[*disk.Error](err)
	switch {
	case err == nil:
		return fmt.Errorf("the backend moved fewer than %d bytes at offset %d", n, off)
	case classified:
		e.Class = inner.Class
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		e.Class = disk.ErrNoSpace
	case errors.Is(err, syscall.EROFS):
		e.Class = disk.ErrReadOnly
	case errors.Is(err, syscall.EIO):
		e.Class = disk.ErrMedium
	default:
		return err
	}
	return e
}

func (d *backendDisk) Flush(ctx context.Context) error {
	if err := d.check(ctx, 0, 0); err != nil {
		return err
	}
	d.syncing.Lock()
	defer d.syncing.Unlock()
	if d.lost == nil {
		d.lost = d.b.Sync()
	}
	return d.lost
}

func (d *backendDisk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if err := d.check(ctx, off, n); err != nil || n == 0 {
		return err
	}
	return writeZeros(ctx, d, off, n, flags)
}

// writeZeros zeroes a range of a disk that has no faster way.
func writeZeros(ctx context.Context, d disk.Disk, off, n int64, flags disk.ZeroFlags) error {
	if flags&disk.ZeroFast != 0 {
		return disk.ErrUnsupported
	}
	zeros := make([]byte, min(n, 1<<20))
	for end := off + n; off < end; {
		piece := sector.Piece(off, end-off, int64(len(zeros)))
		if err := d.Write(ctx, zeros[:piece], off); err != nil {
			return err
		}
		off += piece
	}
	return nil
}

func (d *backendDisk) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := d.check(ctx, off, n); err != nil || n == 0 {
		return nil, err
	}
	return []disk.Extent{{Length: n}}, nil
}

func (d *backendDisk) Size() int64 { return d.size }

func (d *backendDisk) Close() error {
	err := d.Flush(context.Background())
	if d.closed.Swap(true) {
		return nil
	}
	if closer, ok := d.b.(io.Closer); ok {
		err = errors.Join(err, closer.Close())
	}
	return err
}
