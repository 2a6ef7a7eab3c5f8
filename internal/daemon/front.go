package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
	"github.com/vlsd-storage/vlsd/nbd"
)

const (
	// lateAfter is how long a write may wait for a connection, or in the owner for its turn.
	lateAfter = time.Second
	// recheck paces a request that waits for something that gives no signal.
	recheck = 25 * time.Millisecond
)

// A front is the disk that this node's clients see. It hands each request to
// the owner, here or elsewhere, and holds it while there is none.
type front struct {
	requests
	terms
	v      *volume
	self   string
	alone  bool
	ctx    context.Context // ends when the export is withdrawn
	cancel context.CancelFunc

	// writing keeps a write that overlaps another waiting, so that repeating the first cannot undo it.
	writing rangelock.Table

	dialling sync.Mutex
	route    atomic.Pointer[route]
}

func newFront(v *volume, t terms) *front {
	f := &front{terms: t, v: v, self: v.d.node.Name(), alone: v.d.node.Standalone()}
	f.to = f
	f.ctx, f.cancel = context.WithCancel(t.lease.Context())
	return f
}

func (f *front) Size() int64 {
	if t := f.v.tenure.Load(); t != nil && t.epoch == f.v.record.Load().Epoch {
		if size := f.v.size.Load(); size > 0 {
			return size
		}
	}
	return f.v.record.Load().Size
}

// WritesInTurn tells the NBD server that writes go straight to one cached file here.
func (f *front) WritesInTurn() bool {
	rec := f.v.record.Load()
	if rec.Owner != f.self || rec.Config == nil {
		return false
	}
	n := rec.Config.Root
	for (n.Type == config.TypeVariable || n.Type == config.TypeRetry) && cmp.Or(n.Node, f.self) == f.self {
		n = n.Disk
	}
	return n.Type == config.TypeFile && !n.Direct && cmp.Or(n.Node, f.self) == f.self
}

func (f *front) do(ctx context.Context, r request) ([]disk.Extent, error) {
	var err error
	switch {
	case f.alone:
		// One tenure lasts as long as the volume, and calls wait only while it reopens.
		t := f.v.tenure.Load()
		for err = t.serve(ctx, &r, source{}); errors.Is(err, errNotNow); err = t.serve(ctx, &r, source{}) {
			if err := f.wait(ctx); err != nil {
				return nil, err
			}
		}
	case r.writes():
		var hold *rangelock.Hold
		if hold, err = r.lock(ctx, &f.writing); err == nil {
			f.v.exposure.written.Add(1)
			_, err = f.deliver(ctx, &r)
			f.v.exposure.written.Add(1)
			hold.Unlock()
		}
	case r.verb == verbFlush:
		err = f.flush(ctx, true)
	default:
		_, err = f.deliver(ctx, &r)
	}
	return r.extents, err
}

func (f *front) wait(ctx context.Context) error {
	timer := time.NewTimer(recheck)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-f.v.changed.next():
	case <-ctx.Done():
		return &disk.Error{Class: disk.ErrAborted, Cause: ctx.Err()}
	case <-f.ctx.Done():
		return nbd.ErrDisconnect
	}
	return nil
}

// deliver tries a request until an owner answers it, and returns that owner's
// epoch. Where it cannot be sure that trying again is harmless, it hangs up on
// the client, which is what the death of the server would look like.
func (f *front) deliver(ctx context.Context, r *request) (uint64, error) {
	start := time.Now()
	var doubted uint64 // the first epoch in which the write may have happened
	for {
		rec := f.v.record.Load()
		if doubted != 0 && rec.Epoch != doubted && (rec.PrevEpoch != doubted || slices.Contains(rec.PrevOvertaken, f.self)) {
			return 0, f.hangUp(errOvertaken)
		}
		err := f.attempt(ctx, r, rec)
		switch {
		case errors.Is(err, errOvertaken):
			return 0, f.hangUp(err)
		case errors.Is(err, errInDoubt):
			if doubted == 0 && r.writes() {
				doubted = rec.Epoch
			}
		case !errors.Is(err, errNotNow):
			return rec.Epoch, err
		}
		if err := f.wait(ctx); err != nil {
			return 0, err
		}
		waited := time.Since(start)
		if waited > holdTime+lateAfter {
			return 0, f.hangUp(errors.New("its owner is out of reach"))
		}
		if waited > lateAfter || !errors.Is(err, errDialling) {
			r.delayed(start)
		}
	}
}

func (f *front) hangUp(why error) error {
	f.v.d.log.Warn("disconnecting a client", "volume", f.v.name, "reason", why)
	return fmt.Errorf("%w: %v", nbd.ErrDisconnect, why)
}

func (f *front) attempt(ctx context.Context, r *request, rec *record) error {
	// Without its lease this node may have been given up on, and its requests sent elsewhere.
	if rec.Owner == "" || !f.lease.Valid() {
		return errNotNow
	}
	if r.writes() && f.lease.Shaky() {
		r.delayed(time.Now().Add(-holdTime))
	}
	if rec.Owner != f.self {
		return f.forward(ctx, r, rec)
	}
	if t := f.v.tenure.Load(); t != nil && t.epoch == rec.Epoch {
		return t.serve(ctx, r, source{node: f.self})
	}
	return errNotNow
}
