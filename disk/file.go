package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/rangelock"
	"github.com/vlsd-storage/vlsd/internal/sector"
)

var (
	errTruncated = errors.New("the file or device has shrunk")
	errUnlinked  = errors.New("the file has been deleted")
)

// A File is a Disk and a Grower on a regular file or a block device.
//
// When a flush fails, Linux forgets which pages it could not write, and may later
// serve older bytes in their place. So from then on every call fails, until the
// file is opened again. The same goes for a file that is found to have shrunk.
type File struct {
	file     *os.File // holds the lock, and never has O_DIRECT
	data     *os.File // file, or its twin with O_DIRECT
	fd       int
	directFD int
	align    int64 // of direct I/O; 0 without it
	device   bool
	readOnly bool
	inMemory bool // reads never wait for a drive

	size   atomic.Int64
	broken atomic.Pointer[error]
	calls  sync.RWMutex // keeps the descriptors from being reused under a call

	slots  chan struct{}   // one for each slow read
	blocks rangelock.Table // orders direct writes, which may rewrite their neighbours

	writes  atomic.Uint64 // counts finished changes
	synced  atomic.Uint64 // how many of them are durable
	syncing rangelock.Mutex
}

// classify turns the failure of a system call on a range into an Error.
func (f *File) classify(err error, off, n int64) error {
	if errors.Is(err, io.EOF) {
		return f.fail(&Error{Class: ErrLink, Off: off, Len: n, Cause: f.named(errTruncated)})
	}
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return f.named(err)
	}
	var class error
	switch errno {
	case unix.EIO, unix.ENODATA:
		class = ErrMedium
	case unix.EILSEQ, unix.EBADMSG:
		class = ErrCorrupt
	case unix.ENODEV, unix.ENXIO, unix.ENOLINK, unix.ENOTCONN, unix.ESTALE, unix.ENOMEDIUM, unix.ESHUTDOWN:
		class = ErrLink
	case unix.ETIMEDOUT:
		class = ErrAborted
	case unix.ENOSPC, unix.EDQUOT, unix.EFBIG:
		class = ErrNoSpace
	case unix.EROFS, unix.EPERM:
		class = ErrReadOnly
	default:
		return f.named(errno)
	}
	return &Error{Class: class, Off: off, Len: n, Cause: f.named(errno)}
}

func (f *File) named(err error) error { return fmt.Errorf("%s: %w", f.file.Name(), err) }

// fail makes every later call fail.
func (f *File) fail(err error) error {
	f.broken.CompareAndSwap(nil, &err)
	return err
}

func (f *File) failure() error {
	if err := f.broken.Load(); err != nil {
		return *err
	}
	return nil
}

// enter starts a call. Unless it fails, the caller must end with f.calls.RUnlock.
func (f *File) enter(ctx context.Context, off, n int64, write bool) error {
	if err := Check(ctx, off, n, f.Size()); err != nil {
		return err
	}
	if write && f.readOnly {
		return &Error{Class: ErrReadOnly, Off: off, Len: n}
	}
	f.calls.RLock()
	err := f.failure()
	if err != nil {
		f.calls.RUnlock()
	}
	return err
}

func aborted(ctx context.Context, off, n int64) error {
	return &Error{Class: ErrAborted, Off: off, Len: n, Cause: ctx.Err()}
}

// Write implements Disk.
func (f *File) Write(ctx context.Context, p []byte, off int64) error {
	if err := f.enter(ctx, off, int64(len(p)), true); err != nil {
		return err
	}
	defer f.calls.RUnlock()
	defer f.writes.Add(1)
	return f.write(ctx, p, off)
}

func (f *File) write(ctx context.Context, p []byte, off int64) error {
	if f.align != 0 {
		return f.writeDirect(ctx, p, off)
	}
	return f.pwrite(f.fd, p, off)
}

// cachedPiece bounds a write to the page cache. Linux makes folios as large as the
// write that creates them, and every later small write walks the whole folio.
const cachedPiece = 256 << 10

func (f *File) pwrite(fd int, p []byte, off int64) error {
	for len(p) > 0 {
		piece := p
		if f.align == 0 {
			piece = p[:sector.Piece(off, int64(len(p)), cachedPiece)]
		}
		n, err := unix.Pwrite(fd, piece, off)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return f.classify(err, off, int64(len(p)))
		case n == 0:
			return f.named(io.ErrShortWrite)
		default:
			p, off = p[n:], off+int64(n)
		}
	}
	return nil
}

