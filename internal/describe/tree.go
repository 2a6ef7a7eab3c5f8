package describe

import (
	"cmp"
	"strings"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/jobs"
	"github.com/vlsd-storage/vlsd/raid"
)

// A Stack is a run of layers that each wrap only the next, shown as one row of a tree.
type Stack struct {
	Name string
	// State is the member's, or an array's own if that says more. It may be empty.
	State string
	// Layers are types, outermost first.
	Layers   []string
	Size     int64
	Host     string
	Location string
	Notes    []string
	Children []Stack
}

// Where joins the node and the location.
func (s Stack) Where() string {
	if s.Host == "" {
		return s.Location
	}
	return strings.TrimSpace("[" + s.Host + "] " + s.Location)
}

// Tree folds the graph of v, which must have one, into rows.
func Tree(v api.Volume) Stack {
	s := stack(v.Graph)
	s.Name, s.State = cmp.Or(s.Name, v.Name), string(v.State)
	return s
}

func stack(n *api.Node) Stack {
	s := Stack{Name: n.Name, Size: n.Size}
	reason := ""
	if m := n.Member; m != nil {
		s.Name, s.State, s.Notes, reason = m.Name, string(m.State), memberNotes(m), m.Reason
	}
	for {
		s.Layers = append(s.Layers, n.Type)
		s.Host, s.Location = cmp.Or(n.Host, s.Host), cmp.Or(n.Location, s.Location)
		if n.Error != "" && reason == "" {
			reason = n.Error
			s.Notes = append(s.Notes, reason)
		}
		if n.Array != nil || len(n.Children) != 1 {
			break
		}
		n = &n.Children[0]
	}
	if a := n.Array; a != nil && a.State != api.Healthy && s.State == string(api.MemberActive) {
		s.State = string(a.State)
	}
	for i := range n.Children {
		s.Children = append(s.Children, stack(&n.Children[i]))
	}
	return s
}

func memberNotes(m *api.Member) []string {
	var notes []string
	if m.Reason != "" {
		notes = append(notes, m.Reason)
	}
	if m.Replaces != "" {
		notes = append(notes, "replaces "+m.Replaces)
	}
	if m.Slow {
		notes = append(notes, "slow")
	}
	return append(notes, Errors(m.Counters)...)
}

// A Gauge is a part of a whole: space in use, or work done.
type Gauge struct {
	Label       string
	Part, Whole int64
}

// Percent is the part, rounded down.
func (g Gauge) Percent() int { return Percent(g.Part, g.Whole) }

func (g Gauge) String() string { return Share(g.Part, g.Whole) }

// Gauges lists the space that v uses and the work that runs on it.
func Gauges(v api.Volume) []Gauge {
	var out []Gauge
	outermost := true
	for n := range v.Graph.All() {
		if n.Thin != nil {
			label := "thin"
			if !outermost {
				label += " " + n.Name
			}
			out = append(out, Gauge{label, n.Thin.Used, n.Thin.Capacity})
		} else if n.Array != nil && outermost {
			out = append(out, Gauge{"used", n.Array.Used, n.Size})
		}
		outermost = outermost && n.Thin == nil && n.Array == nil
	}
	w := Work(v)
	if w.Rebuild != nil {
		out = append(out, Gauge{"rebuild", w.Rebuild.Done, w.Rebuild.Total})
	}
	if w.Scrub != nil {
		out = append(out, Gauge{"scrub", w.Scrub.Done, w.Scrub.Total})
	}
	return out
}

// Jobs is the background work of all the arrays in a volume. A nil field means none.
type Jobs struct {
	Rebuild, Scrub *api.Progress
	LastScrub      *api.ScrubReport
}

// Work sums the jobs of v's arrays.
func Work(v api.Volume) Jobs {
	var sum jobs.Sum
	for _, a := range Arrays(v.Graph) {
		sum.Add((*raid.Progress)(a.Rebuild), (*raid.Progress)(a.Scrub), (*raid.ScrubReport)(a.LastScrub))
	}
	return Jobs{(*api.Progress)(sum.Rebuild), (*api.Progress)(sum.Scrub), (*api.ScrubReport)(sum.LastScrub)}
}

// Arrays lists the arrays at or beneath n, but not those within a member that is out of service.
func Arrays(n *api.Node) []*api.Array {
	if n == nil || (n.Member != nil && (lost(*n.Member) || n.Member.State == api.MemberRetired)) {
		return nil
	}
	var out []*api.Array
	if n.Array != nil {
		out = append(out, n.Array)
	}
	for i := range n.Children {
		out = append(out, Arrays(&n.Children[i])...)
	}
	return out
}

func lost(m api.Member) bool {
	return m.State == api.MemberFailed || m.State == api.MemberMissing || m.State == api.MemberStale
}
