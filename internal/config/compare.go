package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// ChangeKind says what applying a spec over a stored one would do.
type ChangeKind string

// The kinds of change.
const (
	Unchanged   ChangeKind = "unchanged"
	Safe        ChangeKind = "safe"
	Destructive ChangeKind = "destructive"
)

// A Change is the difference between a stored spec and a new one.
type Change struct {
	Kind ChangeKind `json:"kind"`
	// Notes has a line for each difference, or for each reason to refuse.
	Notes []string `json:"notes,omitempty"`
	// Reopen is set if a safe change needs the graph closed and opened.
	Reopen bool `json:"reopen,omitempty"`
	// Merged is the spec to store: the new one, with the members that were added
	// at run time and the sizes at creation. It is nil for a destructive change.
	Merged *Volume `json:"merged,omitempty"`
	// Spares names the spares in Merged that are new.
	Spares []string `json:"spares,omitempty"`
}

// Compare judges the change from old to next, without I/O. Paths may change
// safely, since opening never formats: whether they still lead to the same data
// is checked when the change is made.
func Compare(old, next *Volume) Change {
	c := comparison{Change: Change{Merged: next.Clone()}}
	c.used = namesOf(c.Merged.Root)
	if old.ReadOnly != next.ReadOnly {
		c.note("read_only becomes %v", next.ReadOnly)
	}
	if !slices.Equal(old.Allow, next.Allow) {
		c.note("the allowed identities change")
	}
	c.stack(old.Root, c.Merged.Root, false)
	if len(c.refusals) == 0 {
		if err := c.Merged.Validate(); err != nil {
			c.refuse("%v", err)
		}
	}
	switch {
	case len(c.refusals) > 0:
		return Change{Kind: Destructive, Notes: c.refusals}
	case sameJSON(old, c.Merged):
		c.Kind = Unchanged
	default:
		c.Kind = Safe
		c.Reopen = !sameJSON(old.Root, withoutSpares(c.Merged.Root, c.Spares)) ||
			old.ReadOnly != next.ReadOnly && stored(next.Root)[0].Type == TypeFile // it is opened read-only
		if len(c.Notes) == 0 {
			c.note("the order of the members or layers changes")
		}
	}
	return c.Change
}

func sameJSON[T Node | Volume](a, b *T) bool {
	x, _ := json.Marshal(a)
	y, _ := json.Marshal(b)
	return bytes.Equal(x, y)
}

func withoutSpares(root *Node, spares []string) *Node {
	root = root.Clone()
	for n := range root.Walk() {
		n.Spares = slices.DeleteFunc(n.Spares, func(s *Node) bool { return slices.Contains(spares, s.Name) })
	}
	return root
}

type comparison struct {
	Change
	refusals []string
	used     names
}

func (c *comparison) note(format string, args ...any) {
	c.Notes = append(c.Notes, fmt.Sprintf(format, args...))
}

func (c *comparison) refuse(format string, args ...any) {
	c.refusals = append(c.refusals, fmt.Sprintf(format, args...))
}

// stored lists the layers of a stack that decide what its bytes mean.
func stored(top *Node) []*Node {
	return slices.DeleteFunc(slices.Collect(top.Stack()), func(l *Node) bool { return l.Type.IsTransparent() })
}

// format describes what a stack stores. Files and NBD exports hold the same
// bytes, so a member may move from one to the other.
func format(top *Node) string {
	var parts []string
	for _, l := range stored(top) {
		s := string(l.Type)
		switch {
		case l.Type == TypeFile || l.Type == TypeNBD:
			s = "a plain disk"
		case l.Type == TypeChecksum:
			s = "a " + cmp.Or(l.Algorithm, algorithms[0]) + " checksum"
			if l.Attributes != nil {
				s += " with separate attributes"
			}
		case l.Type.IsArray():
			s = fmt.Sprintf("a %s of %d members in chunks of %s", s, len(l.Members), FormatSize(cmp.Or(l.Chunk, defaultChunk)))
			if l.Type == TypeDRNet {
				s += " with " + cmp.Or(l.Parity, placements[0]) + " parity"
			}
		default:
			s = "a " + s + " disk"
		}
		parts = append(parts, s)
	}
	return strings.Join(parts, " on ")
}

// settings is a stack's tunables, as text to compare.
func settings(top *Node) []byte {
	var layers []Node
	for l := range top.Stack() {
		own := *l
		own.Name, own.Node, own.Path, own.URI, own.Size = "", "", "", "", 0
		own.Disk, own.Attributes, own.Members, own.Spares, own.Added = nil, nil, nil, nil, nil
		layers = append(layers, own)
	}
	text, _ := json.Marshal(layers)
	return text
}

// places identifies a stack by its leaves, whatever their order.
func places(top *Node) string {
	var ids []string
	for _, l := range top.Leaves() {
		ids = append(ids, spelledAs(l))
	}
	slices.Sort(ids)
	return strings.Join(ids, "")
}

func host(top *Node) (node string) {
	for l := range top.Stack() {
		node = cmp.Or(l.Node, node)
	}
	return node
}

