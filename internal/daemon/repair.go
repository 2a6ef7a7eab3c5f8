package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/rpc"
)

// owned returns this node's tenure of a volume, once it has tried to open it.
func (d *daemon) owned(ctx context.Context, name string) (*tenure, error) {
	if _, err := d.settleHere(ctx, name); err != nil {
		return nil, err
	}
	if v := d.volume(name); v != nil {
		if t := v.tenure.Load(); t != nil && t.leaving.Err() == nil && t.lease.Valid() {
			return t, nil
		}
	}
	return nil, errNotNow
}

func (t *tenure) errNotOpen() error {
	return api.Errorf(api.Unavailable, "volume %s is not open: %s", t.v.name, t.status().Reason).
		WithHint("bring its disks back; vlsd keeps trying to open it")
}

// withGraph runs f on a volume that this node owns, and keeps it open meanwhile.
func (d *daemon) withGraph(ctx context.Context, name string, f func(context.Context, *tenure, *graph.Volume) error) (rpc.None, error) {
	t, err := d.owned(ctx, name)
	if err != nil {
		return rpc.None{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.leaving, cancel)()
	for t.graph.Load() != nil {
		if o := t.opening.Load(); o != nil && o.enter() {
			defer o.leave()
			return rpc.None{}, f(ctx, t, t.graph.Load())
		}
		if !pause(ctx, recheck) {
			return rpc.None{}, errNotNow
		}
	}
	return rpc.None{}, t.errNotOpen()
}

// Fail takes a member out of service.
func (d *daemon) Fail(ctx context.Context, req api.MemberRequest) error {
	_, err := onOwner(ctx, d, req.Volume, d.calls.fail, req)
	return err
}

func (d *daemon) failHere(ctx context.Context, req api.MemberRequest) (rpc.None, error) {
	return d.withGraph(ctx, req.Volume, func(ctx context.Context, _ *tenure, g *graph.Volume) error {
		return g.Fail(ctx, req.Member)
	})
}

// Readd brings a member back.
func (d *daemon) Readd(ctx context.Context, req api.MemberRequest) error {
	_, err := onOwner(ctx, d, req.Volume, d.calls.readd, req)
	return err
}

func (d *daemon) readdHere(ctx context.Context, req api.MemberRequest) (rpc.None, error) {
	// A failed volume finds its members by being reopened, which need not wait its turn.
	if t, err := d.owned(ctx, req.Volume); err == nil && t.isDown() {
		t.open()
	}
	return d.withGraph(ctx, req.Volume, func(ctx context.Context, _ *tenure, g *graph.Volume) error {
		return g.Readd(ctx, req.Member)
	})
}

// Scrub starts a scrub of each of a volume's arrays.
func (d *daemon) Scrub(ctx context.Context, req api.VolumeRequest) error {
	_, err := onOwner(ctx, d, req.Volume, d.calls.scrub, req)
	return err
}

func (d *daemon) scrubHere(ctx context.Context, req api.VolumeRequest) (rpc.None, error) {
	return d.withGraph(ctx, req.Volume, func(ctx context.Context, _ *tenure, g *graph.Volume) error { return g.Scrub(ctx) })
}

// Grow enlarges a volume while it is in use.
func (d *daemon) Grow(ctx context.Context, req api.GrowRequest) (api.GrowResult, error) {
	result, err := onOwner(ctx, d, req.Volume, d.calls.grow, req)
	if err == nil {
		d.settleAll(ctx, req.Volume)
	}
	return result, err
}

func (d *daemon) growHere(ctx context.Context, req api.GrowRequest) (api.GrowResult, error) {
	result := api.GrowResult{Volume: req.Volume}
	_, err := d.withGraph(ctx, req.Volume, func(ctx context.Context, t *tenure, g *graph.Volume) error {
		result.Before = g.Disk().Size()
		err := g.Grow(ctx, req.Size)
		if result.Size = g.Disk().Size(); result.Size > result.Before {
			d.event("volume_grown", req.Volume, "grown from %s to %s", humanize.IBytes(uint64(result.Before)), humanize.IBytes(uint64(result.Size)))
		}
		return errors.Join(err, t.publishSize(ctx))
	})
	return result, err
}

// Fault changes a member's fault layer.
func (d *daemon) Fault(ctx context.Context, req api.FaultRequest) (api.FaultResult, error) {
	return onOwner(ctx, d, req.Volume, d.calls.fault, req)
}

func (d *daemon) faultHere(ctx context.Context, req api.FaultRequest) (result api.FaultResult, err error) {
	change, err := config.ParseFault(req.Set)
	if err != nil {
		return result, api.Errorf(api.Invalid, "%v", err)
	}
	t, err := d.owned(ctx, req.Volume)
	if err != nil {
		return result, err
	}
	// This does not wait for a reopening, which the fault may be holding up.
	g := t.graph.Load()
	if g == nil {
		return result, t.errNotOpen()
	}
	settings, err := g.Fault(ctx, req.Member, change)
	if err != nil {
		return result, err
	}
	if len(req.Set) > 0 {
		d.nodeReturned.fire()
	}
	result.Settings, err = json.Marshal(settings)
	return result, err
}

type replaceRequest struct {
	Volume string       `json:"volume"`
	Member string       `json:"member"`
	With   *config.Node `json:"with,omitempty"`
	// From is the node that took the command, where a disk that names no other is.
	From  string `json:"from"`
	Force bool   `json:"force,omitempty"`
}

// Replace starts a live copy of a member.
func (d *daemon) Replace(ctx context.Context, req api.ReplaceRequest) (err error) {
	r := replaceRequest{Volume: req.Volume, Member: req.Member, From: d.node.Name(), Force: req.Force}
	if req.With != "" {
		if r.With, err = config.ParseDisk(req.With, req.Dir); err != nil {
			return api.Errorf(api.Invalid, "%v", err)
		}
	}
	_, err = onOwner(ctx, d, req.Volume, d.calls.replace, r)
	return err
}

func (d *daemon) replaceHere(ctx context.Context, req replaceRequest) (rpc.None, error) {
	if req.With == nil {
		return d.withGraph(ctx, req.Volume, func(ctx context.Context, _ *tenure, g *graph.Volume) error {
			return g.Replace(ctx, req.Member, nil, false)
		})
	}
	t, err := d.owned(ctx, req.Volume)
	if err != nil {
		return rpc.None{}, err
	}
	t.work.Lock()
	defer t.work.Unlock()
	return rpc.None{}, t.replaceWith(ctx, req)
}

// replaceWith stores the new disk before it is used, so that a restart finds it.
func (t *tenure) replaceWith(ctx context.Context, req replaceRequest) error {
	d, g := t.v.d, t.graph.Load()
	now, _ := d.node.Volume(t.v.name)
	r := decode(now)
	if g == nil || r.err != nil {
		return t.errNotOpen()
	}
	if req.From != r.Home && !req.With.Has(func(n *config.Node) bool { return n.Node != "" }) {
		req.With.Node = req.From
	}
	if array, _ := r.Config.Root.Find(req.Member); array == nil {
		return g.Replace(ctx, req.Member, nil, false) // for its error
	}
	next, with, err := r.Config.WithReplacement(req.Member, req.With)
	if err == nil {
		err = d.checkPlaces([]*config.Volume{next})
	}
	if err != nil {
		return api.Errorf(api.Invalid, "%v", err)
	}
	if err := d.storeAt(ctx, r.Name, t.epoch, func(s *stored) { s.Config = next }); err != nil {
		return err
	}
	_, with = d.placed(next, r.Home).Root.Find(with.Name)
	if err = g.Replace(ctx, req.Member, with, req.Force); err == nil {
		return nil
	}
	// If the array took the disk after all, as it may when a call is cut off, it must stay listed.
	for _, m := range g.Status().Members {
		if m.Name == with.Name {
			return err
		}
	}
	if undo := d.storeAt(t.leaving, r.Name, t.epoch, func(s *stored) { s.Config = r.Config }); undo != nil {
		return fmt.Errorf("%w; and %s is still listed: %v", err, with.Name, undo)
	}
	return err
}
