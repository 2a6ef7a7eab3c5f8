package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/rpc"
)

type createRequest struct {
	Spec  *config.Volume `json:"spec"`
	Home  string         `json:"home"`
	Force bool           `json:"force,omitempty"`
}

// createHere makes a volume, or adopts what its members hold, as its first owner.
// The record is pending meanwhile, which gives other nodes an epoch to admit,
// and no client sees the volume until it is whole.
func (d *daemon) createHere(ctx context.Context, req createRequest) (adopted bool, err error) {
	d.creating.Lock()
	defer d.creating.Unlock()
	name, id := req.Spec.Name, rand.Text()
	brief, cancel := context.WithTimeout(ctx, leaseWait)
	defer cancel()
	lease, err := d.awaitLease(brief)
	if err != nil {
		return false, err
	}
	err = d.node.Update(ctx, name, func(v *cluster.Volume) error {
		if v.Revision != 0 && (!v.Pending || v.Owner != d.node.Name()) {
			return api.Errorf(api.Unavailable, "volume %s is being made by another command", name).WithHint("apply the file again")
		}
		*v = cluster.Volume{ID: id, Home: req.Home, Owner: d.node.Name(), Pending: true}
		return stored{Config: req.Spec}.encodeInto(v)
	})
	if err != nil {
		return false, err
	}
	t, err := d.beginPending(name, id, lease)
	if err == nil {
		adopted, err = t.create(ctx, req)
	}
	if err != nil {
		_ = d.node.Delete(d.ctx, name, func(v *cluster.Volume) error { // if this fails, it goes with the epoch
			if v.ID != id || !v.Pending {
				return cluster.ErrFenced
			}
			return nil
		})
		return false, err
	}
	if size := humanize.IBytes(uint64(t.v.size.Load())); adopted {
		d.event("volume_assembled", name, "assembled, with %s, from members that already held it", size)
	} else {
		d.event("volume_created", name, "created, with %s", size)
	}
	return adopted, nil
}

func (d *daemon) beginPending(name, id string, lease *cluster.Lease) (*tenure, error) {
	d.reconcile()
	d.mu.Lock()
	defer d.mu.Unlock()
	v := d.volumes[name]
	if v == nil || v.id != id || d.ctx.Err() != nil {
		return nil, cluster.ErrFenced
	}
	return v.begin(v.record.Load().Epoch, lease)
}

// create runs the tenure if it succeeds, and ends it otherwise.
func (t *tenure) create(ctx context.Context, req createRequest) (adopted bool, err error) {
	d := t.v.d
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.leaving, cancel)()
	if t.v.former != nil {
		select {
		case <-t.v.former:
		case <-ctx.Done():
		}
	}
	g, err := graph.Create(ctx, d.placed(req.Spec, req.Home), t.options(req.Force))
	if err != nil {
		t.finish()
		return false, err
	}
	status := g.Status()
	t.v.size.Store(status.Size)
	if t.writers != nil {
		t.writers = newWriters(t, status.Size)
	}
	err = d.updateAt(ctx, t.v.name, t.epoch, func(v *cluster.Volume) error {
		v.Pending = false
		return stored{Config: req.Spec, Size: status.Size, ReadOnly: status.ReadOnly && !req.Spec.ReadOnly}.encodeInto(v)
	})
	// Even after an error the record may commit. If it is deleted instead, the tenure ends.
	go t.run(g)
	return g.Adopted(), err
}

// putBack stores again a volume that could not be remade.
func (d *daemon) putBack(old *record) error {
	return d.node.Update(d.ctx, old.Name, func(v *cluster.Volume) error {
		if v.Revision != 0 && !v.Pending {
			return fmt.Errorf("volume %s has been made again meanwhile", old.Name)
		}
		*v = old.Volume
		v.ID, v.Owner, v.Epoch = rand.Text(), d.node.Name(), 0
		return nil
	})
}

type updateRequest struct {
	Spec   *config.Volume `json:"spec"`
	Force  bool           `json:"force,omitempty"`
	Revive bool           `json:"revive,omitempty"`
}

func (d *daemon) update(ctx context.Context, s *step, force bool) error {
	if s.old.Owner == "" {
		return explain(d.storeAt(ctx, s.Volume, s.old.Epoch, func(st *stored) { st.Config = s.spec }))
	}
	_, err := onOwner(ctx, d, s.Volume, d.calls.update, updateRequest{s.spec, force, s.revive})
	return err
}

// vetUpdate asks a volume's owner whether it would refuse a change. Other trouble shows when the change is made.
func (d *daemon) vetUpdate(ctx context.Context, s *step, force bool) error {
	if s.old.Owner == "" {
		return nil
	}
	_, err := onOwner(ctx, d, s.Volume, d.calls.vetUpdate, updateRequest{Spec: s.spec, Force: force})
	if err = explain(err); err == nil || api.AsError(err).Code != api.Refused {
		return nil
	}
	return err
}

