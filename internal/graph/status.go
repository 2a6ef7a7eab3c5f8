package graph

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vlsd-storage/vlsd/disk/variable"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/jobs"
	"github.com/vlsd-storage/vlsd/raid"
)

// Status describes a volume at one moment.
type Status struct {
	Name     string     `json:"name"`
	Size     int64      `json:"size"`
	State    raid.State `json:"state"` // allowing for nested arrays
	ReadOnly bool       `json:"read_only"`
	// Redundancy is that of the top array: 0 if there is none, -1 if the volume has failed.
	Redundancy int `json:"redundancy"`
	// Members lists every member and spare at any depth, or the top stack if there is no array.
	Members []Member `json:"members"`
	Graph   *Node    `json:"graph"`
	// Sum is the work of the arrays that are in service.
	jobs.Sum
}

// A Member is an array's view of one member, and the bottom of its stack.
type Member struct {
	raid.MemberStatus
	Array  string      `json:"array,omitempty"`
	Type   config.Type `json:"type,omitempty"` // empty if only the labels know of it
	Node   string      `json:"node,omitempty"`
	Path   string      `json:"path,omitempty"` // or a URI, without its password
	Serial string      `json:"serial,omitempty"`
}

// A Node is the status of one layer.
type Node struct {
	Type   config.Type `json:"type"`
	Name   string      `json:"name,omitempty"`
	Node   string      `json:"node,omitempty"`
	Path   string      `json:"path,omitempty"`
	Serial string      `json:"serial,omitempty"`
	Size   int64       `json:"size"`
	Error  string      `json:"error,omitempty"` // why it did not open

	Member *raid.MemberStatus `json:"member,omitempty"` // on the top layer of an array's member
	Array  *raid.Status       `json:"array,omitempty"`
	Usage  *variable.Usage    `json:"usage,omitempty"`
	Fault  *config.Fault      `json:"fault,omitempty"`
	// Children are a wrapper's disk and then its attributes, or an array's members.
	Children []*Node `json:"children,omitempty"`
}

// Status never waits for I/O.
func (v *Volume) Status() Status {
	spec := v.spec.Load()
	top := v.describe(v.top())
	v.mu.Lock()
	if v.root == nil {
		top.Size, top.Error = v.size, v.cause.Error()
	}
	open := v.root != nil
	v.mu.Unlock()
	s := summarise(spec, top, open)
	v.visitAll(func(n *config.Node, at place) {
		if d, ok := v.layer(n, at).disk.(interface{ ReadOnly() bool }); ok && !at.stored {
			s.ReadOnly = s.ReadOnly || d.ReadOnly()
		}
	})
	return s
}

// Unopened is the status of a volume that Open refused with err.
func Unopened(spec *config.Volume, err error) Status {
	top := outline(spec.Root)
	if err != nil {
		top.Error = err.Error()
	}
	return summarise(spec, top, false)
}

func newNode(n *config.Node) *Node {
	return &Node{Type: n.Type, Name: n.Name, Node: n.Node, Path: n.Place(), Serial: n.Serial}
}

// outline describes a subtree from its spec alone.
func outline(n *config.Node) *Node {
	s := newNode(n)
	for _, c := range n.Children() {
		s.Children = append(s.Children, outline(c))
	}
	return s
}

func (v *Volume) describe(n *config.Node, at place) *Node {
	s, l := newNode(n), v.layer(n, at)
	if v.isRemote(n) {
		s = outline(n)
	} else {
		for _, c := range n.Children() {
			s.Children = append(s.Children, v.describe(c, at.beneath(n, c)))
		}
	}
	switch d := l.disk.(type) {
	case *remoteDisk:
		if last := d.status.Load(); last != nil {
			*s = *last
		}
	case *variable.Disk:
		s.Usage = new(d.Usage())
	case *raid.Array:
		s.Array = new(d.Status())
		for i := range s.Array.Members {
			m := &s.Array.Members[i]
			if c := s.child(m.Name); c != nil {
				c.Member = m
				if c.Error != "" && (m.State == raid.MemberMissing || m.Reason == "") {
					m.Reason = c.Error
				}
			}
		}
	}
	if l.disk != nil {
		s.Size = l.disk.Size()
	}
	if l.err != nil {
		s.Error = l.err.Error()
	}
	if l.injector != nil {
		s.Fault = new(l.injector.Settings())
	}
	return s
}

