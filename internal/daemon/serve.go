package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

// holdTime is how long a cluster keeps a request waiting for an owner, or for a
// failed volume's nodes to come back.
const holdTime = 20 * time.Second

var (
	// errNotNow means that a request was not started, and may be tried again.
	errNotNow = errors.New("the volume is not being served here now")
	// errDialling is errNotNow for the moment that a route takes to make.
	errDialling = fmt.Errorf("%w: connecting to its owner", errNotNow)
	// errInDoubt means that a request was cut off, and a write may have happened.
	errInDoubt = errors.New("the request was cut off")
	// errOvertaken refuses a late write that could undo another node's.
	errOvertaken = errors.New("a delayed write overlaps what a client of another node wrote")
)

// A source is the node whose client made a request, and the route that it came by, if any.
type source struct{ node, route string }

// serve runs a request on this node's graph.
func (t *tenure) serve(ctx context.Context, r *request, from source) error {
	o := t.opening.Load()
	if o == nil || !o.enter() {
		return errNotNow
	}
	defer o.leave()
	if t.writers == nil {
		return r.on(ctx, o.disk)
	}
	if r.writes() {
		hold, err := t.writers.admit(ctx, r, from.node)
		if err != nil {
			return err
		}
		defer hold.Unlock()
		defer t.losses.wrote(from.node)
	}
	if !t.lease.Valid() {
		return errNotNow
	}
	if r.verb == verbFlush {
		return t.flush(ctx, o.disk, from)
	}
	err := r.on(ctx, o.disk)
	// The process may have been paused meanwhile, and another owner may have written.
	if !t.lease.Valid() || err != nil && ctx.Err() == nil && t.mayPass(err) {
		return errInDoubt
	}
	return err
}

func (t *tenure) flush(ctx context.Context, d disk.Disk, from source) error {
	start := time.Now()
	err := d.Flush(ctx)
	switch {
	case errors.Is(err, disk.ErrAborted) && ctx.Err() != nil:
		return err
	case errors.Is(err, disk.ErrLink) && t.mayPass(err): // reopening tells what was lost
		return errInDoubt
	}
	if t.losses.record(start, err); !t.lease.Valid() {
		return errInDoubt
	}
	return cmp.Or(t.losses.collect(from), err)
}

// mayPass reports whether an error is the cluster's doing, so that the client is
// better kept waiting than told.
func (t *tenure) mayPass(err error) bool {
	if t.ctx.Err() != nil {
		return true
	}
	if errors.Is(err, disk.ErrOutOfRange) || errors.Is(err, disk.ErrUnsupported) || errors.Is(err, disk.ErrNoSpace) || !t.linkBroke.Load() {
		return false
	}
	if errors.Is(err, disk.ErrLink) {
		t.stranded.Store(true)
	}
	if !t.needsOpening() {
		return false
	}
	t.markFailed("a node that it needs is out of reach")
	t.poke()
	since := t.failedAt.Load()
	return since == nil || time.Since(*since) < holdTime
}
