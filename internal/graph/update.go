package graph

import (
	"context"
	"errors"
	"fmt"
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
	return v.change(func() error {
		u, err := v.planUpdate(ctx, spec, force)
		if err != nil {
			return err
		}
		if !u.reopen {
			v.spec.Store(u.next)
		} else if err := v.reopenAs(ctx, u.next); err != nil {
			return err
		}
		for _, s := range u.spares {
			if err := v.addSpare(ctx, s.Name, s.With, force); err != nil {
				return fmt.Errorf("spare %s: %w", s.With.Name, err)
			}
		}
		return nil
	})
}

// CheckUpdate makes those of Update's checks that touch nothing.
func (v *Volume) CheckUpdate(ctx context.Context, spec *config.Volume, force bool) error {
	return v.change(func() error {
		_, err := v.planUpdate(ctx, spec, force)
		return err
	})
}

type updatePlan struct {
	next   *config.Volume // without the spares
	spares []Op
	reopen bool
}

func (v *Volume) planUpdate(ctx context.Context, spec *config.Volume, force bool) (u updatePlan, err error) {
	if err := spec.Validate(); err != nil {
		return u, marked{err, ErrInvalid}
	}
	c := config.Compare(v.spec.Load(), spec)
	if c.Kind == config.Destructive {
		return u, refusef("%s", brief(c.Notes))
	}
	u.next, u.reopen = c.Merged.Clone(), c.Reopen
	if u.spares, err = v.takeSpares(ctx, u.next, c, force); err == nil && u.reopen {
		err = v.checkMoves(ctx, u.next)
	}
	return u, err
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

func (v *Volume) reopenAs(ctx context.Context, next *config.Volume) error {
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
		err = refusef("the volume does not open rightly from the new file, so it is back as it was: %v", err)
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
