// Package rangelock locks ranges of integers, with waits that a context can end.
package rangelock

import (
	"context"
	"sync"
)

// A Table grants locks in the order in which they were asked for, so nobody
// starves. It suits the few dozen holders of an I/O queue. The zero value is ready.
type Table struct {
	mu   sync.Mutex
	tail *Hold
	free *Hold
}

// A Hold is one lock, granted or awaited.
type Hold struct {
	table      *Table
	from, to   int64
	exclusive  bool
	blockers   int // earlier holds that conflict with it
	granted    chan struct{}
	prev, next *Hold
}

func (h *Hold) conflicts(o *Hold) bool {
	return (h.exclusive || o.exclusive) && h.from < o.to && o.from < h.to
}

// Lock locks from..to-1. It fails only if ctx ends while it waits.
func (t *Table) Lock(ctx context.Context, from, to int64, exclusive bool) (*Hold, error) {
	t.mu.Lock()
	h := t.free
	if h != nil {
		t.free = h.next
	} else {
		h = &Hold{table: t, granted: make(chan struct{}, 1)}
	}
	h.from, h.to, h.exclusive, h.blockers, h.prev, h.next = from, to, exclusive, 0, t.tail, nil
	for o := t.tail; o != nil; o = o.prev {
		if h.conflicts(o) {
			h.blockers++
		}
	}
	if t.tail != nil {
		t.tail.next = h
	}
	t.tail = h
	blocked := h.blockers > 0
	t.mu.Unlock()
	if blocked {
		select {
		case <-h.granted:
		case <-ctx.Done():
			h.Unlock()
			return nil, ctx.Err()
		}
	}
	return h, nil
}

// Unlock releases the lock. The Hold must not be used again.
func (h *Hold) Unlock() {
	t := h.table
	t.mu.Lock()
	defer t.mu.Unlock()
	for o := h.next; o != nil; o = o.next {
		if h.conflicts(o) {
			if o.blockers--; o.blockers == 0 {
				o.granted <- struct{}{}
			}
		}
	}
	if len(h.granted) > 0 { // it was granted just as its context ended
		<-h.granted
	}
	if h.prev != nil {
		h.prev.next = h.next
	}
	if h.next != nil {
		h.next.prev = h.prev
	} else {
		t.tail = h.prev
	}
	h.next, t.free = t.free, h
}

// A Mutex is a lock whose waits a context can end. The zero value is unlocked.
type Mutex struct{ table Table }

// Lock is Table.Lock for everything.
func (m *Mutex) Lock(ctx context.Context) (*Hold, error) { return m.table.Lock(ctx, 0, 1, true) }
