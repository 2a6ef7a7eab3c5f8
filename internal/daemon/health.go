package daemon

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/rpc"
	"github.com/vlsd-storage/vlsd/raid"
)

// healthPrefix starts the keys of the health service's records.
const healthPrefix = "health/"

// healthHost is the healthapi.Host.
type healthHost struct{ d *daemon }

func (h healthHost) Settings() (healthapi.Settings, error) {
	return healthapi.DecodeSettings(h.d.node.Record(healthKey))
}

func (h healthHost) Leader() bool { return h.d.node.IsLeader() }

// confirm stops a round of decisions that has outlasted this node's leadership.
func (h healthHost) confirm(ctx context.Context) error {
	err := h.d.node.Sync(ctx)
	if err == nil && !h.Leader() {
		err = errors.New("this node no longer leads the cluster")
	}
	return err
}

func (h healthHost) Members(ctx context.Context) ([]healthapi.Member, error) {
	nodes := gather(ctx, h.d, gatherWait, h.d.calls.members, rpc.None{})
	var members []healthapi.Member
	for _, node := range slices.Sorted(maps.Keys(nodes)) {
		members = append(members, nodes[node]...)
	}
	return members, ctx.Err()
}

func (d *daemon) membersHere(context.Context, rpc.None) (members []healthapi.Member, _ error) {
	for _, v := range d.allVolumes() {
		t := v.tenure.Load()
		if t == nil || t.ctx.Err() != nil || !t.lease.Valid() {
			continue
		}
		g, r := t.graph.Load(), v.record.Load()
		if g == nil || r.Pending {
			continue
		}
		status := g.Status()
		arrays := map[string]*graph.Node{}
		findArrays(status.Graph, arrays)
		for _, m := range status.Members {
			array := arrays[m.Array]
			if m.ID == "" || array == nil {
				continue
			}
			member := healthapi.Member{
				ID: m.ID, Volume: v.name, Array: m.Array, Name: m.Name, State: string(m.State), Replaces: m.Replaces,
				Node: m.Node, Serial: m.Serial, Added: m.Added, Counters: m.Counters, Degraded: array.Array.State != raid.Healthy,
				// Its counters outlive a change of owner, so any member of a volume that spans nodes has been behind a link.
				Remote: m.Type == config.TypeNBD || m.Type == config.TypeWeb || len(r.Nodes) > 1 || m.Node != "" && m.Node != r.Owner,
			}
			if m.Type == config.TypeFile {
				member.Path = m.Path
			}
			members = append(members, member)
		}
	}
	return members, nil
}

func findArrays(n *graph.Node, byName map[string]*graph.Node) {
	if n.Array != nil {
		byName[n.Name] = n
	}
	for _, c := range n.Children {
		findArrays(c, byName)
	}
}

func (h healthHost) Local(m healthapi.Member) bool { return m.Node == "" || m.Node == h.d.node.Name() }

func (h healthHost) Submit(ctx context.Context, readings []healthapi.Reading) error {
	_, err := h.d.HealthIngest(ctx, healthapi.IngestRequest{Readings: readings})
	return err
}

func (h healthHost) Replace(ctx context.Context, m healthapi.Member) error {
	if err := h.confirm(ctx); err != nil {
		return err
	}
	return h.d.Replace(ctx, api.ReplaceRequest{Volume: m.Volume, Member: m.Name})
}

func (h healthHost) CountSMARTWarning(ctx context.Context, m healthapi.Member) error {
	if err := h.confirm(ctx); err != nil {
		return err
	}
	_, err := onOwner(ctx, h.d, m.Volume, h.d.calls.warn, api.MemberRequest{Volume: m.Volume, Member: m.Name})
	return err
}

func (d *daemon) warnHere(ctx context.Context, req api.MemberRequest) (rpc.None, error) {
	return d.withGraph(ctx, req.Volume, func(ctx context.Context, _ *tenure, g *graph.Volume) error {
		return g.CountSMARTWarning(ctx, req.Member)
	})
}

func (h healthHost) Emit(e healthapi.Event) {
	h.d.journal.Add(api.Event{Kind: e.Kind, Volume: e.Volume, Member: e.Member, Message: e.Message})
}

func (h healthHost) Load(context.Context) (map[string][]byte, error) {
	return h.d.node.Records(healthPrefix), nil
}

func (h healthHost) Save(ctx context.Context, records map[string][]byte) error {
	if err := h.confirm(ctx); err != nil {
		return err
	}
	return h.d.node.SetRecords(ctx, healthPrefix, records)
}

// Health reports on every drive of the fleet.
func (d *daemon) Health(ctx context.Context) (healthapi.Report, error) { return d.health.Report(ctx) }

// HealthFleet lists the lifetime of every drive that the fleet has had.
func (d *daemon) HealthFleet(ctx context.Context) (healthapi.Fleet, error) {
	return d.health.Fleet(ctx)
}

// HealthIngest hands SMART readings to the leader, which alone learns and decides.
func (d *daemon) HealthIngest(ctx context.Context, req healthapi.IngestRequest) (healthapi.IngestResult, error) {
	for _, n := range d.node.Nodes() {
		if n.Leader {
			return d.calls.ingest(ctx, n.Name, req)
		}
	}
	return healthapi.IngestResult{}, d.errNoQuorum()
}

func (d *daemon) ingestHere(ctx context.Context, req healthapi.IngestRequest) (healthapi.IngestResult, error) {
	return d.health.Ingest(ctx, req.Readings)
}