// Flush implements Disk. Concurrent calls share a sync, and there is none if
// nothing has changed. A file that has been deleted gives ErrLink.
func (f *File) Flush(ctx context.Context) error {
	if err := f.enter(ctx, 0, 0, false); err != nil {
		return err
	}
	defer f.calls.RUnlock()
	if want := f.writes.Load(); !f.readOnly && f.synced.Load() < want {
		err := f.sync(ctx, func() error {
			if f.synced.Load() >= want {
				return nil
			}
			covered := f.writes.Load()
			err := unix.Fdatasync(f.fd)
			if err == nil {
				f.synced.Store(covered)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	_, err := f.measure()
	return err
}

// sync runs a system call that collects write-back errors. The kernel reports
// each only once, so such calls take turns.
func (f *File) sync(ctx context.Context, call func() error) error {
	hold, err := f.syncing.Lock(ctx)
	if err != nil {
		return aborted(ctx, 0, 0)
	}
	defer hold.Unlock()
	if err := f.failure(); err != nil {
		return err
	}
	if err = call(); err == nil {
		return nil
	}
	// No other class fits: they all say that the rest of the data is unharmed.
	if gone := f.classify(err, 0, f.Size()); errors.Is(gone, ErrLink) {
		return f.fail(gone)
	}
	return f.fail(f.named(fmt.Errorf("a flush failed, so recent writes may be lost: %w", err)))
}

// measure returns the file's real length, or ErrLink if it has shrunk or been deleted.
func (f *File) measure() (int64, error) {
	size := f.Size()
	length, links, err := f.stat()
	switch {
	case err != nil:
		return 0, f.classify(err, 0, size)
	case length < size:
		return 0, f.classify(io.EOF, 0, size)
	case links == 0:
		return 0, &Error{Class: ErrLink, Len: size, Cause: f.named(errUnlinked)}
	}
	return length, nil
}

// stat asks for no times: once they have been read, Linux journals a new one at the next write.
func (f *File) stat() (length int64, links uint32, err error) {
	if f.device {
		length, err = unix.Seek(f.fd, 0, io.SeekEnd)
		return length, 1, err
	}
	// unix.Statx would allocate for the empty path.
	var stat unix.Statx_t
	var path [1]byte
	if _, _, errno := unix.Syscall6(unix.SYS_STATX, uintptr(f.fd), uintptr(unsafe.Pointer(&path)),
		unix.AT_EMPTY_PATH, unix.STATX_SIZE|unix.STATX_NLINK, uintptr(unsafe.Pointer(&stat)), 0); errno != 0 {
		return 0, 0, errno
	}
	return int64(stat.Size), stat.Nlink, nil
}

// Size implements Disk.
func (f *File) Size() int64 { return f.size.Load() }

// Grow implements Grower. It extends a regular file; a device must already have
// been made larger.
func (f *File) Grow(ctx context.Context, size int64) error {
	if err := f.enter(ctx, 0, 0, false); err != nil {
		return err
	}
	defer f.calls.RUnlock()
	hold, err := f.blocks.Lock(ctx, -1, 1<<63-1, true)
	if err != nil {
		return aborted(ctx, 0, 0)
	}
	defer hold.Unlock()
	have, err := f.measure()
	if err != nil {
		return err
	}
	if size > have {
		if f.device || f.readOnly {
			return f.named(fmt.Errorf("cannot grow from %d to %d bytes: %w", have, size, ErrUnsupported))
		}
		if err := unix.Ftruncate(f.fd, size); err != nil {
			return f.classify(err, have, size-have)
		}
		have = size
	}
	if have > f.Size() && !f.readOnly {
		if err := f.sync(ctx, func() error { return unix.Fsync(f.fd) }); err != nil {
			return err
		}
	}
	f.size.Store(have)
	return nil
}

// Close implements Disk.
func (f *File) Close() error {
	err := f.Flush(context.Background())
	f.calls.Lock()
	defer f.calls.Unlock()
	if f.fd < 0 {
		return err
	}
	_ = f.fail(&Error{Class: ErrLink, Cause: f.named(os.ErrClosed)})
	err = errors.Join(err, f.release())
	f.fd = -1
	return err
}
