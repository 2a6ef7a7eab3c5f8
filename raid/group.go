package raid

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

// A segment is a write, or with no data a zeroing.
type segment struct {
	off   int64
	home  int64 // in a write-back, what the overlay knows it by
	data  []byte
	zeros int64
	flags disk.ZeroFlags
}

// A call changes one member on a goroutine of its own: a write that the kernel
// has taken cannot be cancelled, only left behind.
type call struct {
	link     *link
	segments []segment
	flush    bool // afterwards
	err      error
	refused  []segment // those that gave medium errors; the others were still tried

	hung  chan struct{}
	taken atomic.Bool // by whichever comes first, its end or the waiter giving up
	done  chan struct{}
	run   func()
}

func (c *call) write(data []byte, off int64) {
	c.segments = append(c.segments, segment{off: off, data: data})
}

// extend adds a write whose data follows the last one's in memory, joined to it if they touch.
func (c *call) extend(data []byte, off int64) {
	if i := len(c.segments) - 1; i >= 0 && c.segments[i].off+int64(len(c.segments[i].data)) == off {
		c.segments[i].data = c.segments[i].data[:len(c.segments[i].data)+len(data)]
		return
	}
	c.write(data, off)
}

// zero adds a zeroing, joined to the last one if they touch.
func (c *call) zero(off, n int64, flags disk.ZeroFlags) {
	if i := len(c.segments) - 1; i >= 0 && c.segments[i].data == nil && c.segments[i].off+c.segments[i].zeros == off {
		c.segments[i].zeros += n
		return
	}
	c.segments = append(c.segments, segment{off: off, zeros: n, flags: flags})
}

func (c *call) perform() {
	for i := 0; i < len(c.segments) && !c.taken.Load(); i++ {
		if err := c.link.change(&c.segments[i]); err != nil {
			c.err = err
			if !errors.Is(err, disk.ErrMedium) {
				break
			}
			c.refused = append(c.refused, c.segments[i])
		}
	}
	if c.flush && c.err == nil {
		c.err = c.link.flush()
	}
	if c.taken.Swap(true) {
		c.link.abandoned.Add(-1)
		return
	}
	c.done <- struct{}{}
}

// A group is a set of calls that run in parallel, and the buffers that they write.
type group struct {
	calls   []*call
	idle    []*call
	buffers [][]byte
	leaked  bool // a call that was left behind may still read the buffers
}

var groups = sync.Pool{New: func() any { return new(group) }}

func newGroup() *group { return groups.Get().(*group) }

func (g *group) buffer(n int) []byte {
	b := bufpool.Get(n)
	g.buffers = append(g.buffers, b)
	return b
}

func (g *group) add(l *link) *call {
	var c *call
	if n := len(g.idle); n > 0 {
		c, g.idle = g.idle[n-1], g.idle[:n-1]
	} else {
		c = &call{done: make(chan struct{}, 1)}
		c.run = c.perform
	}
	c.link = l
	g.calls = append(g.calls, c)
	return c
}

// A failure is what went wrong with a member.
type failure struct {
	link *link
	err  error
}

// wait runs the calls until each has ended or its member has timed out.
func (g *group) wait() (failures []failure) {
	for _, c := range g.calls {
		if c.hung = *c.link.hung.Load(); c.link.isHung() {
			// An earlier write may still land, and must not land after this one.
			c.err = errTimeout
			c.taken.Store(true)
			c.done <- struct{}{}
			continue
		}
		go c.run()
	}
	for i, c := range g.calls {
		select {
		case <-c.done:
		case <-c.hung:
			c.link.abandoned.Add(1)
			if c.taken.Swap(true) {
				c.link.abandoned.Add(-1)
				<-c.done
			} else {
				c = &call{link: c.link, err: errTimeout}
				g.calls[i], g.leaked = c, true
			}
		}
		if c.err != nil {
			failures = append(failures, failure{c.link, c.err})
		}
	}
	return failures
}

func (g *group) release() {
	if g.leaked {
		return
	}
	for _, b := range g.buffers {
		bufpool.Put(b)
	}
	for _, c := range g.calls {
		clear(c.segments)
		c.link, c.segments, c.flush, c.err, c.refused = nil, c.segments[:0], false, nil, nil
		c.taken.Store(false)
	}
	clear(g.buffers)
	g.idle, g.calls, g.buffers = append(g.idle, g.calls...), g.calls[:0], g.buffers[:0]
	groups.Put(g)
}

// alone makes one call on a member whose failure is the caller's business.
func (l *link) alone(build func(*group, *call)) error {
	g := newGroup()
	defer g.release()
	build(g, g.add(l))
	if failures := g.wait(); failures != nil {
		return failures[0].err
	}
	return nil
}

// run waits for a group. It returns nil once every member has either done its
// part or durably left the array.
func (a *Array) run(g *group) error {
	if failures := g.wait(); failures != nil {
		return a.eject(failures)
	}
	return nil
}

// parallel calls f with 0 to n-1, at most limit at a time, and returns an error if any did.
func parallel(n, limit int, f func(int) error) error {
	errs := make([]error, n)
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			errs[i] = f(i)
		}
	}
	var wg sync.WaitGroup
	for range min(n, limit) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
