package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

const (
	watchInterval = time.Second
	firstBackoff  = 200 * time.Millisecond
	maxBackoff    = 15 * time.Second
	// ownerKey is the fence key of the owner's graph. Those of parts have a prefix.
	ownerKey = "owner"
)

// A tenure is this node's ownership of a volume, for one epoch. It keeps the
// graph open until its pass is revoked, its lease ends, or it resigns.
type tenure struct {
	*pass
	v       *volume
	lease   *cluster.Lease
	writers *writers // nil on a standalone node
	losses  losses

	// work serialises all that opens, closes or redefines the graph.
	work    sync.Mutex
	graph   atomic.Pointer[graph.Volume] // nil until it has opened
	opening atomic.Pointer[opening]      // nil while calls must wait

	tried   atomic.Bool           // it has opened, or failed to
	trouble atomic.Pointer[error] // why the last attempt failed
	// failedAt is when the volume was last found to have failed, or nil while it works.
	failedAt atomic.Pointer[time.Time]
	// A part's link is never redialled, so if a client's call fails for that, the graph is reopened.
	linkBroke, stranded atomic.Bool
	force               atomic.Bool // the next opening may override a split history
	wake                chan struct{}

	leaving  context.Context // ends when it resigns, or its pass does
	leave    context.CancelFunc
	closeErr error // valid once done is closed
}

// An opening is the graph's top disk, from one time that it is opened to the next.
type opening struct {
	gate
	disk disk.Disk
}

// begin needs d.mu. The caller must run the tenure.
func (v *volume) begin(epoch uint64, lease *cluster.Lease) (*tenure, error) {
	p, err := v.fence.enter(lease.Context(), epoch, ownerKey)
	if err != nil {
		return nil, err
	}
	t := &tenure{pass: p, v: v, lease: lease, wake: make(chan struct{}, 1)}
	t.leaving, t.leave = context.WithCancel(p.ctx)
	if !v.d.node.Standalone() {
		t.writers = newWriters(t, v.record.Load().Size)
	}
	v.tenure.Store(t)
	return t, nil
}

// run takes g if the volume has just been made.
func (t *tenure) run(g *graph.Volume) {
	defer t.finish()
	if g != nil {
		t.graph.Store(g)
		t.resume()
	} else if t.clear(t.leaving) != nil {
		return
	}
	backoff, due := firstBackoff, time.Now()
	for {
		wait := watchInterval
		if t.isDown() {
			if t.graph.Load() != nil {
				t.markFailed("too many of its disks are gone")
			}
			if !time.Now().Before(due) {
				t.open()
				due, backoff = time.Now().Add(backoff), min(2*backoff, maxBackoff)
			}
			wait = min(wait, time.Until(due))
		} else {
			backoff = max(firstBackoff, backoff/2)
			t.tend()
		}
		timer := time.NewTimer(wait)
		select {
		case <-timer.C:
		case <-t.wake:
		case <-t.v.d.nodeReturned.next():
			backoff, due = firstBackoff, time.Now()
		case <-t.leaving.Done():
			return
		}
		timer.Stop()
	}
}

func (t *tenure) poke() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

func (t *tenure) needsOpening() bool {
	g := t.graph.Load()
	return g == nil || t.stranded.Load() || g.Status().State == raid.Failed
}

// isDown is needsOpening, but is not fooled by a graph that an admin's change has closed for a moment.
func (t *tenure) isDown() bool {
	if !t.needsOpening() {
		return false
	}
	t.work.Lock()
	defer t.work.Unlock()
	return t.needsOpening()
}

func (t *tenure) markFailed(why string) {
	now := time.Now()
	if t.failedAt.CompareAndSwap(nil, &now) && t.leaving.Err() == nil {
		t.v.d.event("volume_failed", t.v.name, "%s; vlsd keeps trying to open it", why)
	}
}

// open opens the graph, or closes and opens it, while clients wait.
func (t *tenure) open() {
	t.work.Lock()
	defer t.work.Unlock()
	t.openLocked()
}

func (t *tenure) openLocked() {
	if t.leaving.Err() != nil {
		return
	}
	g, r := t.graph.Load(), t.v.record.Load()
	first, err := !t.tried.Load(), r.err
	t.suspend()
	t.linkBroke.Store(false)
	t.stranded.Store(false)
	force := t.force.Swap(false)
	if g != nil && force {
		_ = g.Close() // it has failed
		g = nil
		t.graph.Store(nil)
	}
	if g != nil {
		err = g.Reopen(t.leaving)
	} else if err == nil {
		if g, err = graph.Open(t.leaving, t.v.d.placed(r.Config, r.Home), t.options(force)); err == nil {
			t.graph.Store(g)
		}
	}
	t.trouble.Store(&err)
	switch {
	case err != nil:
		t.markFailed(err.Error())
	case t.needsOpening():
		t.markFailed("too many of its disks are gone")
	case t.failedAt.Swap(nil) != nil:
		t.v.d.event("volume_opened", t.v.name, "it is serving again")
	}
	if first && t.writers != nil && r.PrevEpoch != 0 {
		t.v.d.event("owner_changed", t.v.name, "node %s owns it, at epoch %d", t.v.d.node.Name(), t.epoch)
	}
	t.resume()
}

