// Package config reads vlsd's YAML into a spec: validated, with absolute paths,
// with shorthands and `each` expanded, and with a name on every member. A spec
// is stored and sent as JSON, so its field names are kept for good.
package config

import (
	"iter"
	"net/url"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// Type is the kind of a graph node.
type Type string

// The types of graph node: leaves, then wrappers, then arrays.
const (
	TypeFile     Type = "file"
	TypeMemory   Type = "memory"
	TypeNBD      Type = "nbd"
	TypeWeb      Type = "web"
	TypeVariable Type = "variable"
	TypeChecksum Type = "checksum"
	TypeRetry    Type = "retry"
	TypeFault    Type = "fault"
	TypeJBOD     Type = "jbod"
	TypeRAID0    Type = "raid0"
	TypeRAID1    Type = "raid1"
	TypeRAID4    Type = "raid4"
	TypeRAID5    Type = "raid5"
	TypeRAID6    Type = "raid6"
	TypeVote     Type = "vote"
	TypeDRNet    Type = "drnet"
)

var (
	leafTypes    = []Type{TypeFile, TypeMemory, TypeNBD, TypeWeb}
	wrapperTypes = []Type{TypeVariable, TypeChecksum, TypeRetry, TypeFault}
	checkedTypes = []Type{TypeRAID1, TypeRAID4, TypeRAID5, TypeRAID6, TypeDRNet} // get checksums by default
	safeTypes    = append([]Type{TypeVote}, checkedTypes...)
	arrayTypes   = append([]Type{TypeJBOD, TypeRAID0}, safeTypes...)
)

// Types lists every type.
func Types() []Type { return slices.Concat(leafTypes, wrapperTypes, arrayTypes) }

// IsLeaf reports whether nodes of this type have nothing beneath them.
func (t Type) IsLeaf() bool { return slices.Contains(leafTypes, t) }

// IsWrapper reports whether nodes of this type have a Disk.
func (t Type) IsWrapper() bool { return slices.Contains(wrapperTypes, t) }

// IsArray reports whether nodes of this type have Members.
func (t Type) IsArray() bool { return slices.Contains(arrayTypes, t) }

// IsRedundant reports whether this is an array that survives the loss of a member.
func (t Type) IsRedundant() bool { return slices.Contains(safeTypes, t) }

// IsTransparent reports whether this is a wrapper that stores nothing of its own.
func (t Type) IsTransparent() bool { return t == TypeRetry || t == TypeFault }

// A File is one YAML file.
type File struct {
	Volumes []*Volume           `json:"volumes"`
	Health  *healthapi.Settings `json:"health,omitempty"` // nil if the file has no health block
}

// A Volume is one NBD export and the graph that serves it.
type Volume struct {
	Name     string   `json:"name"`
	ReadOnly bool     `json:"read_only,omitempty"`
	Allow    []string `json:"allow,omitempty"` // TLS identities; empty means anyone
	Root     *Node    `json:"root"`
}

// A Node is one layer of a graph. A stack is a run of wrappers and the leaf or
// array that ends it. The top of every stack has a name, and so has every array
// and every layer that names a cluster node; names are unique in the volume.
// JSON names are the YAML keys, and a zero field means the key's default.
type Node struct {
	Type Type   `json:"type"`
	Name string `json:"name,omitempty"`
	Node string `json:"node,omitempty"` // the cluster node that opens this subtree

	Path   string `json:"path,omitempty"`
	URI    string `json:"uri,omitempty"`
	Size   int64  `json:"size,omitempty"` // at creation; growing a volume does not change it
	Direct bool   `json:"direct,omitempty"`
	Serial string `json:"serial,omitempty"`
	TLS    *TLS   `json:"tls,omitempty"`

	Algorithm  string    `json:"algorithm,omitempty"`
	Attributes *Node     `json:"attributes,omitempty"`
	Verify     bool      `json:"verify,omitempty"`
	Retries    *int      `json:"retries,omitempty"`
	Backoff    *Duration `json:"backoff,omitempty"`
	Fault      *Fault    `json:"fault,omitempty"`
	Disk       *Node     `json:"disk,omitempty"`

	Chunk       int64     `json:"chunk,omitempty"`
	Timeout     Duration  `json:"timeout,omitempty"`
	By          string    `json:"by,omitempty"`
	Parity      string    `json:"parity,omitempty"`
	Reconstruct string    `json:"reconstruct,omitempty"`
	ScrubEvery  *Duration `json:"scrub_every,omitempty"`  // zero means never
	RebuildRate int64     `json:"rebuild_rate,omitempty"` // bytes a second; -1 is unlimited
	SpareDelay  *Duration `json:"spare_delay,omitempty"`

	// Each holds the layers, without disks, that a replacement member will get.
	// Members and Spares already have them.
	Each    []*Node `json:"each,omitempty"`
	Members []*Node `json:"members,omitempty"`
	Spares  []*Node `json:"spares,omitempty"`
	// Added holds members that `replace --with` brought in and the YAML lacks.
	Added []*Node `json:"added,omitempty"`
}

// TLS names a client's PEM files.
type TLS struct {
	CA   string `json:"ca,omitempty"`
	Cert string `json:"cert,omitempty"`
	Key  string `json:"key,omitempty"`
}

// All lists an array's members, spares and added members.
func (n *Node) All() []*Node { return slices.Concat(n.Members, n.Spares, n.Added) }

// Children lists the nodes directly beneath n.
func (n *Node) Children() []*Node {
	var c []*Node
	if n.Disk != nil {
		c = append(c, n.Disk)
	}
	if n.Attributes != nil {
		c = append(c, n.Attributes)
	}
	return append(c, n.All()...)
}

// Walk yields n and every node beneath it, parents first.
func (n *Node) Walk() iter.Seq[*Node] {
	return func(yield func(*Node) bool) { n.walk(yield) }
}

func (n *Node) walk(yield func(*Node) bool) bool {
	if !yield(n) {
		return false
	}
	for _, c := range n.Children() {
		if !c.walk(yield) {
			return false
		}
	}
	return true
}

// Stack yields n and the layers beneath it, down to a leaf or an array.
func (n *Node) Stack() iter.Seq[*Node] {
	return func(yield func(*Node) bool) {
		for l := n; l != nil && yield(l); l = l.Disk {
		}
	}
}

// Bottom is the leaf or array that ends n's stack.
func (n *Node) Bottom() *Node {
	for n.Disk != nil {
		n = n.Disk
	}
	return n
}

// Has reports whether f holds for n or any node beneath it.
func (n *Node) Has(f func(*Node) bool) bool {
	return !n.walk(func(c *Node) bool { return !f(c) })
}

// Place is a leaf's path, or its URI without any password, for people to read.
func (n *Node) Place() string {
	if n.URI == "" {
		return n.Path
	}
	if !strings.Contains(n.URI, "@") {
		return n.URI
	}
	u, err := url.Parse(n.URI)
	if err != nil {
		return "(a malformed URI)"
	}
	return u.Redacted()
}

// IsReadOnly reports whether n is a web resource, which takes no writes.
func (n *Node) IsReadOnly() bool {
	path, _, _ := strings.Cut(n.URI, "?")
	return n.Type == TypeWeb && !strings.HasSuffix(path, "/")
}

// IsDevice reports whether n's path is one that only a device can have.
func (n *Node) IsDevice() bool {
	return strings.HasPrefix(n.Path, "/dev/") && !strings.HasPrefix(n.Path, "/dev/shm/")
}

// Clone returns a copy of the tree. Settings behind pointers are shared, and
// must be replaced rather than changed.
func (n *Node) Clone() *Node {
	if n == nil {
		return nil
	}
	c := *n
	c.Disk, c.Attributes = n.Disk.Clone(), n.Attributes.Clone()
	for _, list := range []*[]*Node{&c.Each, &c.Members, &c.Spares, &c.Added} {
		*list = slices.Clone(*list)
		for i, m := range *list {
			(*list)[i] = m.Clone()
		}
	}
	return &c
}

// Clone returns a copy, as Node.Clone does.
func (v *Volume) Clone() *Volume {
	return &Volume{Name: v.Name, ReadOnly: v.ReadOnly, Allow: slices.Clone(v.Allow), Root: v.Root.Clone()}
}

// A Leaf is a leaf node and where it stands.
type Leaf struct {
	Member string // the name of the nearest named layer at or above it
	Host   string // the cluster node that opens it; "" is the volume's owner
	Node   *Node
}

// Leaves lists the volume's leaves in order.
func (v *Volume) Leaves() []Leaf { return v.Root.Leaves() }

// Leaves lists the leaves at or beneath n in order.
func (n *Node) Leaves() []Leaf { return n.leaves(nil, Leaf{}) }

func (n *Node) leaves(out []Leaf, at Leaf) []Leaf {
	if n.Name != "" {
		at.Member = n.Name
	}
	if n.Node != "" {
		at.Host = n.Node
	}
	if n.Type.IsLeaf() {
		at.Node = n
		return append(out, at)
	}
	for _, c := range n.Children() {
		out = c.leaves(out, at)
	}
	return out
}

// Nodes lists the cluster nodes that the volume names, sorted.
func (v *Volume) Nodes() []string {
	var nodes []string
	for n := range v.Root.Walk() {
		if n.Node != "" {
			nodes = append(nodes, n.Node)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// Pin returns a copy in which every stack that names no cluster node, and has
// no descendant that does, is on node. The volume may then change owner.
func (v *Volume) Pin(node string) *Volume {
	c := v.Clone()
	var pin func(n *Node, top bool)
	pin = func(n *Node, top bool) {
		switch {
		case n.Node != "":
		case !n.Has(func(d *Node) bool { return d.Node != "" }):
			n.Node = node
			if !top && n.Name == "" {
				n.Name = namesOf(c.Root).claim(string(n.Type) + "@" + node)
			}
		default:
			for _, child := range n.Children() {
				pin(child, child != n.Disk)
			}
		}
	}
	if node != "" {
		pin(c.Root, true)
	}
	return c
}

// Find returns the array that has a member or spare of this name, and that
// member. Any name in the member's stack will do. The array is nil for a stack
// that is in none, and both are nil if nothing has the name.
func (n *Node) Find(name string) (array, top *Node) {
	for l := range n.Stack() {
		if l.Name == name {
			return nil, n
		}
		if l.Attributes != nil {
			if array, top = l.Attributes.Find(name); top != nil {
				return array, top
			}
		}
		for _, m := range l.All() {
			if array, top = m.Find(name); top == m {
				return l, m
			} else if top != nil {
				return array, top
			}
		}
	}
	return nil, nil
}
