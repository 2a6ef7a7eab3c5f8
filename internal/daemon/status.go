package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/view"
)

// nodeStatus is what one node knows at first hand.
type nodeStatus struct {
	Owned   map[string]api.Volume `json:"owned"`
	Clients map[string]int        `json:"clients"`
	Notice  string                `json:"notice,omitempty"`
}

func (d *daemon) statusHere(_ context.Context, req api.StatusRequest) (nodeStatus, error) {
	s := nodeStatus{Owned: map[string]api.Volume{}, Clients: map[string]int{}}
	for _, v := range d.allVolumes() {
		if req.Volume != "" && req.Volume != v.name {
			continue
		}
		if n := d.clients.Connections(v.name); n > 0 {
			s.Clients[v.name] = n
		}
		if t := v.tenure.Load(); t != nil && t.ctx.Err() == nil && t.lease.Valid() {
			s.Owned[v.name] = t.status()
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	s.Notice = d.notice
	return s, nil
}

func (t *tenure) status() api.Volume {
	r := t.v.record.Load()
	s := unopened(r, "it is being opened")
	if g := t.graph.Load(); g != nil {
		s = view.Volume(g.Status())
		if s.Size == 0 {
			s.Size = r.Size
		}
		if t.stranded.Load() {
			s.State, s.Reason = api.Down, "a node that it needs is out of reach"
		}
	}
	if err := t.trouble.Load(); err != nil && *err != nil && s.State == api.Down {
		s.Reason = (*err).Error()
	}
	s.IO = t.v.d.metrics.IO(t.v.name)
	return s
}

// unopened describes a volume from its record alone.
func unopened(r *record, reason string) api.Volume {
	s := api.Volume{Name: r.Name, State: api.Down, Redundancy: -1, Members: []api.Member{}}
	if r.err == nil {
		s = view.Volume(graph.Unopened(r.Config, nil))
	}
	s.Size, s.Reason, s.Graph = r.Size, reason, nil
	return s
}

// Status asks each owner about its volumes.
func (d *daemon) Status(ctx context.Context, req api.StatusRequest) (api.Status, error) {
	records := d.node.Volumes()
	if req.Volume != "" {
		v, err := d.lookUp(req.Volume)
		if err != nil {
			return api.Status{}, err
		}
		records = []cluster.Volume{v}
	}
	nodes := gather(ctx, d, gatherWait, d.calls.status, req)
	status := api.Status{Volumes: []api.Volume{}, Node: d.node.Name()}
	quorum := d.node.Quorum()
	if !quorum {
		status.Warnings = append(status.Warnings, d.errNoQuorum().Error()+", so it serves nothing and what it shows may be out of date")
	}
	for _, name := range slices.Sorted(maps.Keys(nodes)) {
		if notice := nodes[name].Notice; notice != "" {
			status.Warnings = append(status.Warnings, notice)
		}
	}
	for _, r := range records {
		if r.Pending {
			continue
		}
		s, ok := nodes[r.Owner].Owned[r.Name]
		switch {
		case ok:
		case !quorum:
			s = unopened(decode(r), "this node has no quorum")
		case r.Owner == "":
			s = unopened(decode(r), d.whyOwnerless(r))
		default:
			s = unopened(decode(r), fmt.Sprintf("its owner, %s, is not answering for it", r.Owner))
		}
		s.Owner = r.Owner
		for _, n := range nodes {
			s.Clients += n.Clients[r.Name]
		}
		status.Volumes = append(status.Volumes, s)
	}
	return status, nil
}

func (d *daemon) whyOwnerless(v cluster.Volume) string {
	for _, n := range d.node.Nodes() {
		if n.Lost && slices.Contains(v.Nodes, n.Name) {
			return fmt.Sprintf("it waits for node %s, which may hold newer data, to join again or be removed", n.Name)
		}
	}
	return fmt.Sprintf("none of the nodes that hold it is up (%s)", strings.Join(v.Nodes, ", "))
}

func (d *daemon) eventsHere(_ context.Context, req api.EventsRequest) (api.Events, error) {
	return d.journal.Events(req), nil
}

// Events merges the journals of the nodes that are up.
func (d *daemon) Events(ctx context.Context, req api.EventsRequest) (api.Events, error) {
	return api.MergeEvents(req, slices.Collect(maps.Values(gather(ctx, d, gatherWait, d.calls.events, req)))...), nil
}
