package raid

import (
	"errors"
	"runtime"
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// A txn is the entries of one span, and their contents.
type txn struct {
	entries []format.Entry
	frames  []*frame // by entry
	pieces  pieces
	sums    []uint32 // of the pieces' blocks, in order
	sites   []int64  // the vacancies that it has taken

	wake      chan struct{}
	committed bool // otherwise it was woken to lead
	err       error
}

var txns = sync.Pool{New: func() any { return &txn{wake: make(chan struct{}, 1)} }}

func newTxn() *txn { return txns.Get().(*txn) }

// add appends an entry for a frame's rows, and takes the frame.
func (t *txn) add(e format.Entry, f *frame) {
	e.Stripe, e.Row, e.Count = f.stripe, f.row, f.rows
	t.entries, t.frames = append(t.entries, e), append(t.frames, f)
}

func (t *txn) release() {
	for _, f := range t.frames {
		if f != nil {
			f.release()
		}
	}
	t.entries, t.frames, t.committed, t.err = t.entries[:0], t.frames[:0], false, nil
	t.sites = t.sites[:0]
	txns.Put(t)
}

// sum computes the checksums of t's blocks, before it has to queue. A mirror's are
// the same for every copy.
func (t *txn) sum() {
	t.sums = t.sums[:0]
	var last []byte
	for _, p := range t.pieces.list {
		data := t.frames[p.entry].cells[p.cell]
		if len(last) == len(data) && &last[0] == &data[0] {
			t.sums = append(t.sums, t.sums[len(t.sums)-p.rows:]...)
			continue
		}
		for last = data; len(data) > 0; data = data[block:] {
			t.sums = append(t.sums, format.Sum(data[:block]))
		}
	}
}

func (t *txn) frees() bool { return t.entries[0].Kind == format.Free }

// A piece is one cell of one entry.
type piece struct {
	entry, cell, slot int
	rows              int
	home              int64
	payload           int // blocks before it in its slot's record, or -1 if it is not there
	sum               int // index of its first checksum in that record
}

// pieces says how entries are shared out over the slots.
type pieces struct {
	list          []piece
	payload, sums [format.MaxSlots]int // blocks, by slot
}

func (ps *pieces) of(s *space, entries []format.Entry) {
	ps.list = ps.list[:0]
	clear(ps.payload[:s.Slots])
	clear(ps.sums[:s.Slots])
	for i, e := range entries {
		for cell := range e.Cells.All {
			slot, home := s.home(e.Stripe, cell, e.Row)
			p := piece{i, cell, slot, e.Count, home, -1, ps.sums[slot]}
			ps.sums[slot] += e.Count
			if !e.Kind.Bypasses() {
				p.payload = ps.payload[slot]
				ps.payload[slot] += e.Count
			}
			ps.list = append(ps.list, p)
		}
	}
}

// headerBlocks is the length of a slot's record without its payload.
func (ps *pieces) headerBlocks(b *format.Batch, slot int) int {
	return format.RecordBlocks(len(b.Parts), len(b.Entries), ps.sums[slot])
}

// offset returns where a piece's blocks are first written: in the log, or at home.
func (ps *pieces) offset(s *space, b *format.Batch, p piece) int64 {
	if e := &b.Entries[p.entry]; p.payload < 0 {
		return s.at(e.Site, e.Stripe, p.home)
	}
	return s.logOffset(b.Epoch, b.Parts[p.slot].Position+ps.headerBlocks(b, p.slot)+p.payload)
}

// A commitQueue gathers concurrent writes into batches. Whoever finds no batch
// under way leads the next.
type commitQueue struct {
	mu      sync.Mutex
	waiting []*txn
	leading bool
	batch   []*txn // the leader's
	crowded bool   // the last batch had company
}

// maxBatchBlocks bounds what a batch gives one member, unless one txn is larger.
const maxBatchBlocks = 256

// commit writes t, and makes it visible to reads.
func (a *Array) commit(t *txn) error {
	t.pieces.of(a.space.Load(), t.entries)
	t.sum()
	if err := a.writeHome(t); err != nil {
		a.vacancies.giveBack(t, !errors.Is(err, disk.ErrNoSpace))
		return err
	}
	err := a.enqueue(t)
	if err != nil {
		a.vacancies.giveBack(t, true)
	}
	return err
}

// enqueue has t appended to the log.
func (a *Array) enqueue(t *txn) error {
	s, q := a.space.Load(), &a.queue
	q.mu.Lock()
	q.waiting = append(q.waiting, t)
	follows := q.leading
	q.leading = true
	q.mu.Unlock()
	if follows {
		if <-t.wake; t.committed {
			return t.err
		}
	}
	if q.crowded {
		runtime.Gosched() // others are about to queue, and one append serves them all
	}

	a.logMu.Lock()
	q.take(s)
	err := a.append(q.batch)
	a.logMu.Unlock()

	for _, other := range q.batch[1:] {
		other.committed, other.err = true, err
		other.wake <- struct{}{}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.leading = len(q.waiting) > 0
	q.crowded = q.leading || len(q.batch) > 1
	if q.leading {
		q.waiting[0].wake <- struct{}{}
	}
	return err
}

// take moves as many txns into the batch as fit. Trims go alone, since they are
// let in when writes are not.
func (q *commitQueue) take(s *space) {
	q.mu.Lock()
	defer q.mu.Unlock()
	limit := min(maxBatchBlocks, s.halfBlocks()/4)
	var blocks [format.MaxSlots]int
	n, entries := 0, 0
	for _, t := range q.waiting {
		entries += len(t.entries)
		fits := entries <= maxBatchBlocks && !t.frees() && !q.waiting[0].frees()
		for slot := range s.Slots {
			// A checksum is far smaller than its block, but its block takes time.
			blocks[slot] += t.pieces.payload[slot] + t.pieces.sums[slot]/16
			fits = fits && blocks[slot] <= limit
		}
		if n > 0 && !fits {
			break
		}
		n++
	}
	q.batch = append(q.batch[:0], q.waiting[:n]...)
	q.waiting = slices.Delete(q.waiting, 0, n)
}
