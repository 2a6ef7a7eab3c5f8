package api

import (
	"iter"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

// StatusRequest asks for one volume, or for all if Volume is empty.
type StatusRequest struct {
	Volume string `json:"volume,omitempty"`
}

// Status is the output of `vlsdctl status --json`.
type Status struct {
	Volumes []Volume `json:"volumes"`
	// Node answered the call.
	Node string `json:"node,omitempty"`
	// Warnings concern the daemon as a whole, such as a lost quorum.
	Warnings []string `json:"warnings,omitempty"`
}

// State is the condition of a volume or an array.
type State string

// The states of a volume, from best to worst.
const (
	Healthy    State = "healthy"
	Rebuilding State = "rebuilding"
	Degraded   State = "degraded"
	Down       State = "failed"
)

// States lists every State, from best to worst.
var States = []State{Healthy, Rebuilding, Degraded, Down}

// MemberState is the condition of a member of an array.
type MemberState string

// The states of a member.
const (
	MemberActive     MemberState = "active"
	MemberSpare      MemberState = "spare"
	MemberRebuilding MemberState = "rebuilding"
	MemberFailed     MemberState = "failed"
	MemberMissing    MemberState = "missing"
	MemberStale      MemberState = "stale"
	MemberRetired    MemberState = "retired"
)

// MemberStates lists every MemberState.
var MemberStates = []MemberState{
	MemberActive, MemberSpare, MemberRebuilding, MemberFailed, MemberMissing, MemberStale, MemberRetired,
}

// A Volume is one NBD export.
type Volume struct {
	Name  string `json:"name"`
	Size  int64  `json:"size"`
	State State  `json:"state"`
	Owner string `json:"owner"`
	// Members lists the members of every array in Graph, or its top layer if it has no array.
	Members []Member `json:"members"`
	// Reason says why the volume is not healthy, where its members do not.
	Reason   string `json:"reason,omitempty"`
	ReadOnly bool   `json:"read_only,omitempty"`
	// Redundancy is how many further disk losses are always survived, through
	// every level of nesting, or -1 if the present ones are not.
	Redundancy int `json:"redundancy"`
	// Clients counts open NBD connections.
	Clients int `json:"clients"`
	IO      *IO `json:"io,omitempty"`
	// Graph is nil if the volume could not be opened.
	Graph *Node `json:"graph,omitempty"`
}

// A Node is one layer in a volume's graph.
type Node struct {
	// Type is the YAML type.
	Type string `json:"type"`
	Name string `json:"name,omitempty"`
	// Location is a leaf's path or URI.
	Location string `json:"location,omitempty"`
	// Host is the cluster node that opens this subtree, if the YAML names one.
	Host string `json:"node,omitempty"`
	Size int64  `json:"size,omitempty"`
	// Error says why the layer could not be opened.
	Error string `json:"error,omitempty"`
	// Member is set on the outermost layer of an array's member.
	Member *Member `json:"member,omitempty"`
	Array  *Array  `json:"array,omitempty"`
	Thin   *Thin   `json:"thin,omitempty"`
	// Children are an array's members and spares, or the disks that a layer wraps.
	Children []Node `json:"children,omitempty"`
}

// A Member is a disk as its array sees it.
type Member struct {
	// Name is unique in the volume, and is what commands take as MEMBER.
	Name     string        `json:"name"`
	State    MemberState   `json:"state"`
	Counters disk.Counters `json:"counters"`
	// ID follows the disk, whatever its name or slot.
	ID string `json:"id,omitempty"`
	// Slot is -1 for a member that has none.
	Slot   int    `json:"slot"`
	Reason string `json:"reason,omitempty"`
	// Replaces names the member that is being copied onto this one.
	Replaces string `json:"replaces,omitempty"`
	// Slow means that reads go around it.
	Slow bool `json:"slow,omitempty"`
	// Critical means that losing it now would lose data.
	Critical bool `json:"critical,omitempty"`
}

// Array is the state of a layer that has members.
type Array struct {
	ID    string `json:"id"`
	State State  `json:"state"`
	// Redundancy is how many further member losses are always survived, or -1
	// if the present ones are not.
	Redundancy int `json:"redundancy"`
	// Used is the allocated part of the array, in bytes.
	Used int64 `json:"used"`
	// Rebuild covers a rebuild, a catch-up and a replacement.
	Rebuild   *Progress    `json:"rebuild,omitempty"`
	Scrub     *Progress    `json:"scrub,omitempty"`
	LastScrub *ScrubReport `json:"last_scrub,omitempty"`
}

// Progress measures running work, in bytes.
type Progress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// A ScrubReport sums up a finished scrub. Checked is in bytes, the rest in 4 KiB blocks.
type ScrubReport struct {
	Finished time.Time `json:"finished"`
	Checked  int64     `json:"checked"`
	Found    int64     `json:"found"`
	Mended   int64     `json:"mended"`
	// Guessed blocks had their parity rewritten with the culprit unknown.
	Guessed int64 `json:"guessed"`
	Lost    int64 `json:"lost"`
}

// Thin is how much of its backing disk a variable layer takes, in bytes.
type Thin struct {
	Used     int64 `json:"used"`
	Capacity int64 `json:"capacity"`
}

// IO counts a volume's calls since it was opened.
type IO struct {
	Read  OpCount `json:"read"`
	Write OpCount `json:"write"`
	Flush OpCount `json:"flush"`
	Zero  OpCount `json:"zero"`
}

// An OpCount sums the calls of one kind.
type OpCount struct {
	Calls   uint64  `json:"calls"`
	Errors  uint64  `json:"errors"`
	Bytes   uint64  `json:"bytes"`
	Seconds float64 `json:"seconds"`
}

// All yields n and every node beneath it, parents first. A nil n has none.
func (n *Node) All() iter.Seq[*Node] {
	return func(yield func(*Node) bool) {
		if n != nil {
			n.walk(yield)
		}
	}
}

func (n *Node) walk(yield func(*Node) bool) bool {
	if !yield(n) {
		return false
	}
	for i := range n.Children {
		if !n.Children[i].walk(yield) {
			return false
		}
	}
	return true
}

// Members lists the members of every array in the tree. It is never nil.
func (n *Node) Members() []Member {
	members := []Member{}
	for c := range n.All() {
		if c.Member != nil {
			members = append(members, *c.Member)
		}
	}
	return members
}
