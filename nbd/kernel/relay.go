package kernel

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// A relay spreads the requests on the kernel's one socket over connections that
// the kernel cannot use itself: it knows no TLS, and Device.tune says why it gets
// only one. The relay keeps no request. If any connection breaks they all end,
// and the kernel sends again whatever was unanswered.
type relay struct {
	link     *link
	kernel   net.Conn
	requests chan []byte // whole messages, pooled

	mu      sync.Mutex
	pending map[uint64]uint32 // by cookie, the bytes that a successful reply carries
}

const relayBuffer = 64 << 10

// relay gives l a socket that leads to servers.
func (l *link) relay(servers []net.Conn) error {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	l.fd = fds[0]
	ours := os.NewFile(uintptr(fds[1]), "relay")
	defer ours.Close()
	r := &relay{link: l, requests: make(chan []byte, len(servers)), pending: map[uint64]uint32{}}
	if r.kernel, err = net.FileConn(ours); err != nil {
		return err
	}
	l.conns = append(l.conns, r.kernel)
	l.running.Go(func() { l.fail(r.readRequests(servers)) })
	for _, server := range servers {
		l.running.Go(func() { l.fail(r.sendRequests(server)) })
		l.running.Go(func() { l.fail(r.returnReplies(server)) })
	}
	return nil
}

// readMessage reads n bytes into a pooled buffer.
func readMessage(in io.Reader, n int) ([]byte, error) {
	message := bufpool.Get(n)
	_, err := io.ReadFull(in, message)
	return message, err
}

func (r *relay) readRequests(servers []net.Conn) error {
	in := bufio.NewReaderSize(r.kernel, relayBuffer)
	for {
		header, err := in.Peek(wire.RequestSize)
		if err != nil {
			return err
		}
		h, err := wire.ParseRequest(header)
		var carries, expects uint32
		switch {
		case err != nil:
			return err
		case h.Type == wire.CmdDisconnect:
			for _, server := range servers {
				dial.Goodbye(server)
			}
			return errDetached
		case h.Type == wire.CmdWrite:
			carries = h.Length
		case h.Type == wire.CmdRead:
			expects = h.Length
		}
		message, err := readMessage(in, wire.RequestSize+int(carries))
		if err != nil {
			return err
		}
		r.mu.Lock()
		r.pending[h.Cookie] = expects
		r.mu.Unlock()
		select {
		case r.requests <- message:
		case <-r.link.ctx.Done():
			return nil
		}
	}
}

func (r *relay) sendRequests(server net.Conn) error {
	for {
		select {
		case message := <-r.requests:
			_, err := server.Write(message)
			bufpool.Put(message)
			if err != nil {
				return err
			}
		case <-r.link.ctx.Done():
			return nil
		}
	}
}

func (r *relay) returnReplies(server net.Conn) error {
	be := binary.BigEndian
	in := bufio.NewReaderSize(server, relayBuffer)
	for {
		header, err := in.Peek(wire.SimpleSize)
		if err != nil {
			return err
		}
		cookie := be.Uint64(header[8:])
		r.mu.Lock()
		carries, known := r.pending[cookie]
		delete(r.pending, cookie)
		r.mu.Unlock()
		switch code := be.Uint32(header[4:]); {
		case !known || be.Uint32(header) != wire.MagicSimple:
			return wire.Violation("a reply to no request")
		case code == wire.ESHUTDOWN:
			return errors.New("the server is shutting down")
		case code != 0:
			carries = 0
		}
		message, err := readMessage(in, wire.SimpleSize+int(carries))
		if err == nil {
			_, err = r.kernel.Write(message) // package net never interleaves two writes
		}
		bufpool.Put(message)
		if err != nil {
			return err
		}
	}
}
