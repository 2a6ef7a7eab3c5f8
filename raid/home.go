package raid

import (
	"slices"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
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
	var last *call
	for _, w := range a.view.Load().writers {
		if t.pieces.sums[w.slot] == 0 {
			continue
		}
		c := g.add(w.link)
		if last != nil && s.mirrored() && t.everywhere(goesHome, s.Slots) {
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

// everywhere reports whether the chosen entries each have a cell on all slots.
func (t *txn) everywhere(chosen func(format.Entry) bool, slots int) bool {
	return !slices.ContainsFunc(t.entries, func(e format.Entry) bool { return chosen(e) && e.Cells.Len() != slots })
}
