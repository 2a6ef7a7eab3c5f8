package raid

import (
	"context"
	"crypto/subtle"
	"errors"
	"slices"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// Write stores p at off. It returns once every member concerned has the new data
// or parity in its log, or for a new stripe or a whole slab at home.
func (a *Array) Write(ctx context.Context, p []byte, off int64) error {
	for {
		if err := a.begin(ctx, off, int64(len(p))); err != nil || len(p) == 0 {
			return err
		}
		sp := a.space.Load().span(p, off)
		err := a.writeSpan(sp, true)
		// A vacant site may lack space, or have a bad block, where the slab's own does not.
		if sp.n >= format.MinSlab && (errors.Is(err, disk.ErrNoSpace) || errors.Is(err, ErrLastCopy) && errors.Is(err, disk.ErrMedium)) {
			err = a.writeSpan(sp, false)
		}
		// Trimmed stripes give their space back only at a checkpoint.
		if errors.Is(err, disk.ErrNoSpace) && a.freesPending() && a.drain() == nil {
			err = a.writeSpan(sp, false)
		}
		if errors.Is(err, disk.ErrMedium) || errors.Is(err, disk.ErrCorrupt) {
			return &disk.Error{Class: disk.ErrMedium, Off: off, Len: int64(len(p)), Cause: err}
		}
		if p, off = p[len(sp.data):], sp.end(); err != nil || len(p) == 0 {
			return err
		}
	}
}

func (a *Array) freesPending() bool {
	return slices.ContainsFunc(a.allocs.changes(true), func(c *pageChange) bool { return c.freed != format.Bits{} })
}

func (a *Array) writeSpan(sp span, mayMove bool) error {
	a.stripes.lock(sp.first, sp.n)
	defer a.stripes.unlock(sp.first, sp.n)
	s, v := a.space.Load(), a.view.Load()
	if v.failure != nil {
		return v.failure
	}
	states, err := a.stripeStates(sp.first, sp.n)
	if err != nil {
		return err
	}
	if states.freed&^states.allocated != 0 {
		stripes := blockRange{sp.first, sp.first + sp.n}
		if err := a.keepHomes(stripes); err != nil {
			return err
		}
		defer a.kept.release(stripes)
		if states, err = a.stripeStates(sp.first, sp.n); err != nil {
			return err
		}
	}
	fresh := sp.n - int64(states.allocated.Len())
	for number := sp.first / pageBits; fresh > 0 && number <= (sp.first+sp.n-1)/pageBits; number++ {
		if err := a.reservePage(number); err != nil {
			return err
		}
	}
	if cost := min(writeMemory, (int64(len(sp.data))/int64(s.Data)+fresh*s.Chunk)*int64(s.Cells)); cost > defaultChunk {
		_ = a.memory.Acquire(context.Background(), cost) // it fails only when its context ends
		defer a.memory.Release(cost)
	}
	if !sp.aligned() {
		whole := sp.padded()
		defer bufpool.Put(whole.data)
		if err := a.readEdges(sp, whole); err != nil {
			return err
		}
		sp = whole
		// Reading may have repaired a block, and so put it in the log.
		if states, err = a.stripeStates(sp.first, sp.n); err != nil {
			return err
		}
	}

	t := newTxn()
	defer t.release()
	rest := layout.Range(0, int(sp.n))
	if mayMove {
		var moving layout.Set
		moving, err = a.prepareMoves(t, sp, states)
		rest &^= moving
	}
	if err == nil && rest.Len() > 1 && v.distant.Load() {
		err, rest = a.prepareTogether(t, sp, rest, states), 0
	}
	for ; rest != 0 && err == nil; rest &= rest - 1 {
		err = a.prepare(t, sp, rest.First(), states)
	}
	if err != nil {
		a.vacancies.giveBack(t, false)
		return err
	}
	return a.commit(t)
}

// readEdges fills whole with sp, and with the old bytes of the blocks that sp only starts or ends in.
func (a *Array) readEdges(sp, whole span) error {
	s, last := a.space.Load(), len(whole.data)-block
	if sp.off > whole.off || last == 0 {
		if l := a.readSpan(s.span(whole.data[:block], whole.off), policy{}); l.err != nil {
			return l.err
		}
	}
	if sp.end() < whole.end() && last > 0 {
		if l := a.readSpan(s.span(whole.data[last:], whole.end()-block), policy{}); l.err != nil {
			return l.err
		}
	}
	copy(whole.data[sp.off-whole.off:], sp.data)
	return nil
}

func (a *Array) prepareTogether(t *txn, sp span, stripes layout.Set, states stripeStates) error {
	parts := make([]txn, sp.n)
	err := parallel(len(parts), len(parts), func(i int) error {
		if !stripes.Has(i) {
			return nil
		}
		return a.prepare(&parts[i], sp, i, states)
	})
	for i := range parts {
		t.entries, t.frames = append(t.entries, parts[i].entries...), append(t.frames, parts[i].frames...)
	}
	return err
}

// prepare adds to t the new data and parity of a span's i'th stripe.
func (a *Array) prepare(t *txn, sp span, i int, states stripeStates) error {
	s, stripe := a.space.Load(), sp.first+int64(i)
	if !states.allocated.Has(i) {
		return a.prepareFirst(t, sp, stripe, states.freed.Has(i))
	}
	data, from := s.within(sp, stripe)
	bands, n := s.bands(from, len(data))
	for _, b := range bands[:n] {
		if err := a.prepareBand(t, sp, stripe, b); err != nil {
			return err
		}
	}
	return nil
}

// prepareFirst builds a whole new stripe. It may go straight home, where it
// overwrites nothing, unless a crash could still undo the trim that freed it.
func (a *Array) prepareFirst(t *txn, sp span, stripe int64, freed bool) error {
	site, err := a.siteOf(a.space.Load(), stripe)
	if err != nil {
		return err
	}
	f, cells := a.wholeStripe(sp, stripe)
	e := format.Entry{Kind: format.Direct, Cells: cells, Site: site}
	if freed || a.anyBad(stripe, 1) {
		e = format.Entry{Kind: format.Allocate, Cells: cells}
	}
	t.add(e, f)
	return nil
}

// wholeStripe builds a stripe from a span and zeros, and returns the cells that can be written.
func (a *Array) wholeStripe(sp span, stripe int64) (*frame, layout.Set) {
	s := a.space.Load()
	f := newFrame(s, stripe, 0, s.rows, policy{})
	for c := range f.code.Data.All {
		switch from, to := f.offset(c), f.offset(c)+s.Chunk; {
		case from >= sp.off && to <= sp.end():
			f.cells[c] = f.part(sp, c)
		case to <= sp.off || from >= sp.end():
			f.cells[c] = zeros[:s.Chunk]
		default:
			f.provide(layout.One(c))
			clear(f.cells[c])
			copy(f.cells[c][max(sp.off-from, 0):], sp.data[max(from-sp.off, 0):])
		}
	}
	cells := f.on(a.view.Load().writable)
	f.encode(cells & f.code.Parity)
	return f, cells
}

// encode computes parity cells from the data cells.
func (f *frame) encode(parity layout.Set) {
	for p := range parity.All {
		if f.space.Data == 1 {
			f.cells[p] = f.cells[0]
			continue
		}
		f.provide(layout.One(p))
		f.code.Encode(f.cells[:], p, f.cells[p])
	}
}

// prepareBand computes new parity in whichever way needs fewer reads: from the old
// data and parity, or from the data that is not being written.
func (a *Array) prepareBand(t *txn, sp span, stripe int64, b band) error {
	s, v := a.space.Load(), a.view.Load()
	f := newFrame(s, stripe, b.row, b.rows, policy{})
	writable, lost := f.on(v.writable), f.on(v.lost)
	parity := f.code.Affected(b.cells) & writable
	old, others := b.cells|parity, f.code.Sources(parity)&^b.cells
	cost := func(reads layout.Set) int { return reads.Len() + min((reads&lost).Len(), 1)*s.Data }

	byDelta := cost(old) <= cost(others)
	var err error
	for range 2 {
		reads := others
		if byDelta {
			reads = old
		}
		if err = a.fill(f, reads); !isDamage(err) {
			break
		}
		byDelta = !byDelta
	}
	e := format.Entry{Kind: format.Update, Cells: old & writable}
	switch {
	case err == nil:
	case isDamage(err) && b.rows > 1:
		f.release()
		for row := b.row; row < b.row+b.rows; row++ {
			if err := a.prepareBand(t, sp, stripe, band{row, 1, b.cells}); err != nil {
				return err
			}
		}
		return nil
	case isDamage(err) && b.cells&lost == 0:
		// The row is already beyond repair. Keep the new data, and give up the
		// parity until the rest of the row is rewritten too.
		e.Cells, e.Void, parity, byDelta = b.cells, parity, 0, false
	default:
		f.release()
		return err
	}

	for c := range b.cells.All {
		data := f.part(sp, c)
		if byDelta {
			subtle.XORBytes(f.cells[c], f.cells[c], data)
			f.code.Update(f.cells[:], parity, c, f.cells[c])
		}
		f.cells[c] = data
	}
	if !byDelta {
		f.encode(parity)
	}
	t.add(e, f)
	return nil
}
