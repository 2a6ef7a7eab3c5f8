package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// ErrLocked means that the file or device is open elsewhere, or mounted.
var ErrLocked = errors.New("in use by another volume or program")

// FileOptions say how to open a File.
type FileOptions struct {
	// Create makes a sparse file of Size bytes if there is none, or only an empty
	// one. Any other file keeps its size.
	Create bool
	Size   int64
	// Direct bypasses the page cache. Calls may still have any alignment.
	Direct bool
	// ReadOnly refuses writes, and shares the file with other readers.
	ReadOnly bool
}

// OpenFile opens and locks a regular file or a block device. A file that it
// creates is durable when it returns.
func OpenFile(path string, o FileOptions) (*File, error) {
	if o.Create && (o.Size <= 0 || o.ReadOnly) {
		return nil, fmt.Errorf("create %s: a new file must have a size and be writable", path)
	}
	f := &File{readOnly: o.ReadOnly, slots: make(chan struct{}, maxSlowReads)}
	f.writes.Store(1) // an earlier process may have left dirty pages
	created, err := f.open(path, o)
	if err == nil {
		err = f.prepare(path, o)
	}
	if err != nil {
		if created && !errors.Is(err, ErrLocked) {
			_ = os.Remove(path)
		}
		_ = f.release()
		return nil, err
	}
	return f, nil
}

func (f *File) accessMode() int {
	if f.readOnly {
		return os.O_RDONLY
	}
	return os.O_RDWR
}

func (f *File) open(path string, o FileOptions) (created bool, err error) {
	flags := f.accessMode()
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist) && o.Create:
		flags |= os.O_CREATE | os.O_EXCL
	case err != nil:
		return false, err
	case info.Mode().Type() == fs.ModeDevice:
		if f.device = true; !f.readOnly {
			flags |= os.O_EXCL
		}
	case !info.Mode().IsRegular():
		return false, fmt.Errorf("%s is neither a regular file nor a block device", path)
	}
	if f.file, err = os.OpenFile(path, flags, 0o600); errors.Is(err, unix.EBUSY) {
		return false, fmt.Errorf("%s: %w", path, ErrLocked)
	}
	return err == nil && flags&os.O_CREATE != 0, err
}

func (f *File) prepare(path string, o FileOptions) error {
	f.fd, f.data = int(f.file.Fd()), f.file
	if err := f.lock(); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	size, err := f.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if o.Create && size == 0 && !f.device {
		if err := f.allocate(path, o.Size); err != nil {
			return err
		}
		size = o.Size
	}
	f.size.Store(size)
	var stat unix.Statfs_t
	f.inMemory = !f.device && unix.Fstatfs(f.fd, &stat) == nil && stat.Type == unix.TMPFS_MAGIC
	if o.Direct {
		return f.openDirect(path)
	}
	return nil
}

func (f *File) lock() error {
	how := unix.LOCK_EX
	if f.readOnly {
		how = unix.LOCK_SH
	}
	for try := 0; ; try++ {
		err := unix.Flock(f.fd, how|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return os.NewSyscallError("flock", err)
		}
		// udev locks a device for a moment whenever a writer has closed it.
		if !f.device || try == 50 {
			return ErrLocked
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// allocate gives a new file its size, and makes that and its name durable.
func (f *File) allocate(path string, size int64) error {
	if err := f.file.Truncate(size); err != nil {
		return fmt.Errorf("a file of %d bytes: %w", size, err)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(f.file.Sync(), dir.Sync(), dir.Close())
}

func (f *File) openDirect(path string) error {
	data, err := os.OpenFile(path, f.accessMode()|unix.O_DIRECT, 0)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%s: its file system has no direct I/O", path)
	} else if err != nil {
		return err
	}
	f.data, f.directFD = data, int(data.Fd())
	first, err1 := f.file.Stat()
	second, err2 := data.Stat()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if !os.SameFile(first, second) {
		return fmt.Errorf("%s was replaced while it was being opened", path)
	}
	f.align = f.blockSize()
	return nil
}

// blockSize is a unit that suits both the page cache and the device.
func (f *File) blockSize() int64 {
	size := int64(os.Getpagesize())
	var stat unix.Statx_t
	if f.device {
		if n, err := unix.IoctlGetUint32(f.fd, unix.BLKSSZGET); err == nil {
			size = max(size, int64(n))
		}
	} else if unix.Statx(f.fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat) == nil {
		size = max(size, int64(stat.Dio_offset_align))
	}
	return size
}

// release closes the descriptors. The unlock is explicit because an abandoned
// read, or a child process before its exec, can keep them alive a little longer.
func (f *File) release() error {
	if f.file == nil {
		return nil
	}
	err := unix.Flock(f.fd, unix.LOCK_UN)
	if f.data != f.file {
		err = errors.Join(err, f.data.Close())
	}
	return errors.Join(err, f.file.Close())
}
