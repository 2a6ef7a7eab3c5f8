package raid

import (
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// An epoch is the batches in one half of the log.
type epoch struct {
	number uint64
	last   uint64 // its last batch, or the one before its first
	used   int64  // allocated stripes after that

	batches      int
	filled       [format.MaxSlots]int // blocks, by slot
	direct       int64                // stripes that bypassed the log
	moves        int64                // slabs
	pages        int                  // map pages that it changes
	began, ended time.Duration        // its first and latest append
}

// logState is the writing end of the log. It is guarded by logMu.
type logState struct {
	salt     uint64
	active   *epoch
	previous [format.MaxSlots]uint64 // each slot's last batch
	// broken is set after an append that some members took and others did not.
	// Recovery might roll that batch forward, so none may follow it.
	broken atomic.Bool
	// skip is added to the next batch's number, to outrank what a crash left past the end.
	skip uint64

	// These are reused from batch to batch.
	record format.Record
	frames []*frame
	all    []uint32 // the sums of all pieces
	pieces pieces
	sums   [format.MaxSlots][]uint32
}

// resetLog starts an empty log where a label says.
func (a *Array) resetLog(l format.Log) {
	a.log.salt, a.log.skip = l.Salt, 0
	a.log.broken.Store(false)
	clear(a.log.previous[:])
	a.log.active = &epoch{number: l.Epoch, last: l.Next - 1, used: l.Used}
	a.appended.Store(l.Next - 1)
	a.durable.Store(l.Next - 1)
	a.used.Store(l.Used)
}

// append writes one batch, with one call on each member that takes part. The
// caller holds logMu.
func (a *Array) append(txns []*txn) error {
	s, l := a.space.Load(), &a.log
	frees := txns[0].frees()
	if err := a.view.Load().failure; err != nil {
		return err
	}
	if l.broken.Load() || a.stuck.Load() && !frees {
		if err := a.drainLocked(); err != nil {
			return err
		}
	}
	b := &l.record.Batch
	b.Entries, l.frames, l.all = b.Entries[:0], l.frames[:0], l.all[:0]
	for _, t := range txns {
		b.Entries, l.frames = append(b.Entries, t.entries...), append(l.frames, t.frames...)
		l.all = append(l.all, t.sums...)
	}
	l.pieces.of(s, b.Entries)
	if !a.plan(b, frees) {
		if err := a.seal(); err != nil {
			return err
		}
		a.plan(b, frees)
	}

	g := newGroup()
	defer g.release()
	var records [format.MaxSlots][]byte
	for slot, part := range b.Parts {
		if l.sums[slot] = l.sums[slot][:0]; part.Blocks > 0 {
			records[slot] = g.buffer(part.Blocks * block)
		}
	}
	sums := l.all
	for _, p := range l.pieces.list {
		if p.payload >= 0 {
			copy(records[p.slot][(l.pieces.headerBlocks(b, p.slot)+p.payload)*block:], l.frames[p.entry].cells[p.cell])
		}
		l.sums[p.slot], sums = append(l.sums[p.slot], sums[:p.rows]...), sums[p.rows:]
	}
	for slot, record := range records[:s.Slots] {
		if record != nil {
			l.record.Slot, l.record.Sums = slot, l.sums[slot]
			l.record.Encode(record, a.id)
		}
	}
	for _, w := range a.view.Load().writers {
		if record := records[w.slot]; record != nil {
			g.add(w.link).write(record, s.logOffset(b.Epoch, b.Parts[w.slot].Position))
		}
	}
	if err := a.run(g); err != nil {
		l.broken.Store(true)
		return err
	}
	a.apply(b, &l.pieces, l.sums[:])
	l.skip = 0
	if frees && a.stuck.Load() {
		_ = a.drainLocked() // the trim is logged whether or not it has made enough room
	}
	return nil
}

// plan places a batch at the end of the active epoch, and reports whether it fits.
func (a *Array) plan(b *format.Batch, frees bool) bool {
	s, v, l := a.space.Load(), a.view.Load(), &a.log
	e := l.active
	b.Salt, b.Epoch, b.Number, b.Durable, b.Used = l.salt, e.number, e.last+1+l.skip, a.durable.Load(), e.used

	var takers layout.Set
	for _, p := range l.pieces.list {
		takers |= layout.One(p.slot)
	}
	for _, entry := range b.Entries {
		switch entry.Kind {
		case format.Update, format.Move:
			continue
		case format.Free:
			b.Used -= int64(entry.Count)
		default:
			b.Used++
		}
		takers |= v.writable // any one member can then say what is allocated
	}
	// The batch must be known after any tolerated loss, even if it changes one cell.
	for others := v.writable &^ v.lost &^ takers; others != 0 && (takers&^v.lost).Len() <= s.Tolerance; others &= others - 1 {
		takers |= layout.One(others.First())
	}

	room := s.halfBlocks()
	fits := e.pages < epochPages
	if !frees { // trims must fit when a full disk keeps the log from emptying
		room -= room / 8
		fits = fits && e.direct*s.Chunk*int64(s.Cells) < 2*s.LogHalf*int64(s.Slots) && (e.moves == 0 || 2*e.moves < s.Vacancies)
	}
	b.Parts = b.Parts[:0]
	for slot := range s.Slots {
		b.Parts = append(b.Parts, format.Part{Previous: l.previous[slot], Position: e.filled[slot]})
	}
	for slot := range takers.All {
		b.Parts[slot].Blocks = l.pieces.headerBlocks(b, slot) + l.pieces.payload[slot]
		fits = fits && e.filled[slot]+b.Parts[slot].Blocks <= room
	}
	return fits
}

// apply makes a batch that is in the log visible. A slot with no sums has lost its part.
func (a *Array) apply(b *format.Batch, ps *pieces, sums [][]uint32) {
	s, e := a.space.Load(), a.log.active
	for _, p := range ps.list {
		switch {
		case p.payload < 0:
		case sums[p.slot] == nil:
			a.slots[p.slot].put(p.home/block, p.rows, 0, nil)
		default:
			a.slots[p.slot].put(p.home/block, p.rows, ps.offset(s, b, p), sums[p.slot][p.sum:])
		}
	}
	for _, entry := range b.Entries {
		for cell := range entry.Void.All {
			slot, home := s.home(entry.Stripe, cell, entry.Row)
			a.slots[slot].put(home/block, entry.Count, 0, nil)
		}
		if entry.Kind == format.Direct {
			e.direct++
		}
		if entry.Kind == format.Move && entry.Stripe%s.Slab == 0 {
			e.moves++
		}
	}
	for slot, part := range b.Parts {
		if part.Blocks > 0 {
			e.filled[slot], a.log.previous[slot] = part.Position+part.Blocks, b.Number
		}
	}
	if e.ended = time.Since(clockStart); e.batches == 0 {
		e.began = e.ended
	}
	e.batches++
	e.pages, e.last, e.used = a.allocs.record(s, b.Entries), b.Number, b.Used
	a.used.Store(b.Used)
	a.appended.Store(b.Number)
}

// seal switches to the other half of the log, once that is empty. The caller holds logMu.
func (a *Array) seal() error {
	a.checkpointMu.Lock()
	defer a.checkpointMu.Unlock()
	if a.sealed != nil {
		// After a failure only both halves together may free enough room.
		if both := a.stuck.Load(); both {
			return a.checkpoint(both)
		}
		if err := a.checkpoint(false); err != nil {
			return err
		}
	}
	a.swapHalves()
	a.wake.checkpointer.send()
	return nil
}

func (a *Array) swapHalves() {
	a.sealed = a.log.active
	a.log.active = &epoch{number: a.sealed.number + 1, last: a.sealed.last, used: a.sealed.used}
	a.allocs.seal()
	for slot := range a.slots {
		a.slots[slot].seal()
	}
}
