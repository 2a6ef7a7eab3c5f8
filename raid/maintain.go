package raid

import (
	"errors"
	"time"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// errInterrupted ends a pass that has been overtaken by events.
var errInterrupted = errors.New("the pass was interrupted")

// runMaintainer does the long jobs, one at a time and the most urgent first.
func (a *Array) runMaintainer() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		worked, err := a.maintain()
		if err != nil && !errors.Is(err, errInterrupted) && !sleep(a.background, superviseEvery) {
			return
		}
		if worked && a.background.Err() == nil {
			continue
		}
		select {
		case <-a.background.Done():
			return
		case <-a.wake.maintainer:
		case <-ticker.C:
		}
	}
}

func (a *Array) maintain() (worked bool, err error) {
	switch v := a.view.Load(); {
	case v.failure != nil:
		return false, nil
	case len(v.targets) > 0:
		return true, a.rebuild(v)
	case a.mendDue.Swap(false):
		return true, a.mendBad()
	case a.scrubDue():
		return true, a.scrub()
	}
	return false, nil
}

// A pass visits stripes in order, in steps, without starving clients.
type pass struct {
	a     *Array
	space *space
	// choose narrows a page's allocated stripes to those worth a visit.
	choose func(number int64, stripes *format.Bits) error
	visit  func(stripe int64) error
	// valid says whether the pass should go on.
	valid func() bool
	// save makes it durable that all before a stripe is done.
	save     func(next int64) error
	progress **Progress
}

// A pass saves its place at least this often.
const (
	saveBytes = 256 << 20 // for each member
	saveEvery = 10 * time.Second
	saveTimes = 16 // in a full pass
)

// pages calls f with the chosen stripes of each page, leaving out those before from.
func (p *pass) pages(from int64, f func(base int64, stripes *format.Bits) error) error {
	end := ceilDiv(p.space.Stripes, pageBits)
	for number := p.a.allocs.nextPage(from/pageBits, end); number < end; number = p.a.allocs.nextPage(number+1, end) {
		if err := p.check(); err != nil {
			return err
		}
		stripes, err := p.a.allocated(number)
		if err == nil && p.choose != nil {
			err = p.choose(number, &stripes)
		}
		for bit := range max(from-number*pageBits, 0) {
			stripes.Clear(bit)
		}
		if err == nil {
			err = f(number*pageBits, &stripes)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) check() error {
	if p.a.background.Err() != nil || p.a.space.Load() != p.space || p.a.view.Load().failure != nil || !p.valid() {
		return errInterrupted
	}
	return nil
}

// exclusively is for copyMap.
func (p *pass) exclusively(f func() error) error {
	p.a.checkpointMu.Lock()
	defer p.a.checkpointMu.Unlock()
	if err := p.check(); err != nil {
		return err
	}
	return f()
}

func (p *pass) run(from int64) error {
	a, s := p.a, p.space
	var left int64
	if err := p.pages(from, func(_ int64, stripes *format.Bits) error {
		left += countBits(stripes)
		return nil
	}); err != nil {
		return err
	}
	show := func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		total := max(a.used.Load(), left)
		*p.progress = &Progress{Done: (total - max(left, 0)) * s.stripeBytes, Total: total * s.stripeBytes}
	}
	show()

	stepStripes := 16
	if rate := a.options.RebuildRate; rate > 0 {
		stepStripes = int(min(max(rate/10/s.Chunk, 1), 16))
	}
	unsaved, savedAt, next := int64(0), time.Now(), from
	var owed time.Duration
	err := p.pages(from, func(base int64, stripes *format.Bits) error {
		for bit := nextBit(stripes, 0, true); bit < pageBits; {
			var step []int64
			for ; bit < pageBits && len(step) < stepStripes; bit = nextBit(stripes, bit+1, true) {
				step = append(step, base+bit)
			}
			began := time.Now()
			if err := p.step(step); err != nil {
				return err
			}
			next, unsaved, left = step[len(step)-1]+1, unsaved+int64(len(step)), left-int64(len(step))
			if unsaved >= min(saveBytes/s.Chunk, s.Stripes/saveTimes) || time.Since(savedAt) > saveEvery {
				if err := p.save(next); err != nil {
					return err
				}
				unsaved, savedAt = 0, time.Now()
			}
			show()
			owed = a.pace(owed, time.Since(began), int64(len(step))*s.Chunk)
		}
		return nil
	})
	if err != nil && unsaved > 0 {
		_ = p.save(next) // at worst some stripes are visited again
	}
	return err
}

// step visits some stripes, and tries again while a member does not answer.
func (p *pass) step(stripes []int64) error {
	for {
		if err := p.check(); err != nil {
			return err
		}
		depth := 1
		if p.a.view.Load().distant.Load() {
			depth = 8
		}
		if parallel(len(stripes), depth, func(i int) error {
			return p.a.whileAllocated(stripes[i], func() error {
				if err := p.check(); err != nil {
					return err
				}
				return p.visit(stripes[i])
			})
		}) == nil {
			return nil
		}
		if p.check() == nil {
			sleep(p.a.background, superviseEvery)
		}
	}
}

// whileAllocated runs f with a stripe locked against writes, unless it has been trimmed.
func (a *Array) whileAllocated(stripe int64, f func() error) error {
	a.stripes.rlock(stripe, 1)
	defer a.stripes.runlock(stripe, 1)
	states, err := a.stripeStates(stripe, 1)
	if err != nil || states.allocated == 0 {
		return err
	}
	return f()
}

// pace waits after a step for as long as the rate limit asks, and while clients are
// busy for three times as long as the step took. It returns the wait still owed,
// which is negative after oversleeping.
func (a *Array) pace(owed, took time.Duration, bytes int64) time.Duration {
	var wait time.Duration
	if rate := a.options.RebuildRate; rate > 0 {
		wait = max(time.Duration(float64(bytes)/float64(rate)*float64(time.Second))-took, 0)
	}
	if a.busy.Swap(false) {
		wait = max(wait, min(3*took, time.Second))
	}
	if owed += wait; owed <= 0 {
		return owed
	}
	began := time.Now()
	sleep(a.background, owed)
	return max(owed-time.Since(began), -10*time.Millisecond)
}

// mendBad tries to reconstruct the blocks that are marked bad.
func (a *Array) mendBad() error {
	s := a.space.Load()
	for slot := range a.slots {
		for _, r := range a.slots[slot].badRanges() {
			for b := r.start; b < r.end; b++ {
				if v := a.view.Load(); a.background.Err() != nil || len(v.targets) > 0 || v.lost.Has(slot) {
					break
				}
				stripe, cell, row, ok := s.locate(slot, b*block)
				if !ok {
					continue
				}
				// What cannot be reconstructed stays marked until it is rewritten.
				_ = a.whileAllocated(stripe, func() error {
					f := newFrame(s, stripe, row, 1, policy{})
					defer f.release()
					return a.fill(f, layout.One(cell))
				})
			}
		}
	}
	return nil
}
