// Package view turns what the graph reports into the control API's terms.
package view

import (
	"slices"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

// Volume leaves Owner, Clients and IO for the caller.
func Volume(s graph.Status) api.Volume {
	root := node(s.Graph, true)
	v := api.Volume{
		Name: s.Name, Size: s.Size, State: api.State(s.State), ReadOnly: s.ReadOnly,
		Redundancy: -1, Reason: s.Graph.Error, Graph: &root, Members: make([]api.Member, len(s.Members)),
	}
	if v.State != api.Down {
		v.Redundancy = max(lossesToKill(&root)-1, 0)
	}
	critical := map[string]bool{}
	for n := range root.All() {
		if n.Member != nil {
			critical[n.Member.Name] = n.Member.Critical
		}
	}
	for i, m := range s.Members {
		v.Members[i] = member(m.MemberStatus, critical[m.Name])
	}
	return v
}

// node converts a subtree. It is vital if the volume would not survive its loss.
func node(n *graph.Node, vital bool) api.Node {
	out := api.Node{Type: string(n.Type), Name: n.Name, Location: n.Path, Host: n.Node, Size: n.Size, Error: n.Error}
	if n.Member != nil {
		// Of a nested array, it is the disks that are critical.
		out.Member = new(member(*n.Member, vital && !holdsArray(n)))
	}
	if u := n.Usage; u != nil {
		out.Thin = &api.Thin{Used: u.Capacity - u.Free, Capacity: u.Capacity}
	}
	if a := n.Array; a != nil {
		out.Array = &api.Array{
			ID: a.ID, State: api.State(a.State), Redundancy: a.Redundancy, Used: a.Used,
			Rebuild: (*api.Progress)(a.Rebuild), Scrub: (*api.Progress)(a.Scrub), LastScrub: (*api.ScrubReport)(a.LastScrub),
		}
	}
	for _, c := range n.Children {
		needed := n.Array == nil || slices.Contains(n.Array.Critical, c.Name)
		out.Children = append(out.Children, node(c, vital && needed))
	}
	if n.Array != nil {
		for _, m := range n.Array.Members {
			if !slices.ContainsFunc(n.Children, func(c *graph.Node) bool { return c.Name == m.Name }) {
				// The labels know of it, but the YAML does not.
				out.Children = append(out.Children, api.Node{Type: "unknown", Name: m.Name, Member: new(member(m, false))})
			}
		}
	}
	return out
}

func holdsArray(n *graph.Node) bool {
	return n.Type.IsArray() || slices.ContainsFunc(n.Children, holdsArray)
}

func member(m raid.MemberStatus, critical bool) api.Member {
	return api.Member{
		Name: m.Name, State: api.MemberState(m.State), Counters: m.Counters, ID: m.ID, Slot: m.Slot,
		Reason: m.Reason, Replaces: m.Replaces, Slow: m.Slow, Critical: critical,
	}
}

// lossesToKill is the fewest further leaves whose loss could take n with them.
func lossesToKill(n *api.Node) int {
	var costs []int
	for i := range n.Children {
		if c := &n.Children[i]; n.Array == nil || (c.Member != nil && c.Member.State == api.MemberActive) {
			costs = append(costs, lossesToKill(c))
		}
	}
	slices.Sort(costs)
	if n.Array == nil {
		return append(costs, 1)[0] // a wrapper needs all of its disks, and a leaf is one
	}
	sum := 0
	for _, c := range costs[:min(n.Array.Redundancy+1, len(costs))] {
		sum += c
	}
	return sum
}
