package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/socket"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	// grace is how long an ending connection's requests have before they are cancelled.
	grace = time.Second
	// maxRequests is how many requests one connection has in progress.
	maxRequests = 128
	// bufferSize is the size of a connection's stream buffers.
	bufferSize = 64 << 10
)

// A conn is the server's side of a connection.
//
// One goroutine at a time is its reader. That serves quick requests itself and
// gives the others to workers. Whoever finishes a request queues the reply, and
// sends the queue unless someone already is.
type conn struct {
	srv  *Server
	raw  net.Conn
	done chan struct{}

	// Disk calls get ctx. Waits that start no call get accepting, which ends first.
	ctx, accepting    context.Context
	cancel, unwelcome context.CancelFunc
	stopping          atomic.Bool

	// The handshake sets these.
	nc      net.Conn // raw, or TLS over it
	session *Session
	disk    disk.Disk
	chunked bool // replies are structured
	mapped  bool // base:allocation is selected

	// The reader owns these.
	in         *bufio.Reader
	held       int           // bytes of replies that it has queued but not sent
	readerDone chan struct{} // closed by the last reader

	work    chan *request
	workers sync.WaitGroup
	idle    atomic.Int32 // workers that want a request
	running atomic.Int32 // requests that workers have
	writing atomic.Int32 // requests that may still change the disk
	hungUp  atomic.Bool

	pace
	sender

	mu       sync.Mutex
	room     sync.Cond // signalled when requests retire
	requests int       // admitted and not yet retired
	usage    usage
	free     []*request
	queue    []*request // replies to send
	sending  bool
}

