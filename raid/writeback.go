package raid

import (
	"cmp"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

const (
	// windowBlocks of the log are read at once, then sorted and merged.
	windowBlocks = 256
	syncWindows  = 4
	// A checkpoint works on this many members at once, and keeps this many writes
	// in flight on each that is distant.
	writeBackMembers = 16
	writeBackDepth   = 32
)

// A backlog is one slot's part of a checkpoint. Its lists are reused, under checkpointMu.
type backlog struct {
	moves, good []move
	segments    []segment
}

// writeBack copies the newest logged contents of each block to its home.
func (a *Array) writeBack(both bool, changes []*pageChange) error {
	s := a.space.Load()
	gone := map[int64]*format.Bits{}
	for _, c := range changes {
		if bits := c.gone(); bits != (format.Bits{}) {
			gone[c.number] = &bits
		}
	}
	return parallel(s.Slots, writeBackMembers, func(slot int) error {
		if a.view.Load().source(slot) == nil {
			return nil // the stamps will tell whoever takes the slot
		}
		b := &a.backlogs[slot]
		b.moves = a.slots[slot].moves(b.moves[:0], both)
		moves := b.moves
		if len(gone) > 0 {
			moves = slices.DeleteFunc(moves, func(m move) bool {
				stripe, _, _, _ := s.locate(slot, m.home*block)
				return gone[stripe/pageBits] != nil && gone[stripe/pageBits].Has(stripe%pageBits)
			})
		}
		// Syncing as it goes keeps the drive busy while the rest is copied. An error
		// is sticky, so the checkpoint's own flush meets it.
		var syncing atomic.Bool
		for windows := 1; len(moves) > 0 && moves[0].at != nowhere; windows++ {
			if l := a.view.Load().source(slot); l != nil && windows%syncWindows == 0 && syncing.CompareAndSwap(false, true) {
				go func() {
					_ = l.flush()
					syncing.Store(false)
				}()
			}
			n := 1
			for n < len(moves) && moves[n].at < moves[0].at+windowBlocks {
				n++
			}
			if err := a.writeWindow(slot, moves[:n]); err != nil {
				return err
			}
			moves = moves[n:]
		}
		for _, m := range moves {
			a.markBad(slot, m.home, 1)
		}
		return nil
	})
}

func (a *Array) markBad(slot int, first, n int64) {
	a.slots[slot].markBad(first, first+n)
	a.mendDue.Store(true)
}

// writeWindow sends home blocks that lie close together in a slot's log.
func (a *Array) writeWindow(slot int, moves []move) error {
	g := newGroup()
	defer g.release()
	first := moves[0].at
	window := g.buffer(int(moves[len(moves)-1].at-first+1) * block)

	var good []move
	for {
		l := a.view.Load().source(slot)
		if l == nil {
			return nil
		}
		var err error
		if good, err = a.readWindow(l, slot, window, moves); err == nil {
			break
		}
		if err := a.eject([]failure{{l, err}}); err != nil {
			return err
		}
	}
	s := a.space.Load()
	for i := range good {
		stripe, _, _, _ := s.locate(slot, good[i].home*block)
		site, err := a.siteOf(s, stripe)
		if err != nil {
			return err
		}
		good[i].to = s.at(site, stripe, good[i].home*block)
	}
	b := &a.backlogs[slot]
	segments := mergeMoves(b.segments[:0], g, window, first, good)
	b.good, b.segments = good, segments
	defer clear(segments)
	for _, w := range a.view.Load().writers {
		if w.slot != slot || len(segments) == 0 {
			continue
		}
		depth := 1
		if w.link.writeTime.Load() > distant {
			depth = writeBackDepth
		}
		for share := range slices.Chunk(segments, (len(segments)+depth-1)/depth) {
			c := g.add(w.link)
			c.segments = append(c.segments, share...)
		}
	}
	err := a.run(g)
	// Blocks that the last copy cannot store are lost, but must not block the log.
	otherwise := func(c *call) bool { return c.err != nil && !errors.Is(c.err, disk.ErrMedium) }
	if err != nil && (!errors.Is(err, ErrLastCopy) || slices.ContainsFunc(g.calls, otherwise)) {
		return err
	}
	for _, s := range segments {
		a.slots[slot].clearBad(s.home/block, (s.home+int64(len(s.data)))/block)
	}
	if err != nil {
		for _, c := range g.calls {
			for _, s := range c.refused {
				a.markBad(slot, s.home/block, int64(len(s.data)/block))
			}
		}
	}
	return nil
}

// mergeMoves makes one write of each run of blocks that are neighbours at home.
func mergeMoves(segments []segment, g *group, window []byte, first uint32, moves []move) []segment {
	contents := func(m move) []byte { return window[int(m.at-first)*block:] }
	slices.SortFunc(moves, func(x, y move) int { return cmp.Compare(x.to, y.to) })
	var room []byte
	for len(moves) > 0 {
		n, inOrder := 1, true
		for ; n < len(moves) && moves[n].home == moves[n-1].home+1 && moves[n].to == moves[n-1].to+block; n++ {
			inOrder = inOrder && moves[n].at == moves[n-1].at+1
		}
		data := contents(moves[0])
		if !inOrder {
			if room == nil {
				room = g.buffer(len(moves) * block)
			}
			data, room = room, room[n*block:]
			for i, m := range moves[:n] {
				copy(data[i*block:], contents(m)[:block])
			}
		}
		segments = append(segments, segment{off: moves[0].to, home: moves[0].home * block, data: data[:n*block]})
		moves = moves[n:]
	}
	return segments
}

// readWindow reads and verifies logged blocks, and returns those that are good.
// The others are marked bad, to be reconstructed like any unreadable block.
func (a *Array) readWindow(l *link, slot int, window []byte, moves []move) (good []move, err error) {
	first := moves[0].at
	wholeErr := l.read(window, int64(first)*block, quiet, time.Time{})
	if wholeErr != nil && !isDamage(wholeErr) {
		return nil, wholeErr
	}
	good = a.backlogs[slot].good[:0]
	for _, m := range moves {
		p, off := window[int(m.at-first)*block:][:block], int64(m.at)*block
		ok := wholeErr == nil && format.Sum(p) == m.sum
		if !ok {
			if ok, err = l.readChecked(p, off, patient, func(p []byte) bool { return format.Sum(p) == m.sum }); err != nil {
				return nil, err
			}
		}
		// A copy with a few wrong bits still helps a vote by bit.
		if ok || a.options.ByBit && l.read(p, off, quiet, time.Time{}) == nil {
			good = append(good, m)
			continue
		}
		l.tally.Load().mismatch(off)
		a.markBad(slot, m.home, 1)
	}
	return good, nil
}
