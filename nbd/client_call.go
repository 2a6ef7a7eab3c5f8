package nbd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// maxSent bounds the payloads of a link's unanswered calls.
const maxSent = 32 << 20

// A call is one request of a Client's. It has its own buffer, so that the caller
// can leave at any time. The caller, link and journal each hold a reference.
type call struct {
	wire.Request
	data []byte
	refs atomic.Int32
	done chan error

	// Client.mu guards these.
	abandoned bool
	covers    uint64 // for a flush, the journal's count when it was sent

	progress // the receiver's
}

var calls = sync.Pool{New: func() any { return &call{done: make(chan error, 1)} }}

func newCall(command, flags uint16, off, n int64) *call {
	k, _ := calls.Get().(*call)
	k.Request = wire.Request{Type: command, Flags: flags, Offset: uint64(off), Length: uint32(n)}
	k.abandoned = false
	k.refs.Store(1)
	if command == wire.CmdRead || command == wire.CmdWrite {
		k.resize(int(n))
	}
	return k
}

func (k *call) release() {
	if k.refs.Add(-1) > 0 {
		return
	}
	bufpool.Put(k.data)
	k.data = nil
	select {
	case <-k.done: //nolint:errcheck // nobody waits for this answer
	default:
	}
	calls.Put(k)
}

func (k *call) failure(class, cause error) error {
	return &disk.Error{Class: class, Off: int64(k.Offset), Len: int64(k.Length), Cause: cause}
}

func (k *call) payload() int {
	if k.Type == wire.CmdRead || k.Type == wire.CmdWrite {
		return int(k.Length)
	}
	return 0
}

// A journal counts acknowledged changes, and keeps those not yet flushed.
type journal struct {
	limit          int64   // 0 keeps none
	calls          []*call // in the order of their acknowledgement
	bytes          int64
	count, flushed uint64
}

func (j *journal) dirty() bool { return j.flushed < j.count }
func (j *journal) full() bool  { return j.limit > 0 && j.bytes >= j.limit }

func journalCost(k *call) int64 { return int64(cap(k.data)) + 512 }

func (j *journal) add(k *call) {
	j.count++
	if j.limit > 0 {
		k.refs.Add(1)
		j.calls = append(j.calls, k)
		j.bytes += journalCost(k)
	}
}

// trim drops the calls among the first count.
func (j *journal) trim(count uint64) {
	n := max(len(j.calls)-int(j.count-count), 0)
	for _, k := range j.calls[:n] {
		j.bytes -= journalCost(k)
		k.release()
	}
	j.calls = slices.Delete(j.calls, 0, n)
}

func (j *journal) flush(count uint64) {
	j.trim(count)
	j.flushed = max(j.flushed, count)
}

// An outage makes every call fail, from when it is declared until it ends.
type outage struct {
	declared chan struct{}
	cause    error // set before declared is closed
}

func newOutage() *outage { return &outage{declared: make(chan struct{})} }

// errBroken tells a caller that its link broke before the answer came.
var errBroken = errors.New("the link keeps breaking")

// do carries out k, on as many links as it takes.
func (c *Client) do(ctx context.Context, k *call) error {
	var firstBreak time.Duration
	for {
		out, err := c.send(ctx, k)
		if out == nil {
			return err
		}
		select {
		case err = <-k.done:
		case <-ctx.Done():
			return c.abandon(k, disk.ErrAborted, ctx.Err())
		case <-out.declared:
			return c.abandon(k, disk.ErrLink, out.cause)
		}
		if !errors.Is(err, errBroken) {
			return err
		}
		// A request that breaks every link must not go round for ever.
		if firstBreak == 0 {
			firstBreak = clock()
		} else if clock()-firstBreak > c.opts.Reconnect {
			return k.failure(disk.ErrLink, err)
		}
	}
}

func (c *Client) abandon(k *call, class, cause error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case err := <-k.done:
		if !errors.Is(err, errBroken) {
			return err
		}
	default:
	}
	k.abandoned = true
	return k.failure(class, cause)
}

// send waits until k may go, and puts it on the link. It returns the outage
// that would end the wait for an answer, or else nil and k's result.
func (c *Client) send(ctx context.Context, k *call) (*outage, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		l := c.link
		switch {
		case c.outage.cause != nil:
			return nil, k.failure(disk.ErrLink, c.outage.cause)
		case k.Type == wire.CmdFlush && c.lost != nil:
			return nil, c.lost
		case l == nil:
		case k.Type == wire.CmdStatus && !l.Allocation:
			return nil, nil
		case k.Type == wire.CmdFlush && c.flags&wire.SendFlush == 0:
			c.journal.flush(c.journal.count)
			c.notify()
			return nil, nil
		case changes(k.Type) && c.journal.full():
			if c.makeRoom(l) {
				continue
			}
		case l.admits(k):
			l.submit(k)
			return c.outage, nil
		}
		if !c.wait(ctx.Done()) {
			return nil, k.failure(disk.ErrAborted, ctx.Err())
		}
	}
}

// makeRoom sees that the journal is being emptied, and reports whether it now
// is empty. It needs c.mu.
func (c *Client) makeRoom(l *link) bool {
	if c.flags&wire.SendFlush == 0 {
		c.journal.flush(c.journal.count)
		return true
	}
	if l.flushes == 0 {
		k := newCall(wire.CmdFlush, 0, 0, 0)
		l.submit(k)
		k.release()
	}
	return false
}

// wait lets go of c.mu until the next notify, or until stop makes it report false.
func (c *Client) wait(stop <-chan struct{}) bool {
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	changed := c.changed
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-changed:
		return true
	case <-stop:
		return false
	}
}

// notify needs c.mu.
func (c *Client) notify() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// record notes what the server's answer means for durability. It needs c.mu.
func (c *Client) record(k *call, err error) {
	switch {
	case changes(k.Type) && err == nil && k.Flags&wire.FlagFUA == 0:
		c.journal.add(k)
	case k.Type == wire.CmdFlush && err == nil:
		c.journal.flush(k.covers)
	case k.Type == wire.CmdFlush && !c.opts.Shared:
		c.lose(fmt.Errorf("a flush failed, so writes before it may be lost: %w", err))
	}
}

// lose makes every later flush fail. It needs c.mu.
func (c *Client) lose(why error) {
	if c.lost == nil {
		c.lost = why
		c.log.Error("NBD writes may be lost", "error", why)
	}
	c.journal.trim(c.journal.count)
	c.journal.limit = 0
}
