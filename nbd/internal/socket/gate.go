package socket

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A gate parks a goroutine until a socket is ready in one direction. It is an epoll
// instance that Go's poller watches, and that watches the socket only while armed.
type gate struct {
	*os.File
	raw        syscall.RawConn
	fd, socket int
	events     uint32
	armed      bool
}

func newGate(socket int, events uint32) (*gate, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	err = errors.Join(unix.SetNonblock(fd, true), unix.EpollCtl(fd, unix.EPOLL_CTL_ADD, socket, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	g := &gate{File: os.NewFile(uintptr(fd), "epoll"), fd: fd, socket: socket, events: events}
	if err == nil {
		err = g.SetReadDeadline(time.Time{}) // it fails unless the poller took the file
	}
	if err == nil {
		g.raw, err = g.SyscallConn()
	}
	if err != nil {
		_ = g.Close()
		return nil, err
	}
	return g, nil
}

// run calls step until it is done. A step that is not must have armed the gate.
func (g *gate) run(step func(uintptr) (done bool)) error {
	err := g.raw.Read(step)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return net.ErrClosed
	}
	return err
}

func (g *gate) arm() error {
	g.armed = true
	return unix.EpollCtl(g.fd, unix.EPOLL_CTL_MOD, g.socket, &unix.EpollEvent{Events: g.events | unix.EPOLLONESHOT})
}

// disarm collects the event, if it has come. Until then each packet wakes the poller.
func (g *gate) disarm() {
	if g.armed {
		var event [1]unix.EpollEvent
		n, _ := unix.EpollWait(g.fd, event[:], 0)
		g.armed = n <= 0
	}
}
