package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

// An Op is an admin's request, in a form that can be sent to a part.
type Op struct {
	Kind   string             `json:"kind"`
	Name   string             `json:"name,omitempty"` // a member, or for a new spare, its array
	With   *config.Node       `json:"with,omitempty"`
	Force  bool               `json:"force,omitempty"`
	Size   int64              `json:"size,omitempty"`
	Change config.FaultChange `json:"change,omitempty"`
}

const (
	opStatus  = "status"
	opFail    = "fail"
	opReadd   = "readd"
	opWarn    = "smart_warning"
	opReplace = "replace"
	opSpare   = "add_spare"
	opScrub   = "scrub"
	opGrow    = "grow"
	opFault   = "fault"
)

// A Result is the answer to an Op.
type Result struct {
	Graph *Node        `json:"graph,omitempty"`
	Fault config.Fault `json:"fault,omitzero"`
}

// Do runs a request that came from the volume's owner.
func (v *Volume) Do(ctx context.Context, op Op) (r Result, err error) {
	switch op.Kind {
	case opStatus:
	case opFail, opReadd, opWarn:
		err = v.onMember(ctx, op)
	case opReplace:
		err = v.Replace(ctx, op.Name, op.With, op.Force)
	case opSpare:
		err = v.change(func() error { return v.addSpare(ctx, op.Name, op.With, op.Force) })
	case opScrub:
		err = v.Scrub(ctx)
	case opGrow:
		err = v.Grow(ctx, op.Size)
	case opFault:
		r.Fault, err = v.Fault(ctx, op.Name, op.Change)
	default:
		err = invalidf("unknown request %q", op.Kind)
	}
	r.Graph = v.describe(v.top())
	return r, err
}

// Fail takes a member out of service.
func (v *Volume) Fail(ctx context.Context, member string) error {
	return v.onMember(ctx, Op{Kind: opFail, Name: member})
}

// Readd takes a member back, formatting it if it is blank. It makes no file.
func (v *Volume) Readd(ctx context.Context, member string) error {
	return v.onMember(ctx, Op{Kind: opReadd, Name: member})
}

// CountSMARTWarning adds one to that counter of a member.
func (v *Volume) CountSMARTWarning(ctx context.Context, member string) error {
	return v.onMember(ctx, Op{Kind: opWarn, Name: member})
}

// A target is an array that a request concerns: either open here, or within a part.
type target struct {
	spec   *config.Node
	at     place
	array  *raid.Array
	remote *remoteDisk
}

// reach finds the running array of this name.
func (v *Volume) reach(array string) (t target, err error) {
	named := func(n *config.Node) bool { return n.Name == array && n.Type.IsArray() }
	err = fmt.Errorf("%w: no array is called %q", ErrNoMember, array)
	v.visitAll(func(n *config.Node, at place) {
		if !named(n) && (!v.isRemote(n) || !n.Has(named)) {
			return
		}
		l := v.layer(n, at)
		t, err = target{spec: n, at: at}, nil
		t.array, _ = l.disk.(*raid.Array)
		if t.remote, _ = l.disk.(*remoteDisk); l.disk == nil {
			err = fmt.Errorf("%w: %s: %v", disk.ErrLink, array, cmp.Or(l.err, errNotOpen))
		}
	})
	return t, err
}

// findMember returns the names of a member and its array. The member may be one
// that only the labels know of.
func (v *Volume) findMember(name string) (array, member string, err error) {
	spec := v.spec.Load()
	a, top := spec.Root.Find(name)
	if a != nil {
		return a.Name, top.Name, nil
	}
	if top != nil {
		return "", "", invalidf("%s is not a member of an array", name)
	}
	for _, m := range v.Status().Members {
		if m.Name == name {
			return m.Array, name, nil
		}
	}
	return "", "", v.noMember(name)
}

func (v *Volume) noMember(name string) error {
	spec := v.spec.Load()
	choices := spec.Root.MemberNames()
	if len(choices) == 0 {
		choices = []string{spec.Root.Name}
	}
	return fmt.Errorf("%w %q in volume %q%s", ErrNoMember, name, spec.Name, config.Suggest(name, choices))
}

