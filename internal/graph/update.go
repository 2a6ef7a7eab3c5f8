package graph

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

// Update applies a safe change, making any new spares; force formats them over
// other data. If config.Compare says Reopen, stop I/O first and call Disk again
// afterwards. Should the new spec then lead to other data, or to fewer members,
// the volume goes back to the old one.
func (v *Volume) Update(ctx context.Context, spec *config.Volume, force bool) error {
	if err := spec.Validate(); err != nil {
		return marked{err, ErrInvalid}
	}
	return v.change(func() error {
		c := config.Compare(v.spec.Load(), spec)
		if c.Kind == config.Destructive {
			return refusef("%s", brief(c.Notes))
		}
		next := c.Merged.Clone()
		spares, err := v.takeSpares(ctx, next, c, force)
		if err != nil {
			return err
		}
		if !c.Reopen {
			v.spec.Store(next)
		} else if err := v.reopenAs(ctx, next); err != nil {
			return err
		}
		for _, s := range spares {
			if err := v.addSpare(ctx, s.Name, s.With, force); err != nil {
				return fmt.Errorf("spare %s: %w", s.With.Name, err)
			}
		}
		return nil
	})
}

// takeSpares removes from next the spares that must be made, after vetting them all.
// One that has only moved stays, to be known by its label.
func (v *Volume) takeSpares(ctx context.Context, next *config.Volume, c config.Change, force bool) (spares []Op, err error) {
	var take func(n *config.Node, at place)
	take = func(n *config.Node, at place) {
		n.Spares = slices.DeleteFunc(n.Spares, func(m *config.Node) bool {
			if !slices.Contains(c.Spares, m.Name) || v.holds(m) {
				return false
			}
			if at.host == "" || at.host == v.options.Self {
				if c.Reopen && !force && v.survey(ctx, m, at.beneath(n, m)).Whole {
					return false
				}
				_, failed := v.vet(ctx, n, at, m, force)
				err = errors.Join(err, failed)
			}
			spares = append(spares, Op{Name: n.Name, With: m})
			return true
		})
		for _, child := range n.Children() {
			take(child, at.beneath(n, child))
		}
	}
	take(next.Root, place{}.enter(next.Root))
	return spares, err
}

// holds reports whether m's file is one that was moved from under this open volume.
func (v *Volume) holds(m *config.Node) bool {
	path := m.Bottom().Path
	if path == "" || m.Has(v.isRemote) || !locked(path) {
		return false
	}
	return slices.ContainsFunc(v.spec.Load().Leaves(), func(l config.Leaf) bool { return l.Node.Path != "" && supersedes(l.Node.Path, path) })
}

// supersedes reports whether the file at was may now be at path: it is the same file, or was has gone.
func supersedes(was, path string) bool {
	now, err := os.Stat(path)
	if err != nil {
		return false
	}
	old, err := os.Stat(was)
	return err != nil || os.SameFile(old, now)
}

// checkMoves refuses, without disturbing the volume, paths that are plainly wrong.
func (v *Volume) checkMoves(ctx context.Context, next *config.Volume) (err error) {
	known, healthy := map[string]bool{}, v.Status().State == raid.Healthy
	var unlabelled []string
	v.visitAll(func(n *config.Node, at place) {
		known[n.Path] = true
		if array, _ := v.spec.Load().Root.Find(at.name); n.Path != "" && array == nil {
			unlabelled = append(unlabelled, n.Path)
		}
	})
	v.visit(next.Root, place{}.enter(next.Root), func(n *config.Node, at place) {
		if n.Path == "" || known[n.Path] || v.isRemote(n) || v.options.Leaf != nil {
			return
		}
		array, top := next.Root.Find(at.name)
		if _, failed := os.Stat(n.Path); failed != nil {
			err = refusef("%s would move to %s, which does not exist; move the file first, or use `replace --with` for a new disk", at.name, n.Path)
		} else if array == nil && !slices.ContainsFunc(unlabelled, func(was string) bool { return supersedes(was, n.Path) }) {
			err = refusef("%s would move to %s, but its old file is still there; to serve other data, delete the volume and apply again", at.name, n.Path)
		} else if array != nil && healthy && !locked(n.Path) && !v.survey(ctx, top, place{stack: top.Name, unlogged: true, stored: true}.enter(top)).Held {
			err = refusef("%s would move to %s, which is no array's member; use `replace --with` for a new disk", at.name, n.Path)
		}
	})
	return err
}

func (v *Volume) reopenAs(ctx context.Context, next *config.Volume) error {
	if err := v.checkMoves(ctx, next); err != nil {
		return err
	}
	old, before := v.spec.Load(), v.describe(v.top())
	faults := v.specFaults()
	_ = v.stop() // the next Flush reports what may be lost
	v.spec.Store(next)
	err := v.start(ctx, &build{mode: ModeOpen})
	if err == nil {
		err = sameData(before, v.describe(v.top()))
	}
	if err != nil {
		_ = v.stop() // no client has written to it
		v.spec.Store(old)
		err = refusef("the volume does not open rightly from the new file, so nothing is changed: %v", err)
		return errors.Join(err, v.start(context.WithoutCancel(ctx), &build{mode: ModeOpen}))
	}
	v.visitAll(func(n *config.Node, at place) {
		v.update(n, at, func(l *layer) { l.armed = l.armed && reflect.DeepEqual(faults[l], n.Fault) })
	})
	v.armFaults()
	return nil
}

// specFaults returns what the spec says of each fault layer.
func (v *Volume) specFaults() map[*layer]*config.Fault {
	faults := map[*layer]*config.Fault{}
	v.visitAll(func(n *config.Node, at place) {
		v.update(n, at, func(l *layer) { faults[l] = n.Fault })
	})
	return faults
}

// sameData checks that every array that was in service still is, with no fewer members.
func sameData(before, after *Node) error {
	if after.Size < before.Size {
		return fmt.Errorf("it would have %d bytes, not %d", after.Size, before.Size)
	}
	was, now := map[string]*Node{}, map[string]*Node{}
	before.arrays(was)
	after.arrays(now)
	for id, a := range was {
		switch b := now[id]; {
		case b == nil:
			return fmt.Errorf("its disks do not hold the array %s", a.Name)
		case active(b.Array) < active(a.Array):
			return fmt.Errorf("%s would have %d active members, not %d; use `replace` to swap a disk", a.Name, active(b.Array), active(a.Array))
		}
	}
	return nil
}

func (s *Node) arrays(byID map[string]*Node) {
	if !s.inService() {
		return
	}
	if s.Array != nil {
		byID[s.Array.ID] = s
	}
	for _, c := range s.Children {
		c.arrays(byID)
	}
}

func active(s *raid.Status) (n int) {
	for _, m := range s.Members {
		if m.State == raid.MemberActive {
			n++
		}
	}
	return n
}
