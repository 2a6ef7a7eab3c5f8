package nbd

import (
	"context"
	"time"

	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

const (
	// privateBytes is what a connection can always use, so that a hung disk or a
	// stalled client cannot starve the others of memory.
	privateBytes = 1 << 20
	// stallLimit is how long a client may sit on shared memory that another waits for.
	stallLimit = 10 * time.Second
)

// usage is the memory that a request or a connection holds.
type usage struct{ private, shared int64 }

// admit waits until there is room for a request that needs size bytes. It
// returns nil if the connection is stopping.
func (c *conn) admit(size int) *request {
	c.mu.Lock()
	defer c.mu.Unlock()
	limit := c.srv.opts.MaxInFlight
	n := int64(size)
	share := min(n, limit)
	for !c.stopping.Load() {
		switch {
		case c.requests < maxRequests && c.usage.private+n <= privateBytes:
			return c.newRequest(usage{private: n})
		case c.requests < maxRequests && c.deserves(n, share) && c.srv.shared.TryAcquire(share):
			return c.newRequest(usage{shared: share})
		case c.held > 0:
			c.mu.Unlock()
			c.sendHeld()
			c.mu.Lock()
		case c.requests > 0:
			c.room.Wait()
		default:
			c.mu.Unlock()
			got := c.awaitShared(share)
			c.mu.Lock()
			if got {
				return c.newRequest(usage{shared: share})
			}
		}
	}
	return nil
}

// deserves reports whether c may take a share for a request of n bytes. A quarter of
// the memory keeps the disks busy, so the connections divide that, and the rest is
// for requests that fit nowhere else.
func (c *conn) deserves(n, share int64) bool {
	sharers := c.srv.sharers.Load()
	if c.usage.shared == 0 {
		if sharers++; n > privateBytes {
			return true
		}
	}
	return (c.usage.shared+share)*sharers <= c.srv.opts.MaxInFlight/4
}

// awaitShared waits a while for shared memory. If none comes, it disconnects the
// clients that hold some while they neither send nor receive.
func (c *conn) awaitShared(n int64) bool {
	ctx, cancel := context.WithTimeout(c.accepting, stallLimit/10)
	defer cancel()
	if c.srv.shared.Acquire(ctx, n) == nil {
		return true
	}
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	for other := range c.srv.conns {
		if other.stalled() {
			c.srv.warn("NBD client disconnected: it has stalled while others wait for memory", other.peer())
			other.stop(0)
		}
	}
	return false
}

func (c *conn) stalled() bool {
	long := func(since int64) bool { return since != 0 && clock()-time.Duration(since) > stallLimit }
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.usage.shared > 0 && (long(c.sendingSince.Load()) || long(c.receivingSince.Load()))
}

// newRequest needs c.mu.
func (c *conn) newRequest(u usage) *request {
	c.requests++
	if c.usage.shared == 0 && u.shared > 0 {
		c.srv.sharers.Add(1)
	}
	c.usage.private += u.private
	c.usage.shared += u.shared
	if len(c.free) == 0 {
		return &request{usage: u}
	}
	r := c.free[len(c.free)-1]
	c.free = c.free[:len(c.free)-1]
	r.usage = u
	return r
}

// retire gives back all that r holds. It needs c.mu.
func (c *conn) retire(r *request) {
	c.requests--
	c.usage.private -= r.private
	c.usage.shared -= r.shared
	if r.shared > 0 {
		if c.srv.shared.Release(r.shared); c.usage.shared == 0 {
			c.srv.sharers.Add(-1)
		}
	}
	bufpool.Put(r.data)
	clear(r.reply)
	r.data, r.reply = nil, r.reply[:0]
	c.free = append(c.free, r)
}
