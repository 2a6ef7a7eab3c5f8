package raid

import (
	"slices"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// writeHome writes the stripes of t that bypass the log, with one call for each
// run of chunks on a member. A call may be left behind, so it gets a copy.
func (a *Array) writeHome(t *txn) error {
	goesHome := func(e format.Entry) bool { return e.Kind.Bypasses() || a.options.unlogged }
	if !slices.ContainsFunc(t.entries, goesHome) {
		return nil
	}
	s, g := a.space.Load(), newGroup()
	defer g.release()
	alike := s.mirrored() && t.alike(goesHome)
	var last *call
	for _, w := range a.view.Load().writers {
		if t.pieces.sums[w.slot] == 0 {
			continue
		}
		c := g.add(w.link)
		if last != nil && alike {
			c.segments = append(c.segments, last.segments...)
			continue
		}
		room := g.buffer(t.pieces.sums[w.slot] * block)
		for _, p := range t.pieces.list {
			if e := &t.entries[p.entry]; p.slot == w.slot && goesHome(*e) {
				n := copy(room, t.frames[p.entry].cells[p.cell])
				c.extend(room[:n], s.at(e.Site, e.Stripe, p.home))
				room = room[n:]
			}
		}
		last = c
	}
	if a.options.unlogged {
		for i := range t.entries {
			t.entries[i].Cells = 0
		}
		t.pieces.of(s, t.entries)
		t.sum()
	}
	return a.run(g)
}

// alike reports whether the chosen entries each have a cell on every slot that has any.
func (t *txn) alike(chosen func(format.Entry) bool) bool {
	var slots layout.Set
	for _, p := range t.pieces.list {
		slots |= layout.One(p.slot)
	}
	return !slices.ContainsFunc(t.entries, func(e format.Entry) bool { return chosen(e) && e.Cells.Len() != slots.Len() })
}
