package nbd

import (
	"bufio"
	"net"
	"runtime"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/nbd/internal/socket"
)

// holdBytes bounds the replies that the reader gathers for one system call, so
// that the client has something to work on meanwhile. Each counts for holdEach more.
const (
	holdBytes = 128 << 10
	holdEach  = 4 << 10
)

// A vectorWriter sends many buffers in few system calls.
type vectorWriter struct {
	conn   net.Conn
	buffer *bufio.Writer // nil when conn has writev
	rest   net.Buffers   // a field, because WriteTo makes it escape
}

func newVectorWriter(c net.Conn) vectorWriter {
	switch c.(type) {
	case *socket.Conn, *net.TCPConn, *net.UnixConn:
		return vectorWriter{conn: c}
	}
	return vectorWriter{conn: c, buffer: bufio.NewWriterSize(c, bufferSize)}
}

// write sends v, and clobbers it.
func (w *vectorWriter) write(v [][]byte) error {
	if s, ok := w.conn.(*socket.Conn); ok {
		_, err := s.Writev(v)
		return err
	}
	w.rest = v
	if w.buffer == nil {
		_, err := w.rest.WriteTo(w.conn)
		return err
	}
	if _, err := w.rest.WriteTo(w.buffer); err != nil {
		return err
	}
	return w.buffer.Flush()
}

// sender is the state of whichever goroutine has set conn.sending.
type sender struct {
	out    vectorWriter
	batch  []*request
	vector [][]byte
	broken bool

	// When the current transfer began, or zero.
	sendingSince, receivingSince atomic.Int64
}

// hold queues a reply that the reader will send before it next blocks.
func (c *conn) hold(r *request) {
	c.held += holdEach + len(r.data)
	c.mu.Lock()
	c.queue = append(c.queue, r)
	c.mu.Unlock()
	if c.held >= holdBytes {
		c.sendHeld()
	}
}

func (c *conn) sendHeld() {
	if c.held > 0 {
		c.held = 0
		c.mu.Lock()
		c.sendQueue(false)
		c.mu.Unlock()
	}
}

// finish sends a reply. If more are on the way, it lets them join.
func (c *conn) finish(r *request, more bool) {
	c.mu.Lock()
	c.queue = append(c.queue, r)
	c.sendQueue(more && r.Length <= inlineBytes)
	c.mu.Unlock()
}

// sendQueue empties the queue, unless another goroutine is doing so. It needs
// c.mu, which it lets go meanwhile.
func (c *conn) sendQueue(yield bool) {
	if c.sending {
		return
	}
	c.sending = true
	if yield {
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
	}
	for len(c.queue) > 0 {
		c.batch, c.queue = c.queue, c.batch[:0]
		c.mu.Unlock()
		// After part of a reply has gone missing, nothing more may follow it.
		if !c.broken && c.sendBatch() != nil {
			c.broken = true
			c.stop(grace)
		}
		c.mu.Lock()
		for _, r := range c.batch {
			c.retire(r)
		}
		c.room.Broadcast()
	}
	c.sending = false
}

func (s *sender) sendBatch() error {
	s.sendingSince.Store(int64(clock()))
	defer s.sendingSince.Store(0)
	s.vector = s.vector[:0]
	for _, r := range s.batch {
		s.vector = append(s.vector, r.reply...)
	}
	if len(s.vector) == 0 {
		return nil
	}
	return s.out.write(s.vector)
}