// stack compares two stacks, and completes next from old. labelled says that an
// array above will know whether it is the same disk.
func (c *comparison) stack(old, next *Node, labelled bool) {
	if was, now := format(old), format(next); was != now {
		c.refuse("%s holds %s, and cannot become %s", next.Name, was, now)
		return
	}
	if old.Name != next.Name {
		c.note("%s is renamed %s", old.Name, next.Name)
	}
	if !bytes.Equal(settings(old), settings(next)) {
		c.note("%s: its settings change", next.Name)
	}
	from, to := old.Bottom(), next.Bottom()
	if was, now := host(old), host(next); was != now || from.Path != to.Path || from.URI != to.URI {
		if !labelled && to.Type.IsLeaf() && (spelledAs(Leaf{Node: from}) != spelledAs(Leaf{Node: to}) && (from.URI != "" || to.URI != "") || was != now && was != "" && now != "") {
			c.refuse("%s has no label to show that %s holds the same data; if it does, delete the volume and apply again", next.Name, where(to, now))
		}
		c.note("%s moves from %s to %s", next.Name, where(from, was), where(to, now))
	}
	was := stored(old)
	for i, l := range stored(next) {
		c.size(next.Name, was[i], l, labelled)
		if l.Attributes != nil {
			c.stack(was[i].Attributes, l.Attributes, labelled)
		}
	}
	if to.Type.IsArray() {
		c.array(from, to)
	}
}

func where(n *Node, host string) string {
	place := cmp.Or(n.Place(), string(n.Type))
	if host != "" {
		place += " on " + host
	}
	return place
}

// size keeps the size at creation, so that both the original YAML and one
// brought up to date apply after a grow.
func (c *comparison) size(name string, old, next *Node, labelled bool) {
	switch {
	case old.Size == 0 || next.Size == 0 || old.Size == next.Size:
	case labelled && old.Place() != next.Place():
	case next.Size < old.Size:
		c.refuse("%s cannot shrink from %s to %s", name, FormatSize(old.Size), FormatSize(next.Size))
	default:
		c.note("%s: a size applies only at creation; `vlsdctl grow` makes a volume larger", name)
		next.Size = old.Size
	}
}

// array pairs each listed disk with the old one that it is: by its place, and
// for members also by name, and then in order.
func (c *comparison) array(old, next *Node) {
	left := old.All()
	pairs := map[*Node]*Node{}
	pair := func(list []*Node, same func(old, next *Node) bool) {
		for _, m := range list {
			if i := slices.IndexFunc(left, func(o *Node) bool { return same(o, m) }); i >= 0 && pairs[m] == nil {
				pairs[m] = left[i]
				left = slices.Delete(left, i, i+1)
			}
		}
	}
	at := map[*Node]string{}
	for _, m := range slices.Concat(left, next.All()) {
		at[m] = places(m)
	}
	pair(next.All(), func(o, m *Node) bool { return at[o] == at[m] && (at[m] != "" || o.Name == m.Name) })
	pair(slices.Concat(next.Members, next.Added), func(o, m *Node) bool { return o.Name == m.Name })
	pair(next.Spares, func(o, m *Node) bool { return o.Name == m.Name && m.Bottom().Type.IsArray() })
	pair(next.Members, func(o, m *Node) bool { return slices.Contains(old.Members, o) && format(o) == format(m) })
	pair(next.Members, func(o, _ *Node) bool { return slices.Contains(old.Members, o) })

	for _, m := range next.All() {
		switch {
		case slices.Contains(old.Added, pairs[m]):
			// Its size never came from a file, so any will do.
			was := pairs[m].Clone()
			was.Bottom().Size = 0
			c.stack(was, m, true)
		case pairs[m] != nil:
			c.stack(pairs[m], m, true)
		case slices.Contains(next.Spares, m):
			c.note("spare %s is added to %s", m.Name, next.Name)
			c.Spares = append(c.Spares, m.Name)
		default:
			c.note("%s is listed in %s", m.Name, next.Name)
		}
	}
	for _, o := range left {
		if !slices.Contains(old.Added, o) {
			c.note("%s is no longer listed in %s", o.Name, next.Name)
			continue
		}
		kept := o.Clone()
		c.used.reclaim(kept)
		next.Added = append(next.Added, kept)
	}
}

// reclaim takes every name in a subtree, changing those that are in use.
func (u names) reclaim(top *Node) {
	for n := range top.Walk() {
		if n.Name != "" {
			n.Name = u.claim(n.Name)
		}
	}
}

// WithReplacement returns the spec with d added to the array that holds
// member, and d as that array's member: named, and under its `each` layers.
func (v *Volume) WithReplacement(member string, d *Node) (next *Volume, with *Node, err error) {
	next = v.Clone()
	array, _ := next.Root.Find(member)
	if array == nil {
		return nil, nil, fmt.Errorf("volume %s has no array member %s%s", quote(v.Name), quote(member), Suggest(member, v.Root.MemberNames()))
	}
	if d == nil {
		return nil, nil, fmt.Errorf("no disk was given to replace %s with", quote(member))
	}
	with = withEach(array.Each, d.Clone())
	used := namesOf(next.Root)
	used.reclaim(with)
	fallback := cmp.Or(first(leafNames(with)), member+"-new")
	nameByPosition(with, fallback, true, used)
	array.Added = append(array.Added, with)
	if err := next.Validate(); err != nil {
		return nil, nil, err
	}
	return next, with, nil
}

// MemberNames lists the names of the array members and spares beneath n.
func (n *Node) MemberNames() []string {
	var list []string
	for a := range n.Walk() {
		for _, m := range a.All() {
			list = append(list, m.Name)
		}
	}
	return list
}
