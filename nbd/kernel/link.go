package kernel

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	firstHandshake = 5 * time.Second
	maxHandshake   = 15 * time.Second

	// essential flags are those that the kernel acts on.
	essential = wire.SendFlush | wire.SendFUA | wire.SendTrim | wire.SendZeroes
)

// A link is one generation of connections to one server, and the socket through
// which the kernel uses them.
type link struct {
	info    *dial.Link
	fd      int
	conns   []net.Conn // those that this process reads and writes
	ctx     context.Context
	fail    context.CancelCauseFunc
	running sync.WaitGroup
}

// dialAny tries each URI once, starting after the one last tried.
func (d *Device) dialAny(ctx context.Context, limit time.Duration) (*link, error) {
	var errs []error
	for range d.targets {
		d.current = (d.current + 1) % len(d.targets)
		attempt, cancel := context.WithTimeout(ctx, limit)
		l, err := d.dial(attempt, &d.targets[d.current])
		cancel()
		if err == nil {
			return l, nil
		}
		errs = append(errs, fmt.Errorf("%s: %w", d.uris[d.current], err))
	}
	return nil, fmt.Errorf("%w: %w", ErrUnreachable, errors.Join(errs...))
}

func (d *Device) dial(ctx context.Context, t *dial.Target) (_ *link, err error) {
	d.fence.Generation++
	o := dial.Options{TLS: d.opts.TLS, Fence: d.fence}
	l := &link{fd: -1}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	defer func() {
		if err != nil {
			l.close()
		}
	}()
	add := func() (*dial.Link, error) {
		c, err := t.Connect(ctx, o)
		if err != nil {
			return nil, err
		}
		if err := d.accepts(c); err != nil {
			dial.Goodbye(c.Conn)
			return nil, err
		}
		l.conns = append(l.conns, c.Conn)
		t.Export = c.Name // the default export might later be another disk
		return c, nil
	}
	if l.info, err = add(); err != nil {
		return nil, err
	}
	for len(l.conns) < d.opts.Connections {
		if _, err := add(); err != nil {
			return nil, err
		}
	}
	data := l.conns
	if l.info.Fenced && len(d.targets) > 1 {
		pulse, err := add()
		if err != nil {
			return nil, err
		}
		l.running.Go(func() { l.fail(l.heartbeat(pulse.Conn, d.opts.Timeout)) })
	}
	if socket, bare := data[0].(syscall.Conn); bare && len(data) == 1 {
		// Closing ours takes the socket out of Go's poller, which each reply would wake.
		l.fd, err = duplicate(socket)
		_ = data[0].Close()
	} else {
		err = l.relay(data)
	}
	if err != nil {
		return nil, err
	}
	l.running.Go(l.awaitHangUp)
	return l, nil
}

// accepts checks that an export is usable, and can stand in for the one that the kernel knows.
func (d *Device) accepts(c *dial.Link) error {
	switch {
	case d.opts.Connections > 1 && c.Flags&wire.MultiConn == 0:
		return errors.New("the server does not allow several connections to be used as one")
	case d.block == 0:
		return nil
	case c.Size < d.size:
		return fmt.Errorf("the export has %d bytes, but the device has %d", c.Size, d.size)
	case c.MinBlock > d.block || c.MaxBlock < d.most,
		!d.ReadOnly() && (c.Flags&wire.ReadOnly != 0 || d.flags&^c.Flags&essential != 0):
		return errors.New("the export lacks features that the device was started with")
	}
	return nil
}

func duplicate(c syscall.Conn) (fd int, err error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return -1, err
	}
	fd = -1
	closed := raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(closed, err)
}

// awaitHangUp notices when the server, the relay or the kernel ends the socket.
func (l *link) awaitHangUp() {
	for {
		_, err := unix.Poll([]unix.PollFd{{Fd: int32(l.fd), Events: unix.POLLRDHUP}}, -1)
		if !errors.Is(err, unix.EINTR) {
			l.fail(errors.New("the connection was closed"))
			return
		}
	}
}

// heartbeat returns when a vlsd stops answering empty reads. They touch no disk,
// so a slow disk is not mistaken for a dead server.
func (l *link) heartbeat(c net.Conn, timeout time.Duration) error {
	ping := wire.Request{Type: wire.CmdRead}.Append(nil)
	pong := make([]byte, wire.SimpleSize)
	for pause(l.ctx, timeout/8) {
		err := c.SetDeadline(time.Now().Add(timeout))
		if err == nil {
			_, err = c.Write(ping)
		}
		if err == nil {
			_, err = io.ReadFull(c, pong)
		}
		if err != nil {
			return fmt.Errorf("the server does not answer: %w", err)
		}
	}
	return nil
}

// shutdown ends the link, for the kernel too, but leaves its socket open.
func (l *link) shutdown() {
	l.fail(net.ErrClosed)
	if l.fd >= 0 {
		_ = unix.Shutdown(l.fd, unix.SHUT_RDWR)
	}
	for _, c := range l.conns {
		dial.Sever(c)
	}
	l.running.Wait()
}

func (l *link) close() {
	l.shutdown()
	if l.fd >= 0 {
		_ = unix.Close(l.fd)
	}
}
