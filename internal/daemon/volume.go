package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/nbd"
)

// A volume is what every node keeps for each volume, whoever owns it.
type volume struct {
	d        *daemon
	name, id string
	ctx      context.Context // ends when the volume is deleted
	cancel   context.CancelFunc
	fence    fence
	exposure exposure
	changed  beacon // of the record, the tenure, its opening, or the export

	record atomic.Pointer[record]
	tenure atomic.Pointer[tenure] // the latest, which may have ended
	front  atomic.Pointer[front]  // nil while it is not exported
	size   atomic.Int64           // as this node last saw it when it was the owner

	mu        sync.Mutex
	parts     map[string]*part
	inbound   map[*nbd.Session]ticket // forwarding nodes' connections
	exporting bool                    // syncExport is running
	// doubt is set while a list of fresh members may or may not have been stored.
	doubt map[string]bool
	// former is closed once a deleted volume of this name has withdrawn its export.
	former, gone chan struct{}
}

// follow keeps the volumes in step with the control state.
func (d *daemon) follow() {
	for wasUp := 0; ; {
		changed := d.node.Changed()
		d.reconcile()
		up := len(d.nodesUp())
		if up > wasUp {
			d.nodeReturned.fire()
		}
		wasUp = up
		select {
		case <-changed:
		case <-d.ctx.Done():
			return
		}
	}
}

// reconcile starts and stops what the control state asks for. It waits for none of it.
func (d *daemon) reconcile() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return
	}
	lease := d.node.Lease() // first, so that the records are no older
	records, boots := d.node.Volumes(), d.boots()
	ids := make(map[string]string, len(records))
	for _, r := range records {
		ids[r.Name] = r.ID
	}
	for name, v := range d.volumes {
		if ids[name] != v.id {
			delete(d.volumes, name)
			d.retire(v)
		}
	}
	for _, r := range records {
		v := d.volumes[r.Name]
		if v == nil {
			v = &volume{d: d, name: r.Name, id: r.ID, parts: map[string]*part{},
				inbound: map[*nbd.Session]ticket{}, doubt: map[string]bool{}, former: d.retiring[r.Name], gone: make(chan struct{})}
			v.ctx, v.cancel = context.WithCancel(context.Background())
			d.volumes[r.Name] = v
		}
		v.follow(r, lease, boots)
	}
}

// retire closes a deleted volume. It needs d.mu.
func (d *daemon) retire(v *volume) {
	d.retiring[v.name] = v.gone
	v.cancel()
	d.wg.Go(func() {
		_ = v.changed.await(context.Background(), func() bool { return !v.isExporting() })
		v.withdraw()
		_ = v.fence.close(context.Background())
		d.metrics.Forget(v.name)
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.retiring[v.name] == v.gone {
			delete(d.retiring, v.name)
		}
		close(v.gone)
	})
}

func (d *daemon) volume(name string) *volume {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.volumes[name]
}

func (d *daemon) allVolumes() []*volume {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Values(d.volumes))
}

// follow needs d.mu.
func (v *volume) follow(now cluster.Volume, lease *cluster.Lease, boots map[string]string) {
	r := v.record.Load()
	if r == nil || r.Revision != now.Revision {
		r = decode(now)
		defer v.changed.fire()
	}
	// This comes first, so that no flush reaches a new owner before a loss is noted.
	v.exposure.follow(v.front.Load(), r, boots)
	v.record.Store(r)
	// Without a lease the record may be one that never commits.
	if lease != nil || v.tenure.Load() != nil {
		v.fence.advance(r.Epoch)
	}
	t := v.tenure.Load()
	if lease != nil && r.Owner == v.d.node.Name() && !r.Pending && (t == nil || t.epoch < r.Epoch) {
		if t, err := v.begin(r.Epoch, lease); err == nil {
			go t.run(nil)
		}
	}
	v.export()
}

// wanted is the export that the volume should have now, or nil.
func (v *volume) wanted() *terms {
	r, lease := v.record.Load(), v.d.node.Lease()
	if r.Pending || r.err != nil || lease == nil || v.ctx.Err() != nil {
		return nil
	}
	want := &terms{lease: lease, readOnly: r.ReadOnly || r.Config.ReadOnly, allow: r.Config.Allow}
	// With no other owner to wait for, a client is better told why it cannot be opened.
	if t := v.tenure.Load(); v.d.node.Standalone() && (t == nil || t.graph.Load() == nil) {
		return nil
	}
	return want
}

