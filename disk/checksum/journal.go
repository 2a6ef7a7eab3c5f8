package checksum

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

var errLogFull = errors.New("the log needs a checkpoint")

// A kind says where a run of blocks is to be found. The values are part of the format.
type kind uint32

const (
	atHome   kind = iota
	inLog         // in consecutive slots
	trimmed       // zeros
	reserved      // zeros that keep their space
)

// A run is some blocks that were last changed by the same call.
type run struct {
	first, end int64
	kind       kind
	slot       int64 // of the first block
}

// from returns the part of r that starts at a block.
func (r run) from(first int64) run {
	r.slot, r.first = r.slot+first-r.first, first
	return r
}

// A journal is the state of the log: a row of slots, each a block and a record
// that describes it. Slots are used in order, once in each epoch, and do not depend
// on one another, so writes fill them concurrently.
type journal struct {
	mu       sync.Mutex
	epoch    uint64
	index    []run  // what is not yet at home: sorted and disjoint
	sums     []byte // by slot
	written  []bool // by slot
	next     int64
	complete int64 // every slot before it is written
	trims    bool  // a checkpoint would free space
	// closed keeps records out until a checkpoint: the log holds some that the index
	// does not know, or its epoch may not be durable.
	closed bool
	err    error // a flush has failed
}

func newJournal(h *header, entrySize int) *journal {
	return &journal{epoch: h.Epoch, sums: make([]byte, int(h.Slots)*entrySize), written: make([]bool, h.Slots), closed: true}
}