func (v *Volume) onMember(ctx context.Context, op Op) error {
	array, member, err := v.findMember(op.Name)
	if err != nil {
		return err
	}
	t, err := v.reach(array)
	switch {
	case err != nil:
		return err
	case t.remote != nil:
		_, err = t.remote.do(ctx, op)
		return err
	case op.Kind == opFail:
		return t.array.Fail(ctx, member)
	case op.Kind == opReadd:
		return asRefusal(t.array.Readd(ctx, member))
	case op.Kind == opReplace:
		return t.array.Replace(ctx, member, nil)
	}
	return t.array.CountSMARTWarning(member)
}

// Replace starts a live copy of a member onto a spare, or onto with, which comes
// from config.Volume.WithReplacement. Force formats with over other data.
func (v *Volume) Replace(ctx context.Context, member string, with *config.Node, force bool) error {
	op := Op{Kind: opReplace, Name: member, With: with, Force: force}
	if with == nil {
		return v.onMember(ctx, op)
	}
	return v.change(func() error {
		array, member, err := v.findMember(member)
		if err != nil {
			return err
		}
		return v.bringIn(ctx, array, op, func(a *raid.Array, m raid.Member) error {
			if slices.ContainsFunc(a.Status().Members, func(old raid.MemberStatus) bool {
				return old.Name == member && old.Slot < 0 && old.State != raid.MemberSpare
			}) {
				return a.AddSpare(ctx, m) // a spare has taken its slot, so the new disk is the new spare
			}
			return a.Replace(ctx, member, &m)
		})
	})
}

func (v *Volume) addSpare(ctx context.Context, array string, spare *config.Node, force bool) error {
	if spare == nil {
		return invalidf("no spare was given")
	}
	op := Op{Kind: opSpare, Name: array, With: spare, Force: force}
	return v.bringIn(ctx, array, op, func(a *raid.Array, m raid.Member) error { return a.AddSpare(ctx, m) })
}

// bringIn lists op.With in an array, formats it, and hands it over by give.
func (v *Volume) bringIn(ctx context.Context, array string, op Op, give func(*raid.Array, raid.Member) error) (err error) {
	old, next := v.spec.Load(), v.spec.Load().Clone()
	m := op.With.Clone()
	for n := range next.Root.Walk() {
		switch {
		case n.Name != array || !n.Type.IsArray():
		case op.Kind == opSpare:
			n.Spares = append(n.Spares, m)
		default:
			n.Added = append(n.Added, m)
		}
	}
	if err := next.Validate(); err != nil {
		return marked{err, ErrInvalid}
	}
	if leaf := m.Bottom(); op.Kind == opReplace && leaf.Type == config.TypeFile && leaf.Size == 0 {
		leaf.Size = v.leafSize(array, op.Name, m)
	}
	v.spec.Store(next)
	defer func() {
		if err != nil {
			v.spec.Store(old)
		}
	}()
	t, err := v.reach(array)
	if err != nil {
		return err
	}
	if t.remote != nil {
		_, err = t.remote.do(ctx, op)
		return err
	}
	b := &build{volume: v}
	if b.mode, err = v.vet(ctx, t.spec, t.at, m, op.Force); err != nil {
		return err
	}
	member := v.member(t.spec, t.at, m)
	if member.Disk, err = b.openMember(ctx, t.spec, t.at, m); err == nil {
		err = asRefusal(give(t.array, member))
	}
	if err != nil {
		closeAll(member.Disk)
		b.unmake()
		return err
	}
	v.armFaults()
	return nil
}

// asRefusal marks an array's rejection of a disk, unless the disk was simply out of reach.
func asRefusal(err error) error {
	for _, other := range []error{nil, fs.ErrNotExist, disk.ErrLink, disk.ErrAborted, ErrNoMember, context.Canceled} {
		if errors.Is(err, other) {
			return err
		}
	}
	return marked{err, ErrRefused}
}

// vet surveys a disk that is to join an array, and says how to open it.
func (v *Volume) vet(ctx context.Context, array *config.Node, at place, m *config.Node, force bool) (Mode, error) {
	s := v.survey(ctx, m, at.beneath(array, m))
	switch {
	case len(s.Unusable) > 0:
		return "", refusef("%s", brief(s.Unusable))
	case force:
		return ModeWipe, nil
	case s.Held && (s.Label != nil || len(s.Absent)+len(s.Mismatch) > 0):
		s.Foreign = append(s.Foreign, m.Name+" is, or was, part of an array")
	}
	return ModeMake, refuseForeign(s)
}

