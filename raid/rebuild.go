package raid

import (
	"slices"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// lacks reports whether a target may lack a stripe, given its stored map page.
func lacks(m *format.Member, stripe int64, page *format.Page) bool {
	bit := stripe % pageBits
	return stripe >= m.FullFrom || stripe >= m.Cursor && page.Written.Has(bit) && page.Stamps[bit/format.StampStripes] >= m.Since
}

// rebuild fills the targets that have got furthest, and makes them active.
func (a *Array) rebuild(v *view) error {
	var targets []writer
	var entries []format.Member
	for _, w := range v.targets {
		switch m := a.state(w.member).Member; {
		case len(entries) == 0 || m.Cursor > entries[0].Cursor:
			targets, entries = []writer{w}, []format.Member{m}
		case m.Cursor == entries[0].Cursor:
			targets, entries = append(targets, w), append(entries, m)
		}
	}
	p := &pass{
		a: a, space: a.space.Load(), progress: &a.rebuilding,
		valid: func() bool { return slices.Equal(a.view.Load().targets, v.targets) },
		// A copy may reflect writes that a crash undoes, so it goes only to a
		// target that would then be given the stripe again.
		visit: func(stripe int64) error {
			page, err := a.storedPage(stripe / pageBits)
			if err != nil {
				return err
			}
			var needy []writer
			for i, w := range targets {
				if lacks(&entries[i], stripe, page) {
					needy = append(needy, w)
				}
			}
			return a.copyStripe(stripe, needy)
		},
		save: func(next int64) error { return a.saveCursor(targets, next) },
		// Stamps from before the targets joined are all in the stored pages.
		choose: func(number int64, stripes *format.Bits) error {
			page, err := a.storedPage(number)
			for bit := nextBit(stripes, 0, true); bit < pageBits && err == nil; bit = nextBit(stripes, bit+1, true) {
				if !slices.ContainsFunc(entries, func(m format.Member) bool { return lacks(&m, number*pageBits+bit, page) }) {
					stripes.Clear(bit)
				}
			}
			return err
		},
	}
	if err := p.run(entries[0].Cursor); err != nil {
		return err
	}
	if err := a.copyMap(p.space, targets, p.exclusively); err != nil {
		return err
	}
	// The copies are newer than the checksums that the log has for first writes,
	// so recovery must never judge those by the targets.
	if err := a.drain(); err != nil {
		return err
	}
	return a.administer(a.background, func() error {
		if err := a.flush(); err != nil {
			return err
		}
		return a.promote(targets)
	})
}

// copyStripe writes a stripe's current contents to the targets' homes. A row that
// cannot be recovered is marked bad for them, and does not stop the rebuild.
func (a *Array) copyStripe(stripe int64, targets []writer) error {
	s, g := a.space.Load(), newGroup()
	defer g.release()
	site, err := a.siteOf(s, stripe)
	if err != nil {
		return err
	}
	f := newFrame(s, stripe, 0, s.rows, policy{})
	defer f.release()
	var want layout.Set
	for _, w := range targets {
		for cell := range f.on(layout.One(w.slot)).All {
			if !want.Has(cell) {
				want |= layout.One(cell)
				f.cells[cell] = g.buffer(int(s.Chunk))
			}
			_, home := s.home(stripe, cell, 0)
			g.add(w.link).write(f.cells[cell], s.at(site, stripe, home))
		}
	}
	if err = a.fill(f, want); isDamage(err) {
		err = a.voidLostRows(f, want)
	}
	if err != nil {
		return err
	}
	return a.run(g)
}

func (a *Array) voidLostRows(f *frame, want layout.Set) error {
	t := newTxn()
	defer t.release()
	f.have = 0
	for i := range f.rows {
		row := f.oneRow(i, want)
		err := a.fill(row, want)
		if !isDamage(err) {
			row.release()
			if err != nil {
				return err
			}
			continue
		}
		void := want &^ row.have
		if a.voting {
			void = want // ballots are not the truth
		}
		for cell := range void.All {
			clear(row.cells[cell])
		}
		t.add(format.Entry{Kind: format.Update, Void: void}, row)
	}
	if len(t.entries) == 0 {
		return nil
	}
	a.reportLoss(f.lostFrom, f.lostTo)
	return a.commit(t)
}

func (w writer) stillTarget() bool {
	return w.member.Role == format.Rebuilding && w.member.link == w.link && w.member.joined == w.joined
}

// saveCursor records progress, once the copies and the writes that they reflect are durable.
func (a *Array) saveCursor(targets []writer, next int64) error {
	if err := a.flush(); err != nil {
		return err
	}
	return a.update(1, func() {
		for _, w := range targets {
			if w.stillTarget() {
				w.member.Cursor, w.member.FullFrom = next, max(w.member.FullFrom, next)
			}
		}
	})
}

// promote makes targets active, and retires the members that they replace.
func (a *Array) promote(targets []writer) error {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	targets = slices.DeleteFunc(slices.Clone(targets), func(w writer) bool { return !w.stillTarget() })
	if a.failure != nil || len(targets) == 0 {
		return a.failure
	}
	// The witness must know them before the array can come to depend on them.
	fresh := a.freshWithout(nil)
	for _, w := range targets {
		fresh = append(fresh, w.member.ID.String())
	}
	if err := a.witness(fresh); err != nil {
		return err
	}

	var events []Event
	var retired []*member
	for _, w := range targets {
		event := Event{"rebuild_finished", w.member.Name, "it is whole, and active"}
		if old := a.inSlot(w.slot, format.Active); old != nil {
			a.takeOut(old, format.Retired, "replaced by "+w.member.Name)
			retired = append(retired, old)
			event = Event{"replace_finished", old.Name, "it is retired, and " + w.member.Name + " has taken its place"}
		}
		events = append(events, event)
		a.mu.Lock()
		for _, m := range a.members {
			if m.Slot == w.slot && m != w.member {
				m.Slot, m.obstacle = format.NoSlot, ""
			}
		}
		w.member.Role, w.member.Pinned = format.Active, false
		a.members = slices.DeleteFunc(slices.Clone(a.members), func(m *member) bool { return m.Slot == format.NoSlot && m.offer.Name == "" })
		a.rebuilding = nil
		a.mu.Unlock()
	}
	for _, m := range retired {
		a.dismiss(m, m.leaving)
	}
	if err := a.save(2); err != nil {
		return err
	}
	_ = a.witness(a.freshWithout(nil)) // the supervisor tries again
	a.mendDue.Store(true)
	for _, e := range events {
		a.report(e.Kind, e.Member, e.Message)
	}
	return nil
}
