package raid

import (
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// A write to a stripe that was freed lately goes through the log. If its home were
// punched meanwhile, a full file system could keep it there, and stop every write
// behind it. So either the write keeps the home, or it waits for the punch to retire.
type keptHomes struct {
	mu       sync.Mutex
	writes   []blockRange // of stripes, for writes that are not yet in the log
	punching bool         // some epoch that is still live may have been punched
}

func (k *keptHomes) keep(stripes blockRange) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.punching {
		k.writes = append(k.writes, stripes)
	}
	return !k.punching
}

func (k *keptHomes) release(stripes blockRange) {
	k.mu.Lock()
	defer k.mu.Unlock()
	i := slices.Index(k.writes, stripes)
	k.writes = slices.Delete(k.writes, i, i+1)
}

// setPunching returns the writes that are under way.
func (k *keptHomes) setPunching(punching bool) []blockRange {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.punching = punching
	return slices.Clone(k.writes)
}

// keepHomes spares some stripes from punches until they are released.
func (a *Array) keepHomes(stripes blockRange) error {
	for !a.kept.keep(stripes) {
		if a.checkpointSealed(); a.stuck.Load() {
			if err := a.drain(); err != nil {
				return err
			}
		}
	}
	return nil
}

// punch gives back the space of the stripes that were freed.
func (a *Array) punch(changes []*pageChange) error {
	for _, c := range changes {
		gone := c.gone()
		if gone == (format.Bits{}) {
			continue
		}
		// A write is under way until it is in the map, so this order misses none.
		writes := a.kept.setPunching(true)
		base, kept := c.number*pageBits, a.allocs.setLately(c.number)
		for _, w := range writes {
			for stripe := max(w.start, base); stripe < min(w.end, base+pageBits); stripe++ {
				kept.Set(stripe - base)
			}
		}
		if err := a.punchStripes(base, &gone, &kept); err != nil {
			return err
		}
	}
	return nil
}

func (a *Array) punchStripes(base int64, gone, kept *format.Bits) error {
	s, g := a.space.Load(), newGroup()
	defer g.release()
	var calls [format.MaxSlots][]*call
	for _, w := range a.view.Load().writers {
		calls[w.slot] = append(calls[w.slot], g.add(w.link))
	}
	for bit := nextBit(gone, 0, true); bit < pageBits; bit = nextBit(gone, bit+1, true) {
		site, err := a.siteOf(s, base+bit)
		if err != nil {
			return err
		}
		for cell := range s.Cells {
			slot, home := s.home(base+bit, cell, 0)
			a.slots[slot].clearBad(home/block, (home+s.Chunk)/block)
			if kept.Has(bit) {
				continue
			}
			for _, call := range calls[slot] {
				call.zero(s.at(site, base+bit, home), s.Chunk, 0)
			}
		}
	}
	// The map is what makes them read as zeros, so only a lost member matters.
	var failures []failure
	for _, f := range g.wait() {
		if !isDamage(f.err) {
			failures = append(failures, f)
		}
	}
	if failures != nil {
		return a.eject(failures)
	}
	return nil
}

// gone returns the stripes that were freed and not written again.
func (d *delta) gone() (gone format.Bits) {
	for i := range gone {
		gone[i] = d.freed[i] &^ d.set[i]
	}
	return gone
}