// leafSize is how large a new file must be, at the bottom of with, to stand in for a member.
func (v *Volume) leafSize(array, member string, with *config.Node) (size int64) {
	var search func(n *Node)
	search = func(n *Node) {
		for _, c := range n.Children {
			search(c)
		}
		if n.Name != array || !n.Type.IsArray() {
			return
		}
		models := slices.DeleteFunc(slices.Clone(n.Children), func(c *Node) bool { return !c.inService() })
		if old := n.child(member); slices.Contains(models, old) {
			models = []*Node{old}
		}
		for _, c := range models {
			size = max(size, sizeLike(c, with))
		}
	}
	search(v.describe(v.top()))
	return size
}

// sizeLike is the size of c's leaf if it has the same layers as with, and else an estimate.
func sizeLike(c *Node, with *config.Node) int64 {
	l := c
	for ; l.Type == with.Type && with.Disk != nil; with = with.Disk {
		l = l.Children[0]
	}
	if l.Type.IsLeaf() && with.Type.IsLeaf() && l.Size > 0 {
		return l.Size
	}
	return wholeMiB(withOverhead(c.Size))
}

// Scrub starts a scrub of every array that is in service.
func (v *Volume) Scrub(ctx context.Context) error {
	root, at := v.top()
	if !root.Has(isArray) {
		return invalidf("only an array can be scrubbed, and volume %q has none", v.spec.Load().Name)
	}
	return v.scrub(ctx, root, at, v.describe(root, at))
}

func isArray(n *config.Node) bool { return n.Type.IsArray() }

func (v *Volume) scrub(ctx context.Context, n *config.Node, at place, s *Node) (err error) {
	if !n.Has(isArray) || !s.inService() {
		return nil
	}
	switch d := v.layer(n, at).disk.(type) {
	case nil:
		return fmt.Errorf("%w: %s: %v", disk.ErrLink, at.name, errNotOpen)
	case *remoteDisk:
		_, err = d.do(ctx, Op{Kind: opScrub})
		return err
	case *raid.Array:
		err = d.Scrub(ctx)
	}
	for i, c := range n.Children() {
		err = errors.Join(err, v.scrub(ctx, c, at.beneath(n, c), s.Children[i]))
	}
	return err
}

// Fault changes the fault layer of a member, or of the volume's own stack, and
// returns its settings. They last until the Volume is closed.
func (v *Volume) Fault(ctx context.Context, member string, c config.FaultChange) (f config.Fault, err error) {
	spec := v.spec.Load()
	_, top := spec.Root.Find(member)
	if top == nil && member == spec.Name {
		top = spec.Root
	}
	if top == nil {
		return f, v.noMember(member)
	}
	layers := slices.DeleteFunc(slices.Collect(top.Stack()), func(l *config.Node) bool { return l.Type != config.TypeFault })
	if len(layers) == 0 {
		return f, invalidf("%s has no fault layer; add one to its YAML, for example with each: [retry, checksum, fault]", member)
	}
	chosen := layers[max(0, slices.IndexFunc(layers, func(l *config.Node) bool { return l.Name == member }))]
	v.visit(spec.Root, place{}.enter(spec.Root), func(n *config.Node, at place) {
		switch {
		case v.isRemote(n) && n.Has(func(l *config.Node) bool { return l == chosen }):
			if _, known := n.Find(member); known == nil {
				member = n.Name
			}
			var p Part
			var r Result
			// The part is asked directly, as a member that is stopped has no client.
			if p, err = v.part(n, at); err == nil {
				r, err = v.options.Remote.Do(ctx, p, Op{Kind: opFault, Name: member, Change: c})
			}
			f = r.Fault
		case n == chosen:
			in := v.injector(n, at)
			failed := in.Update(func(s *config.Fault) {
				if f, err = c.Apply(*s); err == nil {
					*s = f
				}
			})
			if err = cmp.Or(err, failed); err != nil {
				err = marked{err, ErrInvalid}
			}
		}
	})
	return f, err
}
