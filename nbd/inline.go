package nbd

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// Handing a request to a worker costs more than a read from the page cache. So
// while a kind of request has been quick, the reader serves it inline, and a
// watchdog appoints another reader if such a call stalls.
const (
	inlineBytes = 64 << 10
	bulkBytes   = 1 << 20
	quickRead   = 25 * time.Microsecond
	// Slower writes are usually going to a log, and must overlap to share an append.
	quickWrite = 10 * time.Microsecond
	// A file takes one write at a time anyway.
	quickFile = 100 * time.Microsecond
	// A large write to a file is done best while its payload is in this core's
	// cache. And a request that is alone has nothing to overlap with.
	quickAlone   = time.Millisecond
	watchdogTick = 2 * time.Millisecond
)

// A gauge is a moving average of how long one kind of request takes.
type gauge struct {
	limit time.Duration
	mean  atomic.Int64
}

func (g *gauge) observe(d time.Duration) {
	// The cap keeps one preemption from counting as a slow disk. Racing updates
	// lose a sample, which does no harm.
	mean := g.mean.Load()
	g.mean.Store(mean + (int64(min(d, 16*g.limit))-mean)/64)
}

// distrust sends the next few dozen requests to workers.
func (g *gauge) distrust() { g.mean.Store(int64(2 * g.limit)) }

// pace is a connection's part in this.
type pace struct {
	reads, writes gauge
	bulk          gauge         // large writes; its limit is zero unless the disk writes in turn
	alone         gauge         // small writes and flushes
	turn          atomic.Uint64 // odd during an inline call
	watched       atomic.Bool
	seen          uint64 // turn at the watchdog's last look
}

// writesInTurn reports whether d's writes go straight to one file, and so gain nothing from overlapping.
func writesInTurn(d disk.Disk) bool {
	if front, ok := d.(interface{ WritesInTurn() bool }); ok {
		return front.WritesInTurn()
	}
	_, ok := d.(*disk.File)
	return ok
}

func (p *pace) setLimits(inTurn bool) {
	p.reads.limit, p.writes.limit, p.alone.limit = quickRead, quickWrite, quickAlone
	if inTurn {
		p.writes.limit, p.bulk.limit = quickFile, quickAlone
	}
	p.distrust()
}

func (p *pace) distrust() {
	p.reads.distrust()
	p.writes.distrust()
	p.bulk.distrust()
	p.alone.distrust()
}

// gauge returns nil for a request that is never served inline.
func (p *pace) gauge(h wire.Request) *gauge {
	switch {
	case h.Length > inlineBytes && h.Length <= bulkBytes && h.Type == wire.CmdWrite && h.Flags&wire.FlagFUA == 0 && p.bulk.limit > 0:
		return &p.bulk
	case h.Type == wire.CmdFlush:
		return &p.alone
	case h.Length > inlineBytes:
		return nil
	case h.Type == wire.CmdRead:
		return &p.reads
	case h.Type == wire.CmdWrite && h.Flags&wire.FlagFUA == 0:
		return &p.writes
	}
	return nil
}

func (g *gauge) quick() bool { return g.mean.Load() < int64(g.limit) }

// observe records how long a request took that g, its gauge, covers.
func (p *pace) observe(g *gauge, d time.Duration) {
	if g.observe(d); g == &p.writes {
		p.alone.observe(d)
	}
}

func (c *conn) quick(h wire.Request) bool {
	switch g := c.gauge(h); {
	case g == nil:
		return false
	case g != &c.alone && g.quick():
		return true
	case g == &c.alone, g == &c.writes:
		return c.alone.quick() && c.running.Load() == 0 && c.in.Buffered() == 0 && c.held == 0
	}
	return false
}

func (c *conn) serveInline(r *request) error {
	turn := c.turn.Add(1)
	if !c.watched.Load() {
		c.srv.watchdog.watch(c)
	}
	c.execute(r)
	if c.turn.CompareAndSwap(turn, turn+1) {
		c.hold(r)
		return nil
	}
	c.finish(r, false)
	return errRelieved
}

// The watchdog runs only while some connection is serving inline.
type watchdog struct {
	mu    sync.Mutex
	conns []*conn
	timer *time.Timer
}

func (w *watchdog) watch(c *conn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if c.watched.Swap(true) {
		return
	}
	w.conns = append(w.conns, c)
	if w.timer == nil {
		w.timer = time.AfterFunc(watchdogTick, w.look)
	} else if len(w.conns) == 1 {
		w.timer.Reset(watchdogTick)
	}
}

func (w *watchdog) look() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conns = slices.DeleteFunc(w.conns, (*conn).look)
	if len(w.conns) > 0 {
		w.timer.Reset(watchdogTick)
	}
}

// look relieves a stalled reader, and reports whether c has gone quiet.
func (c *conn) look() (quiet bool) {
	turn := c.turn.Load()
	switch {
	case turn != c.seen:
		c.seen = turn
	case turn%2 == 0:
		// A reader advances turn and then reads watched. We do the reverse, so at
		// least one of us notices the other.
		c.watched.Store(false)
		if c.turn.Load() == turn {
			return true
		}
		c.watched.Store(true)
	case c.turn.CompareAndSwap(turn, turn+1):
		c.distrust()
		go c.read()
	}
	return false
}
