package raid

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// vote is fill for a voted mirror: the contents are those that most of the fresh
// members agree on.
func (a *Array) vote(f *frame, want layout.Set) error {
	v, r := a.view.Load(), f.reading
	if !f.space.Survives(v.lost) {
		return f.lose(want, errUnreachable)
	}
	r.raw = true
	voters := f.all() &^ f.on(v.lost)
	majority := voters.Len()/2 + 1

	var got readResult
	if r.how == hasty {
		got = a.readCells(f, voters&^f.have&^f.on(layout.Set(v.slow.Load())), r)
		r.how = patient
	}
	if _, most := f.leader(); most.Len() < majority || f.how != hasty {
		more := a.readCells(f, voters&^f.have&^got.damaged&^got.silent, r)
		got = readResult{damaged: got.damaged | more.damaged, silent: got.silent | more.silent, late: got.late || more.late}
	}
	winner, most := f.leader()
	switch {
	case got.late:
		return errLate
	case f.rows > 1 && (most != f.have || got.damaged != 0):
		return a.voteByRows(f, want)
	case most.Len() >= majority:
	case a.options.ByBit && a.voteByBit(f, majority, r):
		// The result is in the buffer after the last cell's.
		winner, most = f.space.Cells, 0
		for c := range f.have.All {
			if bytes.Equal(f.cells[c], f.cells[winner]) {
				most |= layout.One(c)
			}
		}
		defer func() { f.cells[winner] = nil }()
	case got.silent != 0:
		return f.lose(want, errUnreachable)
	default:
		a.repair(f, voters&^most, 0)
		return f.lose(want, errNoMajority)
	}

	losers := f.have &^ most
	for c := range losers.All {
		if slot, off := f.space.home(f.stripe, c, f.row); v.readers[slot] != nil {
			v.readers[slot].tally.Load().mismatch(off)
		}
	}
	wrong := losers | got.damaged
	f.provide(want | wrong)
	for c := range ((want | wrong) &^ most).All {
		copy(f.cells[c], f.cells[winner])
	}
	f.have |= want | wrong
	a.repair(f, wrong, wrong)
	return nil
}

// voteByRows keeps the ballots that are in, though they are not yet the truth.
func (a *Array) voteByRows(f *frame, want layout.Set) error {
	err := a.byRows(f, want, a.vote)
	if err != nil {
		f.have = 0
	}
	return err
}

// leader returns the largest set of filled cells that are equal, and one of them.
func (f *frame) leader() (winner int, most layout.Set) {
	for rest := f.have; rest.Len() > most.Len(); {
		first := rest.First()
		same := layout.One(first)
		for c := range (rest &^ same).All {
			if bytes.Equal(f.cells[c], f.cells[first]) {
				same |= layout.One(c)
			}
		}
		if same.Len() > most.Len() {
			winner, most = first, same
		}
		rest &^= same
	}
	return winner, most
}

// voteByBit takes the majority of each bit of one row. Noise in two reads can
// outvote the truth, and a repair would make that permanent, so a result counts
// only when fresh reads give it again.
func (a *Array) voteByBit(f *frame, majority int, r reading) bool {
	result, previous := make([]byte, block), make([]byte, block)
	confirmable := bitMajority(previous, f.ballots(), majority)
	for range 4 {
		again := newFrame(f.space, f.stripe, f.row, 1, f.policy)
		a.readCells(again, f.have, r)
		decided := bitMajority(result, again.ballots(), majority)
		again.release()
		if decided && confirmable && bytes.Equal(result, previous) {
			f.cells[f.space.Cells] = result
			return true
		}
		result, previous, confirmable = previous, result, decided
	}
	return false
}

func (f *frame) ballots() (ballots [][]byte) {
	for c := range f.have.All {
		ballots = append(ballots, f.cells[c])
	}
	return ballots
}

// bitMajority sets each bit of out to the value that at least majority ballots
// give it, and reports whether every bit had one.
func bitMajority(out []byte, ballots [][]byte, majority int) bool {
	if len(ballots) < majority {
		return false
	}
	le := binary.LittleEndian
	for i := 0; i < len(out); i += 8 {
		all, some := ^uint64(0), uint64(0)
		for _, b := range ballots {
			all, some = all&le.Uint64(b[i:]), some|le.Uint64(b[i:])
		}
		for disputed := all ^ some; disputed != 0; disputed &= disputed - 1 {
			bit, ones := bits.TrailingZeros64(disputed), 0
			for _, b := range ballots {
				ones += int(le.Uint64(b[i:]) >> bit & 1)
			}
			if ones >= majority {
				all |= 1 << bit
			} else if len(ballots)-ones < majority {
				return false
			}
		}
		le.PutUint64(out[i:], all)
	}
	return true
}
