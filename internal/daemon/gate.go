package daemon

import (
	"context"
	"sync"
	"sync/atomic"
)

// A gate counts the calls in progress on a graph, so that it can be closed
// under none. Passing costs one atomic add each way.
type gate struct {
	// state is twice the number of calls, plus one once shut.
	state   atomic.Int64
	drained chan struct{}
	once    sync.Once
}

func (g *gate) enter() bool {
	if g.state.Add(2)&1 == 0 {
		return true
	}
	g.leave()
	return false
}

func (g *gate) leave() {
	if g.state.Add(-2) == 1 {
		g.once.Do(func() { close(g.drained) })
	}
}

// shut turns new calls away and waits for the rest.
func (g *gate) shut() {
	if g.enter() {
		g.state.Or(1)
		g.leave()
	}
	<-g.drained
}

// A beacon wakes everyone who is waiting for something to change.
type beacon struct {
	mu sync.Mutex
	c  chan struct{}
}

// next returns a channel that the next fire closes. Get it before looking.
func (s *beacon) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.c == nil {
		s.c = make(chan struct{})
	}
	return s.c
}

func (s *beacon) fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.c != nil {
		close(s.c)
		s.c = nil
	}
}

// await returns once cond holds.
func (s *beacon) await(ctx context.Context, cond func() bool) error {
	for {
		changed := s.next()
		if cond() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