// terms are what a client's connection depends on. It is dropped if they change.
type terms struct {
	lease    *cluster.Lease
	readOnly bool
	allow    []string
}

func (v *volume) exportIsCurrent() bool {
	want, f := v.wanted(), v.front.Load()
	if want == nil || f == nil {
		return want == nil && f == nil
	}
	return want.lease == f.lease && want.readOnly == f.readOnly && slices.Equal(want.allow, f.allow)
}

func (v *volume) isExporting() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.exporting
}

// export brings the NBD export up to date, in the background.
func (v *volume) export() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.exporting && v.ctx.Err() == nil && !v.exportIsCurrent() {
		v.exporting = true
		go v.syncExport()
	}
}

func (v *volume) syncExport() {
	if v.former != nil {
		<-v.former
	}
	v.withdraw()
	if want := v.wanted(); want != nil {
		f := newFront(v, *want)
		if err := v.d.clients.Add(v.name, nbd.Export{Disk: f, ReadOnly: f.readOnly, Allow: f.allow}); err != nil {
			v.d.log.Error("cannot export a volume", "volume", v.name, "error", err)
		}
		if v.d.shutsOut(f.allow) {
			v.d.log.Warn(nobodyAllowed, "volume", v.name)
		}
		v.front.Store(f)
		v.d.mu.Lock() // so that the record is not older than reconcile's
		v.exposure.follow(f, v.record.Load(), v.d.boots())
		v.d.mu.Unlock()
	}
	v.mu.Lock()
	v.exporting = false
	v.mu.Unlock()
	v.export()
	v.changed.fire()
}

const nobodyAllowed = "`allow` admits no client here, since this vlsd runs without --tls-ca"

func (d *daemon) shutsOut(allow []string) bool { return len(allow) > 0 && !d.knowsClients }

// withdraw disconnects the volume's clients.
func (v *volume) withdraw() {
	if f := v.front.Swap(nil); f != nil {
		f.cancel()
		_ = v.d.clients.Remove(context.Background(), v.name) // it fails only when its context ends
	}
}

// settle waits until the volume has been opened or has failed to, if it is this
// node's, and is exported if it can be.
func (v *volume) settle(ctx context.Context) error {
	return v.changed.await(ctx, func() bool {
		t := v.tenure.Load()
		return v.ctx.Err() != nil || (t == nil || t.tried.Load() || t.ctx.Err() != nil) && !v.isExporting() && v.exportIsCurrent()
	})
}

// resign closes the volume in good order, if this node owns it.
func (v *volume) resign(ctx context.Context) error {
	t := v.tenure.Load()
	if t == nil {
		return nil
	}
	if err := t.resign(ctx); err != nil {
		return fmt.Errorf("closing volume %s: %w", v.name, err)
	}
	return nil
}

// explainAbsence tells an NBD client why a volume is not on offer.
func (d *daemon) explainAbsence(_ context.Context, name string, _ *nbd.Session) (nbd.Export, error) {
	if !d.node.Quorum() {
		return nbd.Export{}, d.errNoQuorum()
	}
	// The reason may name paths, so it is left to the control socket.
	if v := d.volume(name); v != nil {
		if r := v.record.Load(); r.err != nil || len(r.Config.Allow) == 0 {
			return nbd.Export{}, errors.New("the volume is not open; `vlsdctl status` on the server says why")
		}
	}
	return nbd.Export{}, fmt.Errorf("%w: %.256q", nbd.ErrUnknownExport, name)
}

// witness stores which members of an array are fresh. It fails only once epoch
// is over, or if a standalone node cannot write.
func (v *volume) witness(ctx context.Context, epoch uint64, array string, fresh []string) error {
	v.mu.Lock()
	doubt := v.doubt[array]
	v.doubt[array] = true
	v.mu.Unlock()
	var err error
	if now, _ := v.d.node.Volume(v.name); doubt || now.Epoch != epoch || !slices.Equal(now.Fresh[array], fresh) {
		for {
			err = v.d.updateAt(ctx, v.name, epoch, func(c *cluster.Volume) error {
				c.Fresh[array] = fresh
				return nil
			})
			if !errors.Is(err, cluster.ErrNoQuorum) || v.d.node.Standalone() || !pause(ctx, 100*time.Millisecond) {
				break
			}
		}
	}
	v.mu.Lock()
	v.doubt[array] = err != nil
	v.mu.Unlock()
	return err
}