func (j *journal) failure() error {
	if j == nil {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.err
}

// fail stops the log for good: records that were dropped would otherwise count as flushed.
func (j *journal) fail(err error) {
	if j != nil {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.err = fmt.Errorf("an earlier flush failed: %s", err.Error()) // of no class
	}
}

func (j *journal) search(number int64) int {
	return sort.Search(len(j.index), func(i int) bool { return j.index[i].end > number })
}

// lookup returns the run that starts at first, cut short at end.
func (j *journal) lookup(first, end int64) run {
	r := run{first: first, end: end}
	if j == nil {
		return r
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if i := j.search(first); i < len(j.index) {
		if next := j.index[i]; next.first <= first {
			r = next.from(first)
		} else {
			r.end = next.first
		}
	}
	r.end = min(r.end, end)
	return r
}

// insert lays r over the index.
func (j *journal) insert(r run) {
	from, to := j.search(r.first), j.search(r.end)
	runs := append(make([]run, 0, 2), r)
	if from < len(j.index) && j.index[from].first < r.first {
		before := j.index[from]
		before.end = r.first
		runs = append(runs[:0], before, r)
	}
	if to < len(j.index) && j.index[to].first < r.end {
		j.index[to] = j.index[to].from(r.end)
	}
	j.index = slices.Replace(j.index, from, to, runs...)
	j.trims = j.trims || r.kind == trimmed
}

// claim takes n slots. With 0 it only checks that the log is open.
func (j *journal) claim(n int64) (slot int64, epoch uint64, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.err != nil {
		return 0, 0, j.err
	}
	if j.closed || j.next+n > int64(len(j.written)) {
		return 0, 0, errLogFull
	}
	j.next += n
	return j.next - n, j.epoch, nil
}

// appendRun logs a run. If it is inLog, p and sums are its blocks and their sums.
func (d *Disk) appendRun(ctx context.Context, r run, p, sums []byte) error {
	j, n := d.log, max(len(p)/blockSize, 1)
	slot, epoch, err := j.claim(int64(n))
	if err != nil {
		return err
	}
	r.slot = slot
	records := bufpool.Get(n * recordSize)
	defer bufpool.Put(records)
	for i := range n {
		rec := record{run: r.from(r.first + int64(i)), epoch: epoch}
		if r.kind == inLog {
			rec.end, rec.sum = rec.first+1, d.sums.at(sums, i)
		}
		d.sums.encodeRecord(records[i*recordSize:], rec)
	}
	if r.kind == inLog {
		err = d.data.Write(ctx, p, d.layout.logData+slot*blockSize)
	}
	if err == nil {
		err = d.data.Write(ctx, records, d.layout.logTable+slot*recordSize)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if err != nil {
		j.closed = true
		return err
	}
	copy(j.sums[int(slot)*d.sums.size:], sums)
	j.insert(r)
	for i := range int64(n) {
		j.written[slot+i] = true
	}
	for j.complete < j.next && j.written[j.complete] {
		j.complete++
	}
	return nil
}

// reserveHome takes a change's space before it is acknowledged, since a checkpoint
// has nobody to refuse.
func (d *Disk) reserveHome(ctx context.Context, first, end int64, flags disk.ZeroFlags) error {
	_, _, err := d.log.claim(0)
	for err == nil && first < end {
		r := d.log.lookup(first, min(end, d.layout.group(first).end))
		if r.kind == atHome || r.kind == trimmed {
			_, err = d.reserve(ctx, first, r.end, flags)
		}
		first = r.end
	}
	return err
}

func (d *Disk) logWrite(ctx context.Context, p, sums []byte, first int64) error {
	end := first + int64(len(p))/blockSize
	if err := d.reserveHome(ctx, first, end, 0); err != nil {
		return err
	}
	return d.appendRun(ctx, run{first: first, end: end, kind: inLog}, p, sums)
}

func (d *Disk) logZero(ctx context.Context, first, end int64, flags disk.ZeroFlags) error {
	if flags&disk.ZeroFast != 0 && end > d.cleared.Load() {
		return disk.ErrUnsupported // the disk beneath has refused that before
	}
	r := run{first: first, end: end, kind: trimmed}
	if flags&disk.ZeroKeep != 0 {
		if err := d.reserveHome(ctx, first, end, flags); err != nil {
			return err
		}
		r.kind = reserved
	}
	return d.appendRun(ctx, r, nil, nil)
}

func (d *Disk) readLogged(ctx context.Context, p []byte, first int64, bad *damage) error {
	for len(p) > 0 {
		r := d.log.lookup(first, first+int64(len(p))/blockSize)
		part := p[:(r.end-first)*blockSize]
		var err error
		switch r.kind {
		case atHome:
			err = d.readHome(ctx, part, first, bad)
		case inLog:
			err = d.readSlots(ctx, part, r, bad)
		case trimmed, reserved:
			clear(part)
		}
		if err != nil {
			return err
		}
		p, first = p[len(part):], r.end
	}
	return nil
}

func (d *Disk) readSlots(ctx context.Context, p []byte, r run, bad *damage) error {
	off := d.layout.logData + r.slot*blockSize
	err := d.data.Read(ctx, p, off)
	if err != nil && !damaged(err) {
		return err
	}
	from, to := spoiled(err, p, off, blockSize)
	for i := range len(p) / blockSize {
		if number := r.first + int64(i); from <= i && i < to {
			bad.add(number, err)
		} else if !d.sums.matches(d.sums.at(d.log.sums, int(r.slot)+i), number, block(p, i)) {
			bad.add(number, nil)
		}
	}
	return nil
}

// flushLog flushes, and then notes in the header how many slots are durable, which
// lets recovery tell a rotten record from a torn one.
func (d *Disk) flushLog(ctx context.Context) error {
	j := d.log
	j.mu.Lock()
	epoch, complete, tidy := j.epoch, j.complete, j.trims || j.closed && j.next > 0
	j.mu.Unlock()
	if err := d.sync(ctx); err != nil {
		return err
	}
	if tidy {
		err := d.checkpoint(ctx, false)
		if err == nil {
			return nil
		}
		mask(ctx, err)
	}
	if hold, err := d.headerLock.Lock(ctx); err == nil {
		defer hold.Unlock()
		if d.header.Epoch == epoch && d.header.Flushed < complete {
			d.header.Flushed = complete
			mask(ctx, d.writeHeaders(ctx))
		}
	}
	return j.failure()
}
