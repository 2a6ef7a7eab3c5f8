package raid

import (
	"errors"
	"fmt"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// A frame holds some rows of a stripe's cells. Each row is one codeword.
type frame struct {
	policy
	space     *space
	code      *layout.Code
	stripe    int64
	row, rows int

	cells    [format.MaxSlots][]byte
	have     layout.Set // cells whose buffers are filled
	computed layout.Set // those of them that were not read
	owned    [][]byte

	lostFrom, lostTo int64 // volume offsets that span the data that could not be had
}

// A policy says how a frame is filled.
type policy struct {
	reading
	recovering bool // decode even a vote, and repair nothing
	racing     bool // one side of an eager race, which may outlive the stripe's lock
	other      bool // take the second of two ways to a cell
	findings   *format.Scrub
}

var frames = sync.Pool{New: func() any { return new(frame) }}

func newFrame(s *space, stripe int64, row, rows int, p policy) *frame {
	f := frames.Get().(*frame)
	f.policy, f.space, f.code, f.stripe, f.row, f.rows = p, s, s.Code(stripe), stripe, row, rows
	return f
}

func (f *frame) release() {
	for _, b := range f.owned {
		bufpool.Put(b)
	}
	clear(f.owned)
	clear(f.cells[:f.space.Cells])
	f.owned, f.have, f.computed, f.lostFrom, f.lostTo = f.owned[:0], 0, 0, 0, 0
	frames.Put(f)
}

// provide gives cells a buffer if they have none.
func (f *frame) provide(cells layout.Set) {
	for c := range cells.All {
		if f.cells[c] == nil {
			f.cells[c] = bufpool.Get(f.rows * block)
			f.owned = append(f.owned, f.cells[c])
		}
	}
}

// oneRow returns a frame of f's i'th row, which shares the buffers of some cells.
func (f *frame) oneRow(i int, shared layout.Set) *frame {
	sub := newFrame(f.space, f.stripe, f.row+i, 1, f.policy)
	for c := range shared.All {
		sub.cells[c] = f.cells[c][i*block:][:block]
	}
	sub.have, sub.computed = f.have&shared, f.computed&shared
	return sub
}

// eachRow calls do with each row, and gathers what they found and lost. The rows
// run side by side, since a bad block mostly costs the pauses between its retries.
func (f *frame) eachRow(shared layout.Set, do func(*frame) error) (err error) {
	var mu sync.Mutex
	var computed layout.Set
	_ = parallel(f.rows, 16, func(i int) error {
		row := f.oneRow(i, shared)
		defer row.release()
		if f.findings != nil {
			row.findings = new(format.Scrub)
		}
		rowErr := do(row)
		mu.Lock()
		defer mu.Unlock()
		err, computed = worse(err, rowErr), computed|row.computed&shared
		f.widenLost(row.lostFrom, row.lostTo)
		if f.findings != nil {
			addFindings(f.findings, row.findings)
		}
		return nil
	})
	f.computed |= computed
	return err
}

func (f *frame) all() layout.Set { return f.code.Data | f.code.Parity }

func (f *frame) on(slots layout.Set) layout.Set { return f.space.On(f.stripe, slots) }

// offset is the volume offset of a data cell's first row in the frame.
func (f *frame) offset(cell int) int64 {
	return f.stripe*f.space.stripeBytes + int64(cell)*f.space.Chunk + int64(f.row)*block
}

func (f *frame) widenLost(from, to int64) {
	if from == to {
		return
	}
	if f.lostFrom < f.lostTo {
		from, to = min(from, f.lostFrom), max(to, f.lostTo)
	}
	f.lostFrom, f.lostTo = from, to
}

var (
	errBeyondRepair = fmt.Errorf("%w: too many members are damaged at the same place", disk.ErrMedium)
	errNoMajority   = fmt.Errorf("%w: the copies have no majority", disk.ErrCorrupt)
	errUnreachable  = fmt.Errorf("%w: too few members answer", disk.ErrLink)
)

// lose notes that cells cannot be had, and returns why.
func (f *frame) lose(cells layout.Set, why error) error {
	for c := range (cells & f.code.Data).All {
		f.widenLost(f.offset(c), f.offset(c)+int64(f.rows)*block)
	}
	return why
}

// worse picks the error that promises less: damage vouches for all other bytes.
func worse(a, b error) error {
	if a == nil || b != nil && isDamage(a) {
		return b
	}
	return a
}

// A readResult sorts the cells that could not be read.
type readResult struct {
	damaged layout.Set // the member answered, but not with the data
	slow    layout.Set
	silent  layout.Set // the member did not answer
	late    bool       // the caller's deadline passed
}

func (r *readResult) note(f *frame, cell int, err error) {
	switch {
	case err == nil:
		f.have |= layout.One(cell)
	case isDamage(err):
		r.damaged |= layout.One(cell)
	case errors.Is(err, errSlow):
		r.slow |= layout.One(cell)
	default:
		r.silent |= layout.One(cell)
		r.late = r.late || errors.Is(err, errLate)
	}
}

func (a *Array) readCell(f *frame, site int64, cell int, r reading) error {
	slot, home := f.space.home(f.stripe, cell, f.row)
	return a.readSlot(slot, f.cells[cell], home, f.space.at(site, f.stripe, home), r)
}

func (a *Array) readCells(f *frame, cells layout.Set, r reading) (result readResult) {
	f.provide(cells)
	switch site, err := a.siteOf(f.space, f.stripe); {
	case err != nil:
		result.silent = cells
	case cells.Len() > 1 && a.view.Load().distant.Load():
		result = a.readCellsTogether(f, site, cells, r)
	default:
		for c := range cells.All {
			result.note(f, c, a.readCell(f, site, c, r))
		}
	}
	if result.silent != 0 {
		a.wake.supervisor.send()
	}
	return result
}

func (a *Array) readCellsTogether(f *frame, site int64, cells layout.Set, r reading) (result readResult) {
	errs := make([]error, f.space.Cells)
	var wg sync.WaitGroup
	for c := range cells.All {
		wg.Go(func() { errs[c] = a.readCell(f, site, c, r) })
	}
	wg.Wait()
	for c := range cells.All {
		result.note(f, c, errs[c])
	}
	return result
}
