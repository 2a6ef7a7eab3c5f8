package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

// holdTime is how long a cluster keeps a request waiting for an owner, or for a
// failed volume's nodes to come back.
const holdTime = 20 * time.Second

var (
	// errNotNow means that a request was not started, and may be tried again.
	errNotNow = errors.New("the volume is not being served here now")
	// errInDoubt means that a request was cut off, and a write may have happened.
	errInDoubt = errors.New("the request was cut off")
	// errOvertaken refuses a late write that could undo another node's.
	errOvertaken = errors.New("a delayed write overlaps what a client of another node wrote")
)

// serve runs a request of the named node's clients on this node's graph.
func (t *tenure) serve(ctx context.Context, r *request, source string) error {
	o := t.opening.Load()
	if o == nil || !o.enter() {
		return errNotNow
	}
	defer o.leave()
	if t.writers == nil {
		return r.on(ctx, o.disk)
	}
	if r.writes() {
		hold, err := t.writers.admit(ctx, r, source)
		if err != nil {
			return err
		}
		defer hold.Unlock()
	}
	if !t.lease.Valid() {
		return errNotNow
	}
	err := r.on(ctx, o.disk)
	// The process may have been paused meanwhile, and another owner may have written.
	if !t.lease.Valid() || err != nil && ctx.Err() == nil && t.mayPass(err) {
		return errInDoubt
	}
	return err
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

// splice is the zero-copy read. On any error the server reads instead.
func (t *tenure) splice(ctx context.Context, pipe int, off int64, n int) error {
	o := t.opening.Load()
	if o == nil || !o.enter() {
		return disk.ErrUnsupported
	}
	defer o.leave()
	err := disk.Splice(ctx, o.disk, pipe, off, n)
	if err == nil && !t.lease.Valid() {
		return errNotNow
	}
	return err
}
