package raid

import (
	"fmt"
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// A slab is a run of stripes, and lies at the same site on every member. There are
// a few more sites than slabs. A write that replaces a whole slab goes to a vacant
// one, where it overwrites nothing, so it need not pass through the log as well.

// A relocation is one move of a slab.
type relocation struct{ slab, from, to int64 }

// vacancies are the sites that a write may take. The site that a slab leaves joins
// them only when its epoch has retired, since until then a crash may undo the move.
type vacancies struct {
	mu    sync.Mutex
	free  []int64 // sorted
	shift int64   // from the last slab to its site
	// limbo is sites that could not be written, or whose batch recovery might yet roll forward.
	limbo []int64
}

// take prefers to keep a slab beside its neighbours, so that a stream stays in sequence.
func (v *vacancies) take(slab int64) (site int64, ok bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.free) == 0 {
		return 0, false
	}
	i, found := slices.BinarySearch(v.free, slab+v.shift)
	if !found {
		i = 0
	}
	site = v.free[i]
	v.free, v.shift = slices.Delete(v.free, i, i+1), site-slab
	return site, true
}

// giveBack returns the sites that a failed txn took.
func (v *vacancies) giveBack(t *txn, inDoubt bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if inDoubt {
		v.limbo = append(v.limbo, t.sites...)
		return
	}
	v.free = append(v.free, t.sites...)
	slices.Sort(v.free)
}

// add frees sites, and those in limbo too if the log has restarted.
func (v *vacancies) add(sites []int64, restarted bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.free = append(v.free, sites...); restarted {
		v.free, v.limbo = append(v.free, v.limbo...), nil
	}
	slices.Sort(v.free)
}

// vacate returns a label's vacant sites after some changes, and the sites that they left.
func vacate(before []int64, changes []*pageChange) (after, left []int64) {
	after = slices.Clone(before)
	for _, c := range changes {
		for _, r := range c.relocations {
			if i := slices.Index(after, r.to); i >= 0 {
				after[i], left = r.from, append(left, r.from)
			}
		}
	}
	return after, left
}

var errSite = fmt.Errorf("%w: the allocation map names a site that does not exist", disk.ErrCorrupt)

// siteOf returns where a stripe's slab lies. That holds for as long as the stripe is
// locked, or has blocks in the log.
func (a *Array) siteOf(s *space, stripe int64) (int64, error) {
	if s.Slab == 0 {
		return 0, nil
	}
	slab, number := stripe/s.Slab, stripe/pageBits
	p, err := a.lockPage(number)
	if err != nil {
		return 0, err
	}
	defer a.allocs.mu.RUnlock()
	for _, d := range [2]*delta{a.allocs.newer[number], a.allocs.older[number]} {
		if d == nil {
			continue
		}
		for _, r := range slices.Backward(d.relocations) {
			if r.slab == slab {
				return r.to, nil
			}
		}
	}
	switch site, moved := p.Site(stripe % pageBits / s.Slab); {
	case !moved:
		return s.firstSite(stripe), nil
	case site >= s.sites():
		return 0, errSite
	default:
		return site, nil
	}
}

// prepareMoves adds to t the whole slabs of a span that can move, and returns their
// stripes. A slab with blocks in the log stays, so that a checkpoint knows where they go.
func (a *Array) prepareMoves(t *txn, sp span, states stripeStates) (moving layout.Set, err error) {
	s := a.space.Load()
	if s.Slab == 0 || a.options.unlogged {
		return 0, nil
	}
	size := s.Slab * s.stripeBytes
	for slab := ceilDiv(sp.off, size); slab < sp.end()/size; slab++ {
		first := slab * s.Slab
		stripes := layout.Range(int(first-sp.first), int(first-sp.first+s.Slab))
		if states.allocated&stripes != stripes || states.logged&stripes != 0 || a.anyBad(first, s.Slab) {
			continue
		}
		from, err := a.siteOf(s, first)
		if err != nil {
			return 0, err
		}
		to, ok := a.vacancies.take(slab)
		if !ok {
			a.checkpointSealed()
			if to, ok = a.vacancies.take(slab); !ok {
				break
			}
		}
		t.sites, moving = append(t.sites, to), moving|stripes
		for stripe := first; stripe < first+s.Slab; stripe++ {
			f, cells := a.wholeStripe(sp, stripe)
			t.add(format.Entry{Kind: format.Move, Cells: cells, Site: to, From: from}, f)
		}
	}
	return moving, nil
}
