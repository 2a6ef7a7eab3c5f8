package nbd

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
)

// A large read from a bare file goes through a pipe, which lends the page cache's
// pages to the socket without copying them. Unlike sendfile, this has the whole
// range in hand before the reply starts, so a read error is still just an error.
const (
	pipeSize = 1 << 20 // the most that Linux grants without privilege
	maxPipes = 48      // under its allowance of 64 MiB for each user
)

type pipe struct {
	r, w  int
	holds int // bytes in it; -1 if unknown
}

// splice tries to put a read's payload in pipes.
func (c *conn) splice(r *request) bool {
	if r.Length <= inlineBytes || c.drain == nil {
		return false
	}
	source, ok := c.disk.(disk.Splicer)
	if !ok {
		return false
	}
	for off, end := int64(r.Offset), int64(r.Offset)+int64(r.Length); off < end; {
		p, ok := c.srv.pipes.get()
		if ok {
			// A part of a page takes as much room as a whole one.
			p.holds = int(min(end-off, pipeSize-off%int64(os.Getpagesize())))
			err := source.Splice(c.ctx, p.w, off, p.holds)
			off += int64(p.holds)
			if ok = err == nil; !ok {
				p.holds = pipeBytes(p.r)
			}
			r.pipes = append(r.pipes, p)
		}
		if !ok {
			c.srv.pipes.release(r)
			return false
		}
	}
	return true
}

func pipeBytes(fd int) int {
	n, err := unix.IoctlGetUint32(fd, unix.TIOCINQ)
	if err != nil {
		return -1
	}
	return int(n)
}

// A pipePool holds a bounded number of pipes. Reads that find none are copied.
type pipePool struct {
	mu     sync.Mutex
	free   []pipe
	open   int
	closed bool
}

func (pool *pipePool) get() (pipe, bool) {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if n := len(pool.free) - 1; n >= 0 {
		p := pool.free[n]
		pool.free = pool.free[:n]
		return p, true
	}
	var fds [2]int
	if pool.open == maxPipes || unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return pipe{}, false
	}
	p := pipe{r: fds[0], w: fds[1]}
	pool.open++
	if _, err := unix.FcntlInt(uintptr(p.w), unix.F_SETPIPE_SZ, pipeSize); err != nil {
		pool.discard(p)
		return pipe{}, false
	}
	return p, true
}

// release takes back r's pipes. Only empty ones are used again.
func (pool *pipePool) release(r *request) {
	if len(r.pipes) == 0 {
		return
	}
	pool.mu.Lock()
	defer pool.mu.Unlock()
	for _, p := range r.pipes {
		if p.holds == 0 && !pool.closed {
			pool.free = append(pool.free, p)
		} else {
			pool.discard(p)
		}
	}
	r.pipes = r.pipes[:0]
}

func (pool *pipePool) discard(p pipe) {
	_, _ = unix.Close(p.r), unix.Close(p.w)
	pool.open--
}

func (pool *pipePool) close() {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	for _, p := range pool.free {
		pool.discard(p)
	}
	pool.free, pool.closed = nil, true
}

// A pipeDrain empties pipes into one socket.
type pipeDrain struct {
	socket syscall.RawConn
	step   func(fd uintptr) bool // made once, because a closure allocates
	pipe   *pipe
	err    error
}

func newPipeDrain(c net.Conn) *pipeDrain {
	socket, ok := c.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil
	}
	d := &pipeDrain{socket: raw}
	d.step = d.move
	return d
}

func (d *pipeDrain) send(p *pipe) error {
	d.pipe = p
	if err := d.socket.Write(d.step); err != nil {
		return err
	}
	return d.err
}

// move reports false when the socket is full.
func (d *pipeDrain) move(fd uintptr) bool {
	for d.pipe.holds > 0 && d.err == nil {
		n, err := unix.Splice(d.pipe.r, nil, int(fd), nil, d.pipe.holds, unix.SPLICE_F_NONBLOCK)
		switch {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EAGAIN):
			return false
		case err != nil:
			d.err = err
		case n == 0:
			d.err = io.ErrUnexpectedEOF
		default:
			d.pipe.holds -= int(n)
		}
	}
	return true
}
