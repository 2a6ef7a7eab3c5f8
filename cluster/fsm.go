package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/raft"
)

// fsm is the raft.FSM around a state.
type fsm struct {
	// fail is told of an entry that cannot be applied. None is applied after it,
	// since skipping it would make this replica differ from the others.
	fail func(error)

	mu      sync.RWMutex
	state   *state
	broken  error
	changed chan struct{} // closed, and replaced, at each change
}

// An outcome is what fsm.Apply returns.
type outcome struct {
	index uint64
	err   error
}

func newFSM(s *state, fail func(error)) *fsm {
	return &fsm{state: s, fail: fail, changed: make(chan struct{})}
}

func (f *fsm) notify() {
	close(f.changed)
	f.changed = make(chan struct{})
}

func (f *fsm) Apply(l *raft.Log) any {
	c, err := unseal[command](magicCommand, l.Data)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.broken != nil || l.Index <= f.state.Index {
		return outcome{l.Index, f.broken}
	}
	if err == nil {
		var o outcome
		if o.index, o.err = f.state.apply(l.Index, c); !errors.Is(o.err, errTooNew) {
			f.notify()
			return o
		}
		err = o.err
	}
	f.broken = fmt.Errorf("entry %d of the control state's log: %w", l.Index, err)
	f.fail(f.broken)
	return outcome{l.Index, f.broken}
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return snapshot{f.state.clone()}, f.broken
}

func (f *fsm) Restore(r io.ReadCloser) error {
	b, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	s, err := decodeState(b)
	if err != nil {
		return fmt.Errorf("snapshot of the control state: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.state = s
	f.notify()
	return nil
}

// read calls see with the state held still, and returns a channel that is closed at its next change.
func (f *fsm) read(see func(*state)) <-chan struct{} {
	f.mu.RLock()
	defer f.mu.RUnlock()
	see(f.state)
	return f.changed
}

func (f *fsm) index() (index uint64) {
	f.read(func(s *state) { index = s.Index })
	return index
}

// await returns once the state satisfies cond.
func (f *fsm) await(ctx context.Context, cond func(*state) bool) error {
	for {
		var ok bool
		changed := f.read(func(s *state) { ok = cond(s) })
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (f *fsm) awaitIndex(ctx context.Context, index uint64) error {
	return f.await(ctx, func(s *state) bool { return s.Index >= index })
}

type snapshot struct{ state *state }

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	b, err := seal(magicState, s.state)
	if err == nil {
		_, err = sink.Write(b)
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