func newConn(s *Server, nc net.Conn) *conn {
	c := &conn{srv: s, raw: nc, nc: nc, done: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.accepting, c.unwelcome = context.WithCancel(c.ctx)
	c.room.L = &c.mu
	return c
}

func (c *conn) peer() slog.Attr { return slog.Any("client", c.raw.RemoteAddr()) }

// orphaned reports whether writes are running for a client that has gone.
func (c *conn) orphaned() bool { return c.hungUp.Load() && c.writing.Load() > 0 }

// stop takes no more requests, and gives those in progress some time.
func (c *conn) stop(after time.Duration) {
	past := time.Unix(1, 0)
	abort := func() {
		c.cancel()
		_ = c.raw.SetWriteDeadline(past)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if after == 0 {
		abort()
	}
	if c.stopping.Swap(true) {
		return
	}
	c.unwelcome()
	c.room.Broadcast()
	_ = c.raw.SetReadDeadline(past)
	if after > 0 {
		time.AfterFunc(after, abort)
	}
}

// setDeadline must not undo stop's.
func (c *conn) setDeadline(read, write time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.stopping.Load() {
		_ = c.raw.SetReadDeadline(read)
		_ = c.raw.SetWriteDeadline(write)
	}
}

func (c *conn) serve() {
	deadline := time.Now().Add(c.srv.opts.HandshakeTimeout)
	c.setDeadline(deadline, deadline.Add(grace))
	ctx, cancel := context.WithDeadline(c.accepting, deadline)
	err := c.negotiate(ctx)
	cancel()
	if err == nil {
		c.setDeadline(time.Time{}, time.Time{})
		c.transmit()
		c.session.end()
	} else if !errors.Is(err, io.EOF) && !c.stopping.Load() && !isHangUp(err) {
		c.srv.warn("NBD handshake failed", c.peer(), slog.String("error", err.Error()))
	}
	// The socket closes last, so its end tells the client that no write of its can
	// still land. TLS says goodbye first, which a stalled client must not hold up.
	impatience := time.AfterFunc(grace/4, func() { dial.Sever(c.raw) })
	_ = c.nc.Close()
	impatience.Stop()
}

func isHangUp(err error) bool {
	_, ok := errors.AsType[*os.SyscallError](err)
	return ok
}

func (c *conn) transmit() {
	c.in = bufio.NewReaderSize(c.nc, bufferSize)
	c.work = make(chan *request, maxRequests)
	c.readerDone = make(chan struct{})
	c.setLimits(writesInTurn(c.disk))
	c.out = newVectorWriter(c.nc)
	if s, ok := c.raw.(*socket.Conn); ok {
		s.MayLinger = func() bool { return c.running.Load() == 0 }
	}

	c.read()
	<-c.readerDone
	c.mu.Lock()
	for c.requests > 0 {
		c.room.Wait()
	}
	c.mu.Unlock()
	close(c.work)
	c.workers.Wait()
}

var (
	errRelieved = errors.New("another goroutine is now the reader")
	errGoodbye  = errors.New("the client asked to disconnect")
)

// read is the reader's loop.
func (c *conn) read() {
	var err error
	c.sendHeld() // a relieved reader may have left some
	for err == nil {
		err = c.readRequest()
	}
	if errors.Is(err, errRelieved) {
		return
	}
	c.hungUp.Store(true)
	if errors.Is(err, wire.ErrProtocol) {
		c.srv.warn("NBD client disconnected", c.peer(), slog.String("error", err.Error()))
	}
	// After NBD_CMD_DISC, every outstanding request must still be carried out.
	if !errors.Is(err, errGoodbye) {
		c.stop(grace)
	}
	c.sendHeld()
	close(c.readerDone)
}

// expect sends held replies if reading n bytes may block.
func (c *conn) expect(n int) {
	if c.in.Buffered() < n {
		c.sendHeld()
	}
}

func (c *conn) readRequest() error {
	c.expect(wire.RequestSize)
	b, err := c.in.Peek(wire.RequestSize)
	if err != nil {
		return err
	}
	h, err := wire.ParseRequest(b)
	if err != nil {
		return err
	}
	_, _ = c.in.Discard(wire.RequestSize) // Peek has shown that they are there
	if h.Type == wire.CmdDisconnect {
		return errGoodbye
	}
	invalid := c.check(h)
	if invalid != nil && h.Type == wire.CmdWrite {
		if h.Length > 2*wire.MaxPayload {
			return wire.Violation(fmt.Sprintf("a write of %d bytes", h.Length))
		}
		c.sendHeld()
		if _, err := c.in.Discard(int(h.Length)); err != nil {
			return err
		}
	}
	size := 0
	if invalid == nil {
		size = memoryFor(h)
	}
	r := c.admit(size)
	if r == nil {
		return net.ErrClosed
	}
	r.Request = h
	if invalid != nil || h.Length == 0 && h.Type != wire.CmdFlush {
		c.answer(r, invalid)
		c.hold(r)
		return nil
	}
	if h.Type == wire.CmdWrite {
		if err := c.readPayload(r); err != nil {
			c.mu.Lock()
			c.retire(r)
			c.mu.Unlock()
			return err
		}
	}
	if changes(h.Type) {
		c.writing.Add(1)
	}
	if c.quick(h) {
		return c.serveInline(r)
	}
	c.dispatch(r)
	return nil
}

func (c *conn) readPayload(r *request) error {
	r.data = bufpool.Get(int(r.Length))
	c.expect(len(r.data))
	if r.shared > 0 {
		c.receivingSince.Store(int64(clock()))
		defer c.receivingSince.Store(0)
	}
	_, err := io.ReadFull(c.in, r.data)
	return err
}

// dispatch gives r to a worker, starting one if none is idle.
func (c *conn) dispatch(r *request) {
	c.running.Add(1)
	if c.idle.Add(-1) < 0 {
		c.idle.Add(1)
		c.workers.Go(c.worker)
	}
	c.work <- r
}

func (c *conn) worker() {
	for r := range c.work {
		c.execute(r)
		c.finish(r, c.running.Add(-1) > 0)
		c.idle.Add(1)
	}
}