func (d *daemon) vetUpdateHere(ctx context.Context, req updateRequest) (rpc.None, error) {
	t, err := d.owned(ctx, req.Spec.Name)
	if err != nil {
		return rpc.None{}, err
	}
	if g := t.graph.Load(); g != nil {
		err = g.CheckUpdate(ctx, d.placed(req.Spec, t.v.record.Load().Home), req.Force)
	}
	return rpc.None{}, err
}

// updateHere changes the running graph, and stores the spec only if that worked.
func (d *daemon) updateHere(ctx context.Context, req updateRequest) (rpc.None, error) {
	t, err := d.owned(ctx, req.Spec.Name)
	if err != nil {
		return rpc.None{}, err
	}
	t.work.Lock()
	defer t.work.Unlock()
	now, _ := d.node.Volume(t.v.name)
	r := decode(now)
	if r.err != nil || t.leaving.Err() != nil {
		return rpc.None{}, errors.Join(r.err, errNotNow)
	}
	// Compared again, since a replacement may have added a member meanwhile.
	change := config.Compare(r.Config, req.Spec)
	if change.Kind == config.Destructive {
		return rpc.None{}, api.Errorf(api.Refused, "volume %s was changed by another command", r.Name).WithHint("apply the file again")
	}
	g := t.graph.Load()
	if g != nil && change.Kind == config.Safe {
		if change.Reopen {
			t.suspend()
		}
		// Once begun it is seen through, whether or not the admin waits.
		err = g.Update(t.leaving, d.placed(change.Merged, r.Home), req.Force)
		if change.Reopen {
			t.resume()
		}
	}
	if err == nil && change.Kind == config.Safe {
		if err = d.storeAt(t.leaving, r.Name, t.epoch, func(s *stored) { s.Config = change.Merged }); err == nil {
			d.event("volume_updated", r.Name, "%s", strings.Join(change.Notes, "; "))
		}
	}
	if err != nil || !t.needsOpening() {
		return rpc.None{}, err
	}
	d.reconcile()
	t.force.Store(req.Revive)
	if t.openLocked(); req.Revive && t.needsOpening() {
		return rpc.None{}, api.Errorf(api.Failed, "too few of its members are there, even with --force; to start again with an empty volume, delete it first")
	}
	return rpc.None{}, nil
}

// Delete forgets a volume. Its members keep their data.
func (d *daemon) Delete(ctx context.Context, req api.DeleteRequest) error {
	if err := d.node.Sync(ctx); err != nil {
		return explain(err)
	}
	v, err := d.lookUp(req.Volume)
	if err != nil {
		return err
	}
	if !req.Force {
		if err := d.awaitNoClients(ctx, req.Volume); err != nil {
			return err
		}
	}
	if v.Owner == "" {
		err = explain(d.forget(ctx, v))
	} else {
		_, err = d.calls.delete(ctx, v.Owner, v.Name)
	}
	if err == nil {
		d.event("volume_deleted", v.Name, "deleted; its members keep their data")
		d.settleAll(ctx, v.Name)
	}
	return err
}

// awaitNoClients allows a moment for a client that has just said goodbye.
func (d *daemon) awaitNoClients(ctx context.Context, name string) error {
	for start := time.Now(); ; {
		status, err := d.Status(ctx, api.StatusRequest{Volume: name})
		if err != nil || status.Volumes[0].Clients == 0 {
			return err
		}
		if time.Since(start) > 10*recheck || !pause(ctx, recheck) {
			return api.Errorf(api.Refused, "volume %s is in use, by %d NBD connections", name, status.Volumes[0].Clients).
				WithHint("disconnect its clients, or add --force")
		}
	}
}

func (d *daemon) forget(ctx context.Context, old cluster.Volume) error {
	return d.node.Delete(ctx, old.Name, func(v *cluster.Volume) error {
		if v.ID != old.ID || v.Epoch != old.Epoch {
			return cluster.ErrFenced
		}
		return nil
	})
}

// deleteHere closes the volume first where it has remote members, which are fenced once it is forgotten.
func (d *daemon) deleteHere(ctx context.Context, name string) (rpc.None, error) {
	if d.node.Standalone() {
		v, err := d.lookUp(name)
		if err == nil {
			err = d.forget(ctx, v)
		}
		return rpc.None{}, err
	}
	t, err := d.owned(ctx, name)
	if err != nil {
		return rpc.None{}, err
	}
	return rpc.None{}, t.endWith(func() error { return d.forget(t.lease.Context(), t.v.record.Load().Volume) })
}

// endWith closes the graph, and then runs a change that ends the epoch. If that
// fails, the volume is opened here again under a new one.
func (t *tenure) endWith(change func() error) error {
	d, life := t.v.d, t.lease.Context()
	if err := t.resign(life); err != nil {
		d.log.Warn("a volume did not close cleanly", "volume", t.v.name, "error", err)
	}
	err := change()
	if err != nil {
		go func() {
			renew := func(v *cluster.Volume) error { v.Epoch = 0; return nil }
			for errors.Is(d.updateAt(life, t.v.name, t.epoch, renew), cluster.ErrNoQuorum) && pause(life, recheck) {
			}
		}()
	}
	return err
}