func (s *Node) child(name string) *Node {
	if i := slices.IndexFunc(s.Children, func(c *Node) bool { return c.Name == name }); i >= 0 {
		return s.Children[i]
	}
	return nil
}

// bottom is the leaf or array that ends s's stack.
func (s *Node) bottom() *Node {
	for s.Type.IsWrapper() && len(s.Children) > 0 {
		s = s.Children[0]
	}
	return s
}

// inService reports whether an array is using this member, or will.
func (s *Node) inService() bool {
	return s.Member == nil || slices.Contains([]raid.MemberState{raid.MemberActive, raid.MemberRebuilding, raid.MemberSpare}, s.Member.State)
}

// state is that of the top array, or if it is healthy, the worst of those in service beneath it.
func (s *Node) state() raid.State {
	if s.Array != nil && s.Array.State != raid.Healthy {
		return s.Array.State
	}
	order := []raid.State{raid.Healthy, raid.Rebuilding, raid.Degraded, raid.Failed}
	worst := 0
	for _, c := range s.Children {
		if c.inService() {
			worst = max(worst, slices.Index(order, c.state()))
		}
	}
	if s.Type.IsArray() && order[worst] == raid.Failed {
		// This array decides for itself, when it next uses that member.
		return raid.Degraded
	}
	return order[worst]
}

// failure says why state is Failed.
func (s *Node) failure() error {
	if s.Array == nil {
		for _, c := range s.Children {
			if c.state() == raid.Failed {
				return c.failure()
			}
		}
		return errArrayFailed
	}
	var lines []string
	for _, m := range s.Array.Members {
		if m.Slot >= 0 && m.State != raid.MemberActive {
			lines = append(lines, fmt.Sprintf("%s: %s", m.Name, cmp.Or(m.Reason, string(m.State))))
		}
	}
	if lines == nil {
		return fmt.Errorf("%s has failed: %s", s.Name, s.Array.Reason)
	}
	return fmt.Errorf("%w in %s: %s", errArrayFailed, s.Name, brief(lines))
}

func summarise(spec *config.Volume, top *Node, open bool) Status {
	s := Status{Name: spec.Name, Size: top.Size, State: top.state(), ReadOnly: spec.ReadOnly, Graph: top, Members: []Member{}}
	s.collect(top, "", open)
	if a := top.bottom().Array; a != nil {
		s.Redundancy = a.Redundancy
	}
	if !top.bottom().Type.IsArray() {
		m := top.member(raid.MemberStatus{Name: top.Name, Slot: -1, State: raid.MemberActive}, "", "")
		if !open {
			m.State, m.Reason = raid.MemberMissing, top.Error
		}
		s.Members = slices.Insert(s.Members, 0, m)
	}
	if !open {
		s.State, s.Redundancy = raid.Failed, -1
	}
	return s
}

func (s *Node) member(status raid.MemberStatus, array, host string) Member {
	for host = cmp.Or(s.Node, host); s != s.bottom(); host = cmp.Or(s.Node, host) {
		s = s.Children[0]
	}
	return Member{MemberStatus: status, Array: array, Type: s.Type, Node: host, Path: s.Path, Serial: s.Serial}
}

// collect adds the members and the progress of the arrays at or beneath n.
func (s *Status) collect(n *Node, host string, live bool) {
	host = cmp.Or(n.Node, host)
	live = live && n.inService()
	if n.Type.IsArray() {
		for _, c := range n.Children {
			status := raid.MemberStatus{Name: c.Name, Slot: -1, State: raid.MemberMissing, Reason: c.Error}
			s.Members = append(s.Members, c.member(*cmp.Or(c.Member, &status), n.Name, host))
		}
	}
	if a := n.Array; a != nil {
		for _, m := range a.Members {
			if n.child(m.Name) == nil {
				s.Members = append(s.Members, Member{MemberStatus: m, Array: n.Name})
			}
		}
		if live {
			s.Add(a.Rebuild, a.Scrub, a.LastScrub)
		}
	}
	for _, c := range n.Children {
		s.collect(c, host, live)
	}
}
