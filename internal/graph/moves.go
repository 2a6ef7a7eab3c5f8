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
	dropped := map[*config.Node]bool{}
	for _, l := range unlisted(old, next) {
		dropped[l.Node] = true
	}
	if len(dropped) == 0 {
		return nil
	}
	found := map[string]bool{}
	for _, l := range unlisted(next, old) {
		array, top := next.Root.Find(l.Member)
		if array == nil {
			continue
		}
		switch s := v.survey(ctx, top, memberPlace(top, l.Host)); {
		case s.Locked, s.Held && s.Label == nil:
			return nil // it could be any member, and the trial opening will tell
		case s.Label != nil:
			found[s.Label.Member] = true
		}
	}
	for _, m := range v.Status().Members {
		if m.State != raid.MemberActive || found[m.ID] {
			continue
		}
		if _, top := old.Root.Find(m.Name); top != nil && dropped[top.Bottom()] {
			return refusef("%s holds part of the volume at %s, and the file no longer lists that disk; use `replace` to swap a disk", m.Name, top.Bottom().Place())
		}
	}
	return nil
}

// unlisted returns the leaves of spec that are in no place of other's. Memory has no place, and is left out.
func unlisted(spec, other *config.Volume) []config.Leaf {
	listed := map[[2]string]bool{}
	for _, l := range other.Leaves() {
		listed[[2]string{l.Host, l.Node.Place()}] = true
	}
	return slices.DeleteFunc(spec.Leaves(), func(l config.Leaf) bool {
		return l.Node.Place() == "" || listed[[2]string{l.Host, l.Node.Place()}]
	})
}

func memberPlace(top *config.Node, host string) place {
	return place{stack: top.Name, host: host, unlogged: true, stored: true}.enter(top)
}
