package raid

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// Scrub starts to read every used block and repair what is wrong, unless a scrub is
// already under way. It goes on after a restart, and waits for any rebuild.
// Status shows its progress and its report.
func (a *Array) Scrub(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	started := false
	err := a.update(1, func() {
		if started = a.label.Scrub.Time == 0; started {
			a.label.Scrub = format.Scrub{Time: time.Now().Unix()}
		}
	})
	if started && err == nil {
		a.report("scrub_started", "", fmt.Sprintf("checking %d bytes", a.used.Load()*a.space.Load().stripeBytes))
	}
	return err
}

func (a *Array) scrubDue() bool {
	a.mu.Lock()
	running, last := a.label.Scrub.Time != 0, time.Unix(max(a.label.LastScrub.Time, a.label.Created), 0)
	a.mu.Unlock()
	every := a.options.ScrubEvery
	return running || every > 0 && time.Since(last) >= every && a.Scrub(a.background) == nil
}

func (a *Array) scrub() error {
	a.mu.Lock()
	state := a.label.Scrub
	a.mu.Unlock()
	var mu sync.Mutex
	p := &pass{
		a: a, space: a.space.Load(), progress: &a.scrubbing,
		valid: func() bool { return len(a.view.Load().targets) == 0 },
		visit: func(stripe int64) error {
			var found format.Scrub
			err := a.scrubStripe(stripe, &found)
			mu.Lock()
			defer mu.Unlock()
			addFindings(&state, &found)
			return err
		},
		save: func(next int64) error {
			if err := a.flush(); err != nil {
				return err
			}
			state.Cursor = next
			return a.update(1, func() { a.label.Scrub = state })
		},
	}
	if err := p.run(state.Cursor); err != nil {
		return err
	}
	if err := p.save(p.space.Stripes); err != nil {
		return err
	}
	// Writing the map and the labels afresh mends any copy that has rotted.
	if err := a.copyMap(p.space, a.view.Load().writers, p.exclusively); err != nil {
		return err
	}
	if err := a.drain(); err != nil {
		return err
	}
	state.Time = time.Now().Unix()
	if err := a.update(2, func() { a.label.Scrub, a.label.LastScrub, a.scrubbing = format.Scrub{}, state, nil }); err != nil {
		return err
	}
	a.report("scrub_finished", "", fmt.Sprintf(
		"checked %d bytes: %d bad blocks, %d mended, %d settled by rewriting parity, %d beyond repair",
		state.Checked, state.Found, state.Mended, state.Guessed, state.Lost))
	return nil
}

func addFindings(to, more *format.Scrub) {
	to.Checked += more.Checked
	to.Found += more.Found
	to.Mended += more.Mended
	to.Guessed += more.Guessed
	to.Lost += more.Lost
}

func (a *Array) scrubStripe(stripe int64, found *format.Scrub) error {
	s := a.space.Load()
	how := policy{reading: reading{how: patient}, findings: found}
	f := newFrame(s, stripe, 0, s.rows, how)
	defer f.release()
	// Mostly every cell reads well and agrees. Otherwise take it row by row.
	present := f.all() &^ f.on(a.view.Load().lost)
	clean := a.readCells(f, present, f.reading) == readResult{} && a.fill(f, f.all()) == nil && f.inconsistent() == 0
	if !clean {
		if err := f.eachRow(0, a.scrubRow); err != nil {
			return err
		}
	}
	a.reportLoss(f.lostFrom, f.lostTo)
	found.Checked += s.stripeBytes
	return nil
}

func (a *Array) scrubRow(f *frame) error {
	found := f.findings
	err := a.fill(f, f.all())
	if isDamage(err) {
		found.Lost = found.Found - found.Mended
		return nil
	}
	if err != nil {
		return err
	}
	wrong := f.inconsistent()
	if wrong == 0 {
		return nil
	}

	// Every block read well, yet they disagree. The culprit is the one cell without
	// which the rest agree.
	var suspects layout.Set
	for c := range (f.all() &^ f.computed).All {
		if trial := f.without(c); trial != nil {
			suspects |= layout.One(c)
			trial.release()
		}
	}
	switch {
	case suspects.Len() == 1:
		slot, off := f.space.home(f.stripe, suspects.First(), f.row)
		if l := a.view.Load().readers[slot]; l != nil {
			l.tally.Load().mismatch(off)
		}
		right := f.without(suspects.First())
		defer right.release()
		a.repair(right, suspects, suspects|f.computed&^f.on(a.view.Load().lost))
	case suspects != 0 && f.computed == 0:
		// One parity cannot say who is wrong. Make it match what clients read.
		for p := range wrong.All {
			f.code.Encode(f.cells[:], p, f.cells[p])
		}
		mended := found.Mended
		a.repair(f, wrong, wrong)
		found.Guessed, found.Mended = found.Guessed+found.Mended-mended, mended
	default:
		found.Found++
		found.Lost++
		if a.due(eventKey{kind: "data_lost", stripe: f.stripe}) {
			a.report("data_lost", "", fmt.Sprintf("the members disagree within the %d bytes at offset %d, and none can be singled out",
				f.space.stripeBytes, f.stripe*f.space.stripeBytes))
		}
	}
	return nil
}

// inconsistent returns the parity cells that do not match the data.
func (f *frame) inconsistent() (wrong layout.Set) {
	right := bufpool.Get(f.rows * block)
	defer bufpool.Put(right)
	for p := range f.code.Parity.All {
		if f.code.Encode(f.cells[:], p, right); !bytes.Equal(right, f.cells[p]) {
			wrong |= layout.One(p)
		}
	}
	return wrong
}

// without returns a copy of a row in which one cell is reconstructed too, or nil
// if that does not make the row consistent.
func (f *frame) without(cell int) *frame {
	gone := f.computed | layout.One(cell)
	plan := f.code.Plan(gone, gone, false)
	if plan.Lost != 0 {
		return nil
	}
	trial := f.oneRow(0, f.all()&^gone)
	trial.provide(gone)
	plan.Run(trial.cells[:])
	if trial.inconsistent() != 0 {
		trial.release()
		return nil
	}
	return trial
}
