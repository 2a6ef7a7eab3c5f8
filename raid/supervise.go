package raid

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

const (
	superviseEvery = 250 * time.Millisecond
	heartbeatEvery = 2 * time.Second
)

// runSupervisor acts on what reads have noticed, takes back members that return,
// and puts spares to work.
func (a *Array) runSupervisor() {
	ticker := time.NewTicker(superviseEvery)
	defer ticker.Stop()
	lastBeat := time.Now()
	for {
		ticked := false
		select {
		case <-a.background.Done():
			return
		case <-a.wake.supervisor:
		case <-ticker.C:
			ticked = true
		}
		if a.view.Load().failure != nil {
			continue
		}
		beat := time.Since(lastBeat) >= heartbeatEvery
		for _, m := range a.roll() {
			a.supervise(m, ticked, beat)
		}
		if a.adminMu.TryLock() {
			a.assignSpares()
			a.adminMu.Unlock()
		}
		if beat {
			lastBeat = time.Now()
			a.saveCounters()
		}
	}
}

func (a *Array) roll() []*member {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.members)
}

// supervise looks at one member. A refusal to eject it is no news: it is the last copy.
func (a *Array) supervise(m *member, ticked, beat bool) {
	now := a.state(m)
	l, v := now.link, a.view.Load()
	switch {
	case l == nil:
		if ticked && now.mayReturn() && time.Now().After(now.retryAt) {
			if done := a.reserveProbe(m); done != nil {
				go func() { _ = a.probe(a.background, m, false, done) }()
			}
		}
	case l.isHung():
		_ = a.eject([]failure{{l, errTimeout}})
	case now.tally.excessive():
		a.shed(m, l)
	default:
		doubted := l.doubted.Load() || ticked && now.Role == format.Active && layout.Set(v.slow.Load()).Has(now.Slot)
		if (doubted || beat) && l.probing.CompareAndSwap(false, true) {
			go a.checkLink(l, doubted)
		}
	}
}

// shed gets rid of a member with too many errors. Most of its blocks are still good,
// so where the array would be left with no redundancy it is copied, not dropped.
func (a *Array) shed(m *member, l *link) {
	now, v := a.state(m), a.view.Load()
	if now.Role != format.Active || a.space.Load().Redundancy(v.lost|layout.One(now.Slot)) > 0 {
		_ = a.eject([]failure{{l, errErrorRate}})
	} else if errors.Is(a.Replace(a.background, now.Name, nil), ErrNoSpare) {
		a.reportRarely("no_spare", now.Name, "it has "+errErrorRate.Error()+", and stays only because nothing can take its place")
	}
}

// checkLink finds out whether a member is still there, so that one failed read
// does not cost it its place, and an idle array notices a pulled disk.
func (a *Array) checkLink(l *link, doubted bool) {
	defer l.probing.Store(false)
	var err error
	if doubted {
		l.doubted.Store(false)
		err = l.read(make([]byte, block), l.lastSlow.Load(), quiet, time.Time{})
	} else {
		// Neither call wakes a sleeping drive.
		err = l.do(func(ctx context.Context) error {
			_, err := l.disk.Extents(ctx, 0, block)
			return err
		})
		if err == nil && !l.dirty() {
			l.written.Add(1)
			err = l.flush()
		}
	}
	if err != nil && !errors.Is(err, errOut) && (!isDamage(err) || l.flushError.Load() != nil) {
		_ = a.eject([]failure{{l, err}})
	}
}

// saveCounters writes the labels if nothing else has, and keeps the witness current.
func (a *Array) saveCounters() {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	if a.failure != nil {
		return
	}
	_ = a.witness(a.freshWithout(nil)) // a list that is too long is safe, and the next beat tries again
	if slices.ContainsFunc(a.members, func(m *member) bool {
		_, unsaved := m.tally.snapshot()
		return unsaved && m.known()
	}) {
		_ = a.save(1) // a failure is in the view
	}
}

// assignSpares starts a rebuild for each slot that has been empty long enough.
// The caller holds adminMu.
func (a *Array) assignSpares() {
	v := a.view.Load()
	a.warned &= v.lost &^ v.writable
	for slot := range (v.lost &^ v.writable).All {
		expected := a.find(func(m *member) bool {
			return m.Slot == slot && m.mayReturn() && time.Since(m.changed) < m.offer.Grace
		})
		if v.failure != nil || expected != nil {
			continue
		}
		spare := a.bestSpare(slot)
		if spare == nil {
			spare = a.reclaimSpare(slot)
		}
		if spare != nil {
			_ = a.join(spare, a.state(spare).link, slot, false) // on failure the next pass tries again
		} else if !a.warned.Has(slot) {
			a.warned |= layout.One(slot)
			if m := a.find(func(m *member) bool { return m.Slot == slot }); m != nil {
				a.report("no_spare", a.state(m).Name, "no spare can take its place: add one, or replace it with a new disk")
			}
		}
	}
}

// bestSpare picks the spare that spreads the members over the most domains, and of those the smallest.
func (a *Array) bestSpare(slot int) (best *member) {
	a.mu.Lock()
	defer a.mu.Unlock()
	crowd := map[string]int{}
	for _, m := range a.members {
		if m.link != nil && m.Slot != format.NoSlot && m.Slot != slot {
			crowd[m.offer.Domain]++
		}
	}
	for _, m := range a.members {
		if m.Role != format.Spare || m.link == nil || m.link.disk.Size() < a.space.Load().needs(slot) {
			continue
		}
		if best == nil || crowd[m.offer.Domain] < crowd[best.offer.Domain] ||
			crowd[m.offer.Domain] == crowd[best.offer.Domain] && m.link.disk.Size() < best.link.disk.Size() {
			best = m
		}
	}
	return best
}

// reclaimSpare takes a spare from the replacement of a member that still works.
func (a *Array) reclaimSpare(slot int) *member {
	v := a.view.Load()
	for _, w := range v.targets {
		if !v.lost.Has(w.slot) && !a.state(w.member).Pinned && w.link.disk.Size() >= a.space.Load().needs(slot) &&
			a.standDown(w.member, "its spare is needed for a member that has failed") == nil {
			return w.member
		}
	}
	return nil
}

// standDown makes a target a spare again. The caller holds adminMu.
func (a *Array) standDown(m *member, why string) error {
	err := a.update(2, func() {
		if m.Role == format.Rebuilding {
			m.Role, m.Slot, m.Pinned = format.Spare, format.NoSlot, false
		}
	})
	if err == nil {
		a.report("replace_cancelled", a.state(m).Name, "the copy onto it was stopped: "+why)
	}
	return err
}
