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
// or parity in its log, or for a new stripe at home.
func (a *Array) Write(ctx context.Context, p []byte, off int64) error {
	for {
		if err := a.begin(ctx, off, int64(len(p))); err != nil || len(p) == 0 {
			return err
		}
		sp := a.space.Load().span(p, off)
		err := a.writeSpan(sp)
		// Trimmed stripes give their space back only at a checkpoint.
		if errors.Is(err, disk.ErrNoSpace) && a.freesPending() && a.drain() == nil {
			err = a.writeSpan(sp)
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

func (a *Array) writeSpan(sp span) error {
	a.stripes.lock(sp.first, sp.n)
	defer a.stripes.unlock(sp.first, sp.n)
	s, v := a.space.Load(), a.view.Load()
	if v.failure != nil {
		return v.failure
	}
	allocated, freed, err := a.stripeStates(sp.first, sp.n)
	if err != nil {
		return err
	}
	fresh := sp.n - int64(layout.Set(allocated).Len())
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
	}

	t := newTxn()
	defer t.release()
	switch {
	case sp.n > 1 && v.distant.Load():
		err = a.prepareTogether(t, sp, allocated, freed)
	default:
		for i := int64(0); i < sp.n && err == nil; i++ {
			err = a.prepare(t, sp, sp.first+i, allocated>>i&1 != 0, freed>>i&1 != 0)
		}
	}
	if err == nil {
		err = a.writeHome(t)
	}
	if err != nil {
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

func (a *Array) prepareTogether(t *txn, sp span, allocated, freed uint64) error {
	parts := make([]txn, sp.n)
	err := parallel(len(parts), len(parts), func(i int) error {
		return a.prepare(&parts[i], sp, sp.first+int64(i), allocated>>i&1 != 0, freed>>i&1 != 0)
	})
	for i := range parts {
		t.entries, t.frames = append(t.entries, parts[i].entries...), append(t.frames, parts[i].frames...)
	}
	return err
}

// prepare adds to t the new data and parity of one stripe.
func (a *Array) prepare(t *txn, sp span, stripe int64, allocated, freed bool) error {
	s := a.space.Load()
	if !allocated {
		a.prepareFirst(t, sp, stripe, freed)
		return nil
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
func (a *Array) prepareFirst(t *txn, sp span, stripe int64, freed bool) {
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
	e := format.Entry{Kind: format.Direct, Cells: f.on(a.view.Load().writable)}
	f.encode(e.Cells & f.code.Parity)
	for c := range e.Cells.All {
		if slot, off := s.home(stripe, c, 0); freed || a.slots[slot].anyBad(off/block, (off+s.Chunk)/block) {
			e.Kind = format.Allocate
		}
	}
	t.add(e, f)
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

// writeHome writes the stripes of t that bypass the log, with one call for each
// run of chunks on a member.
func (a *Array) writeHome(t *txn) error {
	goesHome := func(e format.Entry) bool { return e.Kind == format.Direct || a.options.unlogged }
	if !slices.ContainsFunc(t.entries, goesHome) {
		return nil
	}
	s, g := a.space.Load(), newGroup()
	defer g.release()
	t.pieces.of(s, t.entries)
	for _, w := range a.view.Load().writers {
		if t.pieces.sums[w.slot] == 0 {
			continue
		}
		c, room := g.add(w.link), g.buffer(t.pieces.sums[w.slot]*block)
		for _, p := range t.pieces.list {
			if p.slot != w.slot || !goesHome(t.entries[p.entry]) {
				continue
			}
			n := copy(room, t.frames[p.entry].cells[p.cell])
			if last := len(c.segments) - 1; last >= 0 && c.segments[last].off+int64(len(c.segments[last].data)) == p.home {
				c.segments[last].data = c.segments[last].data[:len(c.segments[last].data)+n]
			} else {
				c.write(room[:n], p.home)
			}
			room = room[n:]
		}
	}
	if a.options.unlogged {
		for i := range t.entries {
			t.entries[i].Cells = 0
		}
	}
	return a.run(g)
}
