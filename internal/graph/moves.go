package graph

import (
	"context"
	"os"
	"slices"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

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
		} else if array != nil && healthy && !locked(n.Path) && !v.survey(ctx, top, memberPlace(top, at.host)).Held {
			err = refusef("%s would move to %s, which is no array's member; use `replace --with` for a new disk", at.name, n.Path)
		}
	})
	if err != nil {
		return err
	}
	return v.checkMembersStay(ctx, next)
}

// checkMembersStay refuses a spec that lists another disk in place of an active
// member. Even a trial opening would drop that member.
func (v *Volume) checkMembersStay(ctx context.Context, next *config.Volume) error {
	old := v.spec.Load()
	found, blind := map[string]bool{}, false
	for _, l := range next.Leaves() {
		if array, top := next.Root.Find(l.Member); array != nil && !lists(old, l) {
			s := v.survey(ctx, top, memberPlace(top, l.Host))
			if blind = blind || s.Locked || s.Held && s.Label == nil; s.Label != nil {
				found[s.Label.Member] = true
			}
		}
	}
	if blind {
		return nil // the trial opening will tell
	}
	for _, m := range v.Status().Members {
		_, top := old.Root.Find(m.Name)
		if top == nil || m.State != raid.MemberActive || found[m.ID] {
			continue
		}
		for _, l := range old.Leaves() {
			if l.Node == top.Bottom() && !lists(next, l) {
				return refusef("%s holds part of the volume at %s, and the file no longer lists that disk; use `replace` to swap a disk", m.Name, l.Node.Place())
			}
		}
	}
	return nil
}

// lists reports whether a spec has a leaf in the same place. Memory has none, and is always listed.
func lists(spec *config.Volume, l config.Leaf) bool {
	return l.Node.Place() == "" || slices.ContainsFunc(spec.Leaves(), func(o config.Leaf) bool {
		return o.Host == l.Host && o.Node.Place() == l.Node.Place()
	})
}

func memberPlace(top *config.Node, host string) place {
	return place{stack: top.Name, host: host, unlogged: true, stored: true}.enter(top)
}
