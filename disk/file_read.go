package disk

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

// These bound the threads and memory that a hung drive can hold.
const (
	maxSlowReads = 64
	maxBounce    = 1 << 20
)

// Read implements Disk. It copies what is cached at once. If ctx can end, another
// goroutine waits for the rest, so a hung drive never holds the caller.
func (f *File) Read(ctx context.Context, p []byte, off int64) error {
	if err := f.enter(ctx, off, int64(len(p)), false); err != nil {
		return err
	}
	defer f.calls.RUnlock()
	return f.read(ctx, p, off)
}

func (f *File) read(ctx context.Context, p []byte, off int64) error {
	inline := f.inMemory || ctx.Done() == nil
	if !inline && f.align == 0 && len(p) > 0 {
		// Whatever the error, the slow path meets it again or does without the flag.
		if n, err := unix.Preadv2(f.fd, [][]byte{p}, off, unix.RWF_NOWAIT); err == nil {
			p, off = p[n:], off+int64(n)
		}
	}
	for len(p) > 0 {
		var n int
		var err error
		if inline && f.align == 0 {
			n, err = f.data.ReadAt(p, off)
		} else {
			n, err = f.readSlowly(ctx, p, off)
		}
		p, off = p[n:], off+int64(n)
		if errors.Is(err, ErrAborted) {
			return aborted(ctx, off, int64(len(p)))
		} else if err != nil {
			return f.classify(err, off, int64(len(p)))
		}
	}
	return nil
}

// A slowRead fills a buffer of its own, which its caller is free to abandon.
type slowRead struct {
	from  *os.File
	slots chan struct{}
	buf   []byte
	off   int64
	n     int
	err   error
	done  chan struct{}
	users atomic.Int32
	run   func() // kept, so that starting it allocates nothing
}

var slowReads sync.Pool

func newSlowRead() *slowRead {
	if r, ok := slowReads.Get().(*slowRead); ok {
		return r
	}
	r := &slowRead{done: make(chan struct{}, 1)}
	r.run = func() {
		r.n, r.err = r.from.ReadAt(r.buf, r.off)
		<-r.slots
		r.done <- struct{}{}
		r.leave()
	}
	return r
}

func (r *slowRead) leave() {
	if r.users.Add(-1) > 0 {
		return
	}
	if len(r.done) > 0 {
		<-r.done
	}
	bufpool.Put(r.buf)
	r.buf, r.from = nil, nil
	slowReads.Put(r)
}

// readSlowly reads the start of p through an aligned buffer.
func (f *File) readSlowly(ctx context.Context, p []byte, off int64) (int, error) {
	select {
	case f.slots <- struct{}{}:
	case <-ctx.Done():
		return 0, ErrAborted
	}
	align := max(f.align, 1)
	skip := off % align
	want := min(int64(len(p)), maxBounce-skip)
	r := newSlowRead()
	r.from, r.slots, r.off, r.buf = f.data, f.slots, off-skip, bufpool.Get(int(roundUp(skip+want, align)))
	r.users.Store(2)
	defer r.leave()
	if ctx.Done() == nil {
		r.run()
	} else {
		go r.run()
	}
	select {
	case <-r.done:
	case <-ctx.Done():
		return 0, ErrAborted
	}
	got := copy(p[:want], r.buf[min(int(skip), r.n):r.n])
	if int64(got) == want {
		return got, nil // the padding may lie past the end
	}
	return got, r.err
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
