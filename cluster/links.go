package cluster

import (
	"sync"
	"time"
)

// links tracks the connections to each node, and whether it answers pings. TCP
// alone would take minutes to notice a partition, and never a paused process.
type links struct {
	mu     sync.Mutex
	closed bool
	nodes  map[string]*link // by id
}

type link struct {
	conns map[*conn]bool // true for those that make the node worth pinging
	holds int            // calls in progress
	// failing is when the first of the present run of unanswered pings was sent.
	failing  time.Time
	answered time.Time
	missed   time.Time // when a ping last went unanswered
	// addr is where its last ping said that it listens.
	addr string
}

// of needs l.mu.
func (l *links) of(id string) *link {
	if l.nodes[id] == nil {
		l.nodes[id] = &link{conns: map[*conn]bool{}}
	}
	return l.nodes[id]
}

func (l *links) with(id string, f func(*link)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f(l.of(id))
}

func (l *links) add(c *conn, watch bool) (ok bool) {
	l.with(c.id, func(k *link) {
		if ok = !l.closed; ok {
			k.conns[c] = watch
		}
	})
	return ok
}

func (l *links) forget(c *conn) { l.with(c.id, func(k *link) { delete(k.conns, c) }) }

// hold keeps a node watched until release is called.
func (l *links) hold(id string) (release func()) {
	l.with(id, func(k *link) { k.holds++ })
	return func() { l.with(id, func(k *link) { k.holds-- }) }
}

// watched reports whether anything depends on pinging the node.
func (l *links) watched(id string) (yes bool) {
	l.with(id, func(k *link) {
		yes = k.holds > 0 || !k.failing.IsZero()
		for _, watch := range k.conns {
			yes = yes || watch
		}
	})
	return yes
}

func (k *link) silent() bool { return !k.failing.IsZero() && time.Since(k.failing) >= linkTimeout }

func (l *links) silent(id string) (yes bool) {
	l.with(id, func(k *link) { yes = k.silent() })
	return yes
}

// pinged records the outcome of a ping.
func (l *links) pinged(id string, sent time.Time, answered bool) {
	cut := false
	l.with(id, func(k *link) {
		if !answered {
			k.missed = time.Now()
		}
		switch {
		case answered:
			k.failing, k.answered = time.Time{}, time.Now()
		case k.failing.IsZero():
			// One failure may only mean that this process was paused.
			k.failing = later(sent, time.Now().Add(-pingTimeout))
		default:
			cut = k.silent()
		}
	})
	if cut {
		l.cut(func(c *conn) bool { return c.id == id })
	}
}

func (l *links) cut(match func(*conn) bool) {
	var conns []*conn
	l.mu.Lock()
	for _, k := range l.nodes {
		for c := range k.conns {
			if match(c) {
				conns = append(conns, c)
			}
		}
	}
	l.mu.Unlock()
	for _, c := range conns {
		c.Close()
	}
}

func (l *links) close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.cut(func(*conn) bool { return true })
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
