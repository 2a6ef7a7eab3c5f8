package raid

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// recover replays the log and, if the array can take writes, sends it home.
func (a *Array) recover() {
	a.claim()
	a.logMu.Lock()
	defer a.logMu.Unlock()
	a.crashed = true

	replayed, undone, err := a.replay()
	for {
		// Start again without a member that has stopped answering.
		lost, ok := errors.AsType[*linkError](err)
		if !ok {
			break
		}
		if cause := a.eject([]failure{lost.failure}); cause != nil {
			a.labelMu.Lock()
			a.fail(cause)
			if m := a.memberOn(lost.link); m != nil {
				a.takeOut(m, format.Failed, lost.Error())
			}
			a.publish()
			a.labelMu.Unlock()
		}
		replayed, undone, err = a.replay()
	}
	if err != nil {
		a.labelMu.Lock()
		defer a.labelMu.Unlock()
		a.fail(err)
		a.publish()
		a.unreadable = a.failure
		return
	}

	if a.log.active.last < a.label.Log.Committed && a.view.Load().failure == nil {
		a.forgetLostMoves()
	}
	if replayed > 0 {
		a.report("array_recovered", "", fmt.Sprintf("replayed %d batches from the log", replayed))
	}
	// Records past the end may still be there, so the log has to restart. If the disks
	// are too full for that, trims get in under numbers that no old record has, unless
	// another recovery could decide differently on a batch that this one undid.
	a.log.broken.Store(true)
	a.kept.setPunching(true) // before the crash, perhaps
	switch err := a.drainLocked(); {
	case errors.Is(err, errMapLost):
		a.halt(err)
	case err != nil && replayed > 0 && !undone:
		a.log.broken.Store(false)
		a.log.skip = a.generation() << 20
	}
}

// forgetLostMoves deals with a log that ends before batches that may be partly in
// the map. The members must agree on where each slab is, and no site is known to be vacant.
func (a *Array) forgetLostMoves() {
	err := a.copyMap(a.space.Load(), a.view.Load().writers, directly)
	if err == nil {
		err = a.update(2, func() { a.label.Vacant = nil })
	}
	if err != nil {
		a.halt(err)
	}
}

// replay returns how many batches committed, and whether it found one that did not.
func (a *Array) replay() (replayed int, undone bool, err error) {
	log := a.label.Log
	a.rewind(log)
	if err := a.loadDirectory(); err != nil {
		return 0, false, err
	}
	batches, durable, err := a.scanLog(log)
	if err != nil {
		return 0, false, err
	}
	for i, b := range batches {
		committed := true
		if b.Number <= durable {
			a.redo(b)
		} else if committed, err = a.settle(b); err != nil {
			return 0, false, err
		}
		if !committed {
			batches, undone = batches[:i], true
			a.rewind(log)
			for _, b := range batches {
				a.redo(b)
			}
			break
		}
	}
	a.durable.Store(durable)
	return len(batches), undone, nil
}

// rewind forgets all that was replayed.
func (a *Array) rewind(log format.Log) {
	a.retire(true)
	a.resetLog(log)
}

// A hole is a block of a batch that did not reach its member.
type hole struct {
	piece
	row int // within the piece
}

func (a *Array) redo(b *found) {
	if b.Epoch != a.log.active.number {
		a.swapHalves()
	}
	a.log.pieces.of(a.space.Load(), b.Entries)
	a.apply(b.Batch, &a.log.pieces, b.sums)
	for _, h := range b.holes {
		a.slots[h.slot].put(h.home/block+int64(h.row), 1, 0, nil)
	}
}

var errTornTarget = errors.New("a crash tore its log while it was being rebuilt")

