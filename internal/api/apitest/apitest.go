// Package apitest is an api.Reader with set answers, for testing what shows them.
package apitest

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// Answers is what a Reader gives.
type Answers struct {
	Status  api.Status
	Health  healthapi.Report
	Cluster api.Cluster
	Events  []api.Event
	// Err fails every call, and HealthErr only Health.
	Err, HealthErr error
}

// A Reader calls itself for the answers to each call.
type Reader func() Answers

// Sequence gives each of answers in turn, and then the last one for good.
func Sequence(answers ...Answers) Reader {
	var mu sync.Mutex
	return func() Answers {
		mu.Lock()
		defer mu.Unlock()
		a := answers[0]
		if len(answers) > 1 {
			answers = answers[1:]
		}
		return a
	}
}

// Status implements api.Reader.
func (r Reader) Status(_ context.Context, req api.StatusRequest) (api.Status, error) {
	a := r()
	if req.Volume == "" || a.Err != nil {
		return a.Status, a.Err
	}
	i := slices.IndexFunc(a.Status.Volumes, func(v api.Volume) bool { return v.Name == req.Volume })
	if i < 0 {
		return api.Status{}, api.Errorf(api.NotFound, "no volume %q", req.Volume)
	}
	a.Status.Volumes = a.Status.Volumes[i : i+1]
	return a.Status, nil
}

// Events implements api.Reader.
func (r Reader) Events(_ context.Context, req api.EventsRequest) (api.Events, error) {
	a := r()
	out := api.Events{Next: api.Cursor{}}
	for _, e := range a.Events {
		if e.Seq > req.After[e.Node] && (req.Volume == "" || req.Volume == e.Volume) {
			out.Events = append(out.Events, e)
		}
		out.Next[e.Node] = e.Seq
	}
	return api.MergeEvents(req, out), a.Err
}

// Health implements api.Reader.
func (r Reader) Health(context.Context) (healthapi.Report, error) {
	a := r()
	if a.HealthErr != nil {
		return healthapi.Report{}, a.HealthErr
	}
	return a.Health, a.Err
}

// ClusterStatus implements api.Reader.
func (r Reader) ClusterStatus(context.Context) (api.Cluster, error) {
	a := r()
	return a.Cluster, a.Err
}

// RAID6 is a volume whose members d0, d1... are in the given states. The first six have slots.
func RAID6(name string, states ...api.MemberState) api.Volume {
	array := &api.Array{ID: "array-" + name, State: api.Healthy, Redundancy: 2, Used: 1 << 30}
	root := &api.Node{Type: "raid6", Name: name, Size: 4 << 30, Array: array}
	for i, state := range states {
		m := &api.Member{Name: fmt.Sprint("d", i), ID: fmt.Sprint("id", i), State: state, Slot: i}
		if i >= 6 {
			m.Slot = -1
		} else if state != api.MemberActive {
			array.Redundancy--
			array.State = api.Degraded
		}
		file := api.Node{Type: "file", Location: "/srv/" + m.Name + ".img", Size: 1 << 30}
		root.Children = append(root.Children, api.Node{Type: "checksum", Size: 1 << 30, Member: m, Children: []api.Node{file}})
	}
	for _, c := range root.Children {
		c.Member.Critical = array.Redundancy == 0 && c.Member.State == api.MemberActive
	}
	if array.Redundancy < 0 {
		array.State = api.Down
	}
	return api.Volume{
		Name: name, Size: root.Size, State: array.State, Owner: "n1",
		Redundancy: array.Redundancy, Members: root.Members(), Graph: root,
	}
}

// Active returns n active states.
func Active(n int) []api.MemberState { return slices.Repeat([]api.MemberState{api.MemberActive}, n) }

// Fleet is a cluster with some of everything. Its degraded volume, and all the
// free text about that volume, is the string odd.
func Fleet(odd string) Answers {
	at := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	bad := RAID6(odd, append(Active(4), api.MemberFailed, api.MemberMissing)...)
	bad.Graph.Array.Rebuild = &api.Progress{Done: 1 << 28, Total: 1 << 30}
	bad.Graph.Children[4].Member.Reason = odd
	bad.Graph.Children[4].Member.Counters.MediumErrors = 12
	bad.Graph.Children[5].Children[0].Location = odd
	bad.Members = bad.Graph.Members()

	tank := RAID6("tank", append(Active(6), api.MemberSpare)...)
	tank.Graph.Array.Scrub = &api.Progress{Done: 3 << 28, Total: 1 << 30}
	tank.Graph.Array.LastScrub = &api.ScrubReport{Finished: at, Checked: 1 << 30, Found: 3, Mended: 3}
	tank.Clients = 2

	thin := api.Volume{Name: "thin", Size: 1 << 50, State: api.Healthy, Owner: "n2", Members: []api.Member{}, Graph: &api.Node{
		Type: "variable", Name: "thin", Size: 1 << 50, Thin: &api.Thin{Used: 95 << 20, Capacity: 100 << 20},
		Children: []api.Node{{Type: "file", Host: "n2", Location: "/srv/thin.img", Size: 100 << 20}},
	}}

	survival := healthapi.Survival{Drives: 240, Failures: 21, Note: "Weibull fit, shape 1.6"}
	for age := 0.0; age <= 1800; age += 150 {
		s := math.Exp(-math.Pow(age/5000, 1.6))
		survival.Fitted = append(survival.Fitted, healthapi.Point{AgeDays: age, Survival: s})
	}
	survival.Observed = survival.Fitted

	return Answers{
		Status: api.Status{Node: "n1", Volumes: []api.Volume{tank, thin, bad}},
		Health: healthapi.Report{Mode: policy.Auto, HorizonDays: 60, Survival: survival, Members: []healthapi.MemberReport{
			{
				Volume: odd, Name: "d1", State: "active", Model: odd, AgeDays: 150, RemainingDays: new(20.0),
				Risk: new(0.75), Alarm: true, Action: policy.NoSpare, Reasons: []string{odd},
			},
			{Volume: "tank", Name: "d0", State: "active", AgeDays: 900, Action: policy.None},
		}},
		Cluster: api.Cluster{Node: "n1", Leader: "n1", Quorum: true, Nodes: []api.ClusterNode{
			{Name: "n1", Address: "192.0.2.1:7000", Voter: true, Up: true, Volumes: []string{"tank", odd}},
			{Name: "n2", Address: "192.0.2.2:7000", Voter: true, Up: true, Volumes: []string{"thin"}},
			{Name: "n3", Address: "192.0.2.3:7000", Voter: true},
		}},
		Events: []api.Event{
			{Seq: 1, Time: at, Node: "n1", Severity: api.Info, Kind: "scrub_started", Volume: "tank", Message: "scrub started"},
			{Seq: 2, Time: at.Add(time.Minute), Node: "n1", Severity: api.Warning, Kind: "member_failed", Volume: odd, Member: "d4", Message: odd},
		},
	}
}
