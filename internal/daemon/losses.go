package daemon

import (
	"sync"
	"time"
)

// losses makes sure that a failed flush reaches every node whose clients had
// unflushed writes. The graph may report it only once, to whoever asks first.
type losses struct {
	mu      sync.Mutex
	written map[string]time.Time // when each node's last write ended
	flushed time.Time            // when the last flush that settled them began
	owed    map[string]debt      // by node
}

// A debt is a failure that a node has yet to hear of.
type debt struct {
	err error
	// An answer can be lost with its route, and the flush is then repeated on another.
	route string
	told  time.Time
}

func (l *losses) wrote(node string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.written == nil {
		l.written, l.owed = map[string]time.Time{}, map[string]debt{}
	}
	l.written[node] = time.Now()
}

// record takes the outcome of a flush that began at start.
func (l *losses) record(start time.Time, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for node, at := range l.written {
		if err != nil && !at.Before(l.flushed) {
			l.owed[node] = debt{err: err}
		}
	}
	if start.After(l.flushed) {
		l.flushed = start
	}
}

// collect returns the failure that a flush from this source must report, if any.
func (l *losses) collect(from source) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	d, ok := l.owed[from.node]
	if !ok || !d.told.IsZero() && (d.route == from.route || time.Since(d.told) > recentFor) {
		delete(l.owed, from.node)
		return nil
	}
	l.owed[from.node] = debt{d.err, from.route, time.Now()}
	return d.err
}

// untold reports whether some node has not heard of a failure.
func (l *losses) untold() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.owed {
		if d.told.IsZero() {
			return true
		}
	}
	return false
}
