package raid

import (
	"fmt"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// fill gets the current contents of the wanted cells, by reading or by
// reconstruction, and repairs the damage that it meets. After an error of damage,
// all that lies outside the frame's lost range is still good. The caller holds the
// stripe's lock.
func (a *Array) fill(f *frame, want layout.Set) error {
	if want&^f.have == 0 {
		return nil
	}
	if a.voting && !f.recovering {
		return a.vote(f, want)
	}
	v, r := a.view.Load(), f.reading
	missing := f.on(v.lost)
	var avoid, damaged, silent layout.Set
	if r.how == hasty {
		avoid = f.on(layout.Set(v.slow.Load()))
	}
	raced := !a.options.Eager || f.racing
	for {
		reads := (want | damaged) &^ f.have
		var plan *layout.Plan
		if gone := (missing | avoid) &^ f.have; reads&gone != 0 {
			plan = f.code.Plan(gone, reads, f.other)
			if plan.Lost != 0 && avoid != 0 {
				avoid, r.how = 0, patient
				continue
			}
			if !raced && damaged == 0 && plan.Lost == 0 && f.code.Plan(gone, reads, true).Reads != plan.Reads {
				raced = true
				if a.race(f, reads&gone) {
					continue
				}
			}
			reads = plan.Reads &^ f.have
		}

		got := a.readCells(f, reads, r)
		switch {
		case got.late:
			return errLate
		case got.damaged != 0 && f.rows > 1:
			return a.byRows(f, want, a.fill)
		case got != readResult{}:
			missing |= got.damaged | got.silent
			damaged |= got.damaged
			silent |= got.silent
			avoid |= got.slow
			continue
		case plan == nil:
			return nil
		}

		f.provide(plan.Computes)
		plan.Run(f.cells[:])
		f.have |= plan.Computes
		f.computed |= plan.Computes
		a.repair(f, damaged, damaged&f.have)
		switch lost := plan.Lost & want; {
		case lost == 0:
			return nil
		case silent != 0 || damaged == 0:
			return f.lose(lost, errUnreachable)
		default:
			return f.lose(lost, errBeyondRepair)
		}
	}
}

// byRows fills a frame a row at a time, so that one bad block costs one row.
func (a *Array) byRows(f *frame, want layout.Set, fill func(*frame, layout.Set) error) error {
	f.provide(want)
	err := f.eachRow(want|f.have, func(row *frame) error { return fill(row, want) })
	if err == nil {
		f.have |= want
	}
	return err
}

// race reconstructs cells in both ways at once, and takes the first to finish.
func (a *Array) race(f *frame, want layout.Set) bool {
	finished := make(chan *frame, 2)
	for _, other := range []bool{false, true} {
		side := newFrame(f.space, f.stripe, f.row, f.rows, policy{reading: f.reading, racing: true, other: other})
		go func() {
			if a.fill(side, want) != nil {
				side = nil
			}
			finished <- side
		}()
	}
	for range 2 {
		if side := <-finished; side != nil {
			f.provide(want)
			for c := range want.All {
				copy(f.cells[c], side.cells[c])
			}
			f.have, f.computed = f.have|want, f.computed|want
			side.release()
			return true
		}
	}
	return false
}

// repair writes back those of a row's damaged cells that the frame now holds. It
// goes through the log like any write. The contents do not change, so a shared
// lock on the stripe is enough.
func (a *Array) repair(f *frame, damaged, known layout.Set) {
	if damaged == 0 || f.recovering || f.racing {
		return
	}
	mended := false
	if known != 0 && !a.stuck.Load() {
		t := newTxn()
		t.add(format.Entry{Kind: format.Update, Cells: known}, f)
		mended = a.commit(t) == nil
		t.frames = t.frames[:0] // f is the caller's
		t.release()
	}
	if f.findings != nil {
		f.findings.Found += int64(damaged.Len())
		if mended {
			f.findings.Mended += int64((known & damaged).Len())
		}
	}
	if !mended {
		return
	}
	for c := range known.All {
		slot, off := f.space.home(f.stripe, c, f.row)
		if l := a.view.Load().readers[slot]; l != nil {
			a.reportRarely("block_repaired", a.nameOf(l), fmt.Sprintf("rewrote a bad block at offset %d from the other members", off))
		}
	}
}