// suspend makes new calls wait, and waits for those in progress.
func (t *tenure) suspend() {
	if o := t.opening.Swap(nil); o != nil {
		o.shut()
	}
}

func (t *tenure) resume() {
	if g := t.graph.Load(); g != nil {
		o := &opening{disk: t.v.d.metrics.Volume(t.v.name, g.Disk())}
		o.drained = make(chan struct{})
		if size := o.disk.Size(); size > 0 {
			t.v.size.Store(size)
		}
		t.opening.Store(o)
	}
	t.tried.Store(true)
	t.v.export()
	t.v.changed.fire()
}

// tend does the chores of a volume that works.
func (t *tenure) tend() {
	t.failedAt.Store(nil)
	if t.writers != nil {
		t.writers.calm()
	}
	if err := t.publishSize(t.leaving); err != nil {
		t.v.d.log.Debug("cannot store a volume's size", "volume", t.v.name, "error", err)
	}
}

// publishSize tells the other nodes of a change in size.
func (t *tenure) publishSize(ctx context.Context) error {
	o := t.opening.Load()
	if o == nil {
		return nil
	}
	size := o.disk.Size()
	if size == 0 || size == t.v.record.Load().Size {
		return nil
	}
	t.v.size.Store(size)
	return t.v.d.storeAt(ctx, t.v.name, t.epoch, func(s *stored) { s.Size = size })
}

func (t *tenure) finish() {
	t.work.Lock()
	t.suspend()
	if g := t.graph.Swap(nil); g != nil {
		t.flushForHandover(g)
		// Without its pass it has lost its remote members, and the next owner recovers.
		if err := g.Close(); err != nil && t.ctx.Err() == nil && t.failedAt.Load() == nil {
			t.closeErr = err
		}
	}
	t.work.Unlock()
	t.v.d.metrics.Forget(t.v.name)
	t.release()
	t.v.changed.fire()
}

// flushForHandover leaves word of a failure, since clients outlast the tenure.
func (t *tenure) flushForHandover(g *graph.Volume) {
	if t.writers == nil || t.ctx.Err() != nil {
		return
	}
	if err := g.Disk().Flush(t.ctx); err != nil && !errors.Is(err, disk.ErrReadOnly) || t.losses.untold() {
		t.v.d.log.Warn("cannot flush a volume before handing it over", "volume", t.v.name, "error", err)
		for errors.Is(t.v.d.storeAt(t.ctx, t.v.name, t.epoch, func(s *stored) { s.LostEpoch = t.epoch }), cluster.ErrNoQuorum) {
			if !pause(t.ctx, recheck) {
				return
			}
		}
	}
}

// resign flushes and closes the graph, with its members still in reach.
func (t *tenure) resign(ctx context.Context) error {
	t.leave()
	if released(ctx, []*pass{t.pass}) != nil {
		return errors.New("a disk is not answering")
	}
	return t.closeErr
}

func (t *tenure) options(force bool) graph.Options {
	o := t.v.graphOptions(t.pass, func() { t.linkBroke.Store(true) })
	o.Force = force
	report := o.OnEvent
	o.OnEvent = func(array string, e raid.Event) {
		if report(array, e); e.Kind == "array_failed" {
			t.poke()
		}
	}
	return o
}

// graphOptions ties a graph, or a part of one, to the cluster for as long as p lasts.
func (v *volume) graphOptions(p *pass, linkBroke func()) graph.Options {
	d := v.d
	o := graph.Options{
		Self: d.node.Name(),
		Witness: func(ctx context.Context, array string, fresh []string) error {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(p.ctx, cancel)()
			if p.ctx.Err() != nil {
				return cluster.ErrFenced
			}
			return v.witness(ctx, p.epoch, array, fresh)
		},
		Fresh: func(array string) []string {
			now, _ := d.node.Volume(v.name)
			return now.Fresh[array]
		},
		OnEvent: func(_ string, e raid.Event) {
			if p.ctx.Err() == nil { // a fenced array sees all its members go
				d.journal.Add(api.Event{Kind: e.Kind, Volume: v.name, Member: e.Member, Message: e.Message})
			}
		},
		Wrap: func(member string, m disk.Disk) disk.Disk { return d.metrics.Member(v.name, member, m) },
	}
	if !d.node.Standalone() {
		o.Remote = &remote{d: d, life: p.ctx, epoch: p.epoch, linkBroke: linkBroke}
	}
	return o
}
