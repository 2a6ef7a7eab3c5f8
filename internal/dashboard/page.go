package dashboard

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/version"
)

// The page stays small for a large fleet. Each list has the worst first.
const (
	maxProblems = 20
	maxVolumes  = 40
	maxDrives   = 30
	maxEvents   = 20
)

// page is what the template shows.
type page struct {
	Node, Version string
	Now           time.Time
	// Verdict is the state of the whole, in a few words.
	Verdict  badge
	Problems list[describe.Problem]
	Volumes  list[volumeCard]
	Health   healthapi.Report
	Drives   list[drive]
	Survival *survivalChart
	Cluster  api.Cluster
	Events   []api.Event
}

// A list is the first of some items, and a count of the rest.
type list[T any] struct {
	Items []T
	More  int
}

func first[T any](items []T, n int) list[T] {
	n = min(n, len(items))
	return list[T]{items[:n], len(items) - n}
}

type volumeCard struct {
	api.Volume
	Survives  string
	Gauges    []describe.Gauge
	LastScrub string
	Traffic   []flow
	Tree      *describe.Stack
}

type drive struct {
	healthapi.MemberReport
	Life, RiskText string
}

// gather shows each part that answers, and a problem for each that does not.
func (s *server) gather(ctx context.Context) page {
	p := page{Version: version.String(), Now: time.Now()}
	var problems []describe.Problem
	note := func(severity api.Severity, what string, err error) {
		if err != nil {
			problems = append(problems, describe.Problem{Severity: severity, What: "cannot show " + what + ": " + err.Error(), Next: api.AsError(err).Hint})
		}
	}
	status, err := s.reader.Status(ctx, api.StatusRequest{})
	note(api.Critical, "the volumes", err)
	p.Cluster, err = s.reader.ClusterStatus(ctx)
	note(api.Warning, "the cluster", err)
	p.Health, err = s.reader.Health(ctx)
	note(api.Warning, "drive health", err)
	events, err := s.reader.Events(ctx, api.EventsRequest{Last: maxEvents})
	note(api.Warning, "events", err)

	p.Node = status.Node
	p.Events = slices.Clone(events.Events)
	slices.Reverse(p.Events)
	p.Volumes = s.cards(status.Volumes, p.Now)
	p.Drives = drives(p.Health.Members)
	p.Survival = chartSurvival(p.Health.Survival)

	problems = append(problems, nodeProblems(p.Cluster, status.Warnings)...)
	for _, v := range status.Volumes {
		problems = append(problems, describe.Problems(v)...)
	}
	problems = append(problems, driveProblems(p.Health.Members)...)
	slices.SortStableFunc(problems, func(a, b describe.Problem) int {
		return cmp.Compare(a.Severity, b.Severity) // "critical" sorts before "warning"
	})
	p.Problems = first(problems, maxProblems)
	p.Verdict = badge{good, "All is well"}
	if len(problems) > 0 {
		p.Verdict = badge{badgeFor(problems[0].Severity).Tone, describe.Count(len(problems), "problem")}
	}
	return p
}

func (s *server) cards(volumes []api.Volume, now time.Time) list[volumeCard] {
	volumes = slices.Clone(volumes)
	slices.SortFunc(volumes, func(a, b api.Volume) int {
		return cmp.Or(slices.Index(api.States, b.State)-slices.Index(api.States, a.State), cmp.Compare(a.Name, b.Name))
	})
	shown := first(volumes, maxVolumes)
	flows := s.traffic.observe(shown.Items, now)
	out := list[volumeCard]{More: shown.More}
	for _, v := range shown.Items {
		card := volumeCard{Volume: v, Survives: describe.Redundancy(v), Gauges: describe.Gauges(v), Traffic: flows[v.Name]}
		if r := describe.Work(v).LastScrub; r != nil {
			card.LastScrub = when(r.Finished) + ": " + describe.Scrub(*r)
		}
		if v.Graph != nil {
			card.Tree = new(describe.Tree(v))
		}
		out.Items = append(out.Items, card)
	}
	return out
}

func drives(members []healthapi.MemberReport) list[drive] {
	shown := first(members, maxDrives)
	out := list[drive]{More: shown.More}
	for _, m := range shown.Items {
		d := drive{MemberReport: m}
		if m.RemainingDays != nil {
			d.Life = days(*m.RemainingDays)
		}
		if m.Risk != nil {
			d.RiskText = fmt.Sprintf("%.2f", *m.Risk)
			if m.Alarm {
				d.RiskText += " (alarm)"
			}
		}
		out.Items = append(out.Items, d)
	}
	return out
}

func nodeProblems(c api.Cluster, warnings []string) []describe.Problem {
	var out []describe.Problem
	if len(c.Nodes) > 0 && !c.Standalone && !c.Quorum {
		out = append(out, describe.Problem{Severity: api.Critical, What: "this node has no quorum", Next: "bring back more than half of the voters"})
	}
	for _, w := range warnings {
		out = append(out, describe.Problem{Severity: api.Warning, What: w})
	}
	for _, n := range c.Nodes {
		if !n.Up {
			out = append(out, describe.Problem{
				Severity: api.Warning, What: "node " + n.Name + " is out of reach",
				Next: "start it again, or if it is gone for good run " + describe.Command("cluster", "remove", n.Name),
			})
		}
	}
	return out
}

func driveProblems(members []healthapi.MemberReport) []describe.Problem {
	var out []describe.Problem
	for _, m := range members {
		p := describe.Problem{
			Severity: api.Warning,
			What:     describe.Subject(m.Volume, m.Name) + " is likely to fail: " + strings.Join(m.Reasons, "; "),
		}
		switch m.Action {
		case policy.Advised, policy.NoSpare:
			p.Next = "run " + describe.Command("replace", m.Volume, m.Name, "--with", "DISK")
		case policy.Wait:
			p.Next = "vlsd will copy it to a spare when its turn comes"
		case policy.Replace, policy.Replacing:
			p.Next = "vlsd is copying it to a spare; remove it once it is retired"
		default:
			continue
		}
		out = append(out, p)
	}
	return out
}
