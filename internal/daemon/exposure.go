package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
)

var errWritesLost = errors.New("writes that were not flushed may have been lost while the volume changed owner")

// exposure tracks the unflushed writes of this node's clients across a change
// of owner. A dead owner cannot say that it lost them, and the new one cannot
// know. So they are flushed as soon as there is a new owner. The next flush fails
// if one of the volume's machines has restarted before that, or if the old owner
// left word that it could not flush.
type exposure struct {
	written atomic.Uint64 // counts the start and the end of each write

	mu       sync.Mutex
	flushed  uint64 // written, when the last good flush began
	epoch    uint64 // no unflushed write is older
	blamed   uint64 // the last LostEpoch that was taken into account
	boots    map[string]string
	lost     bool
	flushing bool
}

func (d *daemon) boots() map[string]string {
	boots := map[string]string{}
	for _, n := range d.node.Nodes() {
		boots[n.Name] = n.Boot
	}
	return boots
}

// follow is told of every change in the control state, and of the front, if there is one.
func (e *exposure) follow(f *front, r *record, boots map[string]string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if r.Epoch == e.epoch || e.flushed == e.written.Load() {
		e.epoch, e.boots = r.Epoch, boots
		return
	}
	e.lost = e.lost || r.LostEpoch >= e.epoch && r.LostEpoch > e.blamed
	e.blamed = r.LostEpoch
	for _, n := range r.Nodes {
		e.lost = e.lost || boots[n] != e.boots[n]
	}
	e.boots = boots
	if !e.flushing && r.Owner != "" && f != nil {
		e.flushing = true
		go func() {
			_ = f.flush(f.ctx, false) // the client's own flush reports it
			e.mu.Lock()
			defer e.mu.Unlock()
			e.flushing = false
		}()
	}
}

// flush flushes the volume. Only a flush for a client uses up the news of a loss.
func (f *front) flush(ctx context.Context, forClient bool) error {
	e := &f.v.exposure
	written := e.written.Load()
	epoch, err := f.deliver(ctx, &request{verb: verbFlush})
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case epoch == 0: // no owner answered
	case forClient && e.lost:
		e.lost, err = false, errWritesLost
	case err != nil:
		e.lost = e.lost || !forClient
	default:
		e.flushed, e.epoch = max(e.flushed, written), max(e.epoch, epoch)
	}
	return err
}