// settle decides a batch that may not have been flushed. Missing blocks are
// erasures: the batch committed if the rest determine them all. They are then
// written where they belonged, so that the batch is whole before any of it goes home.
func (a *Array) settle(b *found) (committed bool, err error) {
	s, v, ps := a.space.Load(), a.view.Load(), &a.log.pieces
	ps.of(s, b.Entries)
	var headless []writer
	for i, w := range v.writers {
		if b.Parts[w.slot].Blocks == 0 {
			continue
		}
		refusals := w.link.refusals.Load()
		holes, err := a.findHoles(b, w)
		if w.link.refusals.Load() != refusals {
			b.refused |= layout.One(w.slot)
		}
		if err != nil {
			return false, &linkError{failure{w.link, err}}
		}
		whole := holes == nil && b.records[w.link] != nil
		switch target := i >= len(v.writers)-len(v.targets); {
		case whole:
		case target:
			// It is not trusted yet, so it can simply catch up later.
			return false, &linkError{failure{w.link, errTornTarget}}
		case b.records[w.link] == nil:
			headless = append(headless, w)
			fallthrough
		default:
			b.holes = append(b.holes, holes...)
		}
	}
	a.redo(b)
	if b.holes == nil && headless == nil {
		return true, nil
	}

	g := newGroup()
	defer g.release()
	contents := make([]byte, len(b.holes)*block)
	for i, h := range b.holes {
		e := b.Entries[h.entry]
		if _, err := a.siteOf(s, e.Stripe); errors.Is(err, errMapLost) {
			a.halt(err) // the stripe cannot be read either way, but the others can
			continue
		}
		f := newFrame(s, e.Stripe, e.Row+h.row, 1, policy{reading: reading{how: quiet}, recovering: true})
		f.cells[h.cell] = contents[i*block:][:block]
		err := a.fill(f, layout.One(h.cell))
		f.release()
		// A logged copy that is whole may still have failed its one noisy read.
		if s.mirrored() && (err == nil && h.payload < 0 || isDamage(err)) {
			err = a.confirmCopy(b, h, contents[i*block:][:block])
		}
		if isDamage(err) && a.couldHide(b.refused) {
			return false, errLogDamaged
		} else if isDamage(err) {
			return false, nil
		} else if err != nil {
			for _, l := range v.readers {
				if l != nil && (l.doubted.Load() || l.isHung()) {
					return false, &linkError{failure{l, err}}
				}
			}
			return false, fmt.Errorf("replaying the log: %w", err)
		}
	}
	if a.view.Load().failure != nil {
		return true, nil // the holes stay, and reads reconstruct them
	}

	var calls [format.MaxSlots]*call
	callOn := func(slot int) *call {
		if calls[slot] == nil {
			calls[slot] = g.add(v.readers[slot])
		}
		return calls[slot]
	}
	for i, h := range b.holes {
		data, home := contents[i*block:][:block], h.home/block+int64(h.row)
		if b.sums[h.slot] == nil {
			b.sums[h.slot] = make([]uint32, ps.sums[h.slot])
		}
		b.sums[h.slot][h.sum+h.row] = format.Sum(data)
		off := ps.offset(s, b.Batch, h.piece) + int64(h.row)*block
		callOn(h.slot).write(data, off)
		if h.payload < 0 {
			a.slots[h.slot].forget(home)
		} else {
			a.slots[h.slot].put(home, 1, off, b.sums[h.slot][h.sum+h.row:])
		}
	}
	for _, w := range headless {
		record := format.Record{Batch: *b.Batch, Slot: w.slot, Sums: b.sums[w.slot]}
		callOn(w.slot).write(record.Encode(nil, a.id), s.logOffset(b.Epoch, b.Parts[w.slot].Position))
	}
	b.holes = nil
	if failures := g.wait(); failures != nil {
		if errors.Is(failures[0].err, disk.ErrNoSpace) {
			a.halt(failures[0].err)
		}
		return false, &linkError{failures[0]}
	}
	return true, nil
}

// confirmCopy makes p a mirror's block as the batch wrote it. Unlike a logged block,
// one at home is not verified when it is read, and a vote must not copy noise. Parity
// relies on its members' checksum layers for that, here as in a rebuild.
func (a *Array) confirmCopy(b *found, h hole, p []byte) error {
	s, v, ps := a.space.Load(), a.view.Load(), &a.log.pieces
	var ballots [][]byte
	for _, other := range ps.list {
		sums, l := b.sums[other.slot], v.readers[other.slot]
		if other.entry != h.entry || sums == nil || l == nil {
			continue
		}
		matches := func(p []byte) bool { return format.Sum(p) == sums[other.sum+h.row] }
		if matches(p) {
			return nil
		}
		if ok, err := l.readChecked(p, ps.offset(s, b.Batch, other)+int64(h.row)*block, quiet, matches); ok || err != nil {
			return err
		}
		// Each copy may have been stored with other wrong bits.
		if ballots = append(ballots, slices.Clone(p)); bitMajority(p, ballots, len(ballots)/2+1) && matches(p) {
			return nil
		}
	}
	return errBeyondRepair
}

// findHoles checks a member's blocks of a batch against their checksums.
func (a *Array) findHoles(b *found, w writer) (holes []hole, err error) {
	s, ps, sums := a.space.Load(), &a.log.pieces, b.sums[w.slot]
	buffer := make([]byte, s.Chunk)
	for _, p := range ps.list {
		if p.slot != w.slot {
			continue
		}
		off, data := ps.offset(s, b.Batch, p), buffer[:p.rows*block]
		read := sums != nil && w.link.read(data, off, quiet, time.Time{}) == nil
		for row := range p.rows {
			matches := func(data []byte) bool { return format.Sum(data) == sums[p.sum+row] }
			ok := read && matches(data[row*block:][:block])
			if !ok && sums != nil {
				if ok, err = w.link.readChecked(data[row*block:][:block], off+int64(row)*block, quiet, matches); err != nil {
					return nil, err
				}
			}
			if !ok {
				holes = append(holes, hole{p, row})
			}
		}
	}
	return holes, nil
}
