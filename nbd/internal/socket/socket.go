// Package socket is a TCP connection that is cheaper than Go's own under a stream
// of small requests.
//
// Go's poller wakes a thread for every packet, even if nobody is waiting, and moves
// a reader that did wait from thread to thread. On two cores that costs a fifth of
// the throughput. So the socket stays out of the poller except while a call is parked.
package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Conn is a net.Conn.
type Conn struct {
	// MayLinger, if set, says that the reader's thread has nothing better to do
	// than to wait for the peer. Set it between reads.
	MayLinger func() bool

	fd            int
	local, remote net.Addr
	readable      *gate
	writable      *gate
	closeOnce     sync.Once

	// The steps are made once, because a closure allocates.
	reading  sync.Mutex
	tryRead  func(uintptr) bool
	p        []byte
	n        int
	readErr  error
	lingered bool

	writing  sync.Mutex
	tryWrite func(uintptr) bool
	iovecs   []unix.Iovec
	unsent   []unix.Iovec
	sent     int
	writeErr error
}

// Adopt takes over a TCP connection. It returns any other as it is, and that one too
// if it runs out of descriptors.
func Adopt(nc net.Conn) net.Conn {
	tcp, ok := nc.(*net.TCPConn)
	if !ok {
		return nc
	}
	c := &Conn{fd: -1, local: tcp.LocalAddr(), remote: tcp.RemoteAddr()}
	c.tryRead, c.tryWrite = c.read, c.write
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nc
	}
	if raw.Control(func(fd uintptr) { c.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }) != nil || err != nil {
		return nc
	}
	if c.readable, err = newGate(c.fd, unix.EPOLLIN); err == nil {
		if c.writable, err = newGate(c.fd, unix.EPOLLOUT); err != nil {
			_ = c.readable.Close()
		}
	}
	if err != nil {
		_ = unix.Close(c.fd)
		return nc
	}
	_ = tcp.Close() // the copy keeps the socket open
	c.unpace()
	return c
}

// unpace spares a loopback connection the host's congestion control. There is no
// network to protect, and BBR's pacing timers cost more than sending the data.
func (c *Conn) unpace() {
	if a, ok := c.remote.(*net.TCPAddr); ok && a.IP.IsLoopback() {
		// Reno is always built in. If this fails, only speed is lost.
		_ = unix.SetsockoptString(c.fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
	}
}

// Read implements net.Conn.
func (c *Conn) Read(p []byte) (int, error) {
	c.reading.Lock()
	defer c.reading.Unlock()
	c.p, c.lingered = p, false
	err := c.readable.run(c.tryRead)
	switch c.p = nil; {
	case err != nil:
		return 0, err
	case c.readErr != nil:
		return 0, os.NewSyscallError("read", c.readErr)
	case c.n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return c.n, nil
}

func (c *Conn) read(uintptr) (done bool) {
	for {
		c.readable.disarm()
		c.n, c.readErr = unix.Read(c.fd, c.p)
		switch {
		case errors.Is(c.readErr, unix.EINTR):
		case !errors.Is(c.readErr, unix.EAGAIN):
			return true
		case !c.linger():
			c.readErr = c.readable.arm()
			return c.readErr != nil
		}
	}
}

const lingerTime = time.Millisecond

var (
	lastWaiter atomic.Int64 // a descriptor
	spareCore  = runtime.GOMAXPROCS(0) > 1
)

// linger waits for input in the kernel, briefly. That keeps a core from all other
// goroutines, so it is only for a connection that has the process to itself.
func (c *Conn) linger() bool {
	if c.lingered || lastWaiter.Swap(int64(c.fd)) != int64(c.fd) || !spareCore || c.MayLinger == nil || !c.MayLinger() {
		return false
	}
	c.lingered = true
	fds, limit := [...]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLIN}}, unix.NsecToTimespec(int64(lingerTime))
	n, _ := unix.Ppoll(fds[:], &limit, nil)
	return n > 0
}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (int, error) { return c.Writev([][]byte{p}) }

// Writev writes all of several buffers, in few system calls.
func (c *Conn) Writev(buffers [][]byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.iovecs = c.iovecs[:0]
	for _, b := range buffers {
		if len(b) > 0 {
			v := unix.Iovec{Base: &b[0]}
			v.SetLen(len(b))
			c.iovecs = append(c.iovecs, v)
		}
	}
	defer clear(c.iovecs)
	c.unsent, c.sent, c.writeErr = c.iovecs, 0, nil
	if err := c.writable.run(c.tryWrite); err != nil {
		return c.sent, err
	}
	return c.sent, os.NewSyscallError("writev", c.writeErr)
}

func (c *Conn) write(uintptr) (done bool) {
	const maxIovecs = 1024
	c.writable.disarm()
	for len(c.unsent) > 0 {
		// unix.Writev would allocate its list.
		n, _, errno := unix.Syscall(unix.SYS_WRITEV, uintptr(c.fd), uintptr(unsafe.Pointer(&c.unsent[0])), uintptr(min(len(c.unsent), maxIovecs)))
		switch errno {
		case 0:
			c.advance(int(n))
		case unix.EINTR:
		case unix.EAGAIN:
			c.writeErr = c.writable.arm()
			return c.writeErr != nil
		default:
			c.writeErr = errno
			return true
		}
	}
	return true
}

func (c *Conn) advance(n int) {
	c.sent += n
	for ; len(c.unsent) > 0 && n >= int(c.unsent[0].Len); c.unsent = c.unsent[1:] {
		n -= int(c.unsent[0].Len)
	}
	if n > 0 {
		v := &c.unsent[0]
		v.Base = (*byte)(unsafe.Add(unsafe.Pointer(v.Base), n))
		v.SetLen(int(v.Len) - n)
	}
}

// Close implements net.Conn.
func (c *Conn) Close() error {
	err := net.ErrClosed
	c.closeOnce.Do(func() {
		// Closing a gate waits for the call in it, so none is left to use the descriptor.
		err = errors.Join(c.readable.Close(), c.writable.Close(), os.NewSyscallError("close", unix.Close(c.fd)))
	})
	return err
}

// LocalAddr implements net.Conn.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.readable.SetReadDeadline(t) }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.writable.SetReadDeadline(t) }
