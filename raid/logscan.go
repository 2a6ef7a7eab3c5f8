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

// A found batch is one that some member's log describes.
type found struct {
	*format.Batch
	records map[*link]*format.Record
	sums    [][]uint32 // by slot; nil where no record has them
	holes   []hole     // blocks that are still missing
	refused layout.Set // slots where a part of it could not be read at all
}

// A linkError is a member's failure to answer during recovery.
type linkError struct{ failure }

func (e *linkError) Error() string { return e.err.Error() }

var errLogDamaged = fmt.Errorf("%w: part of the log is unreadable on too many members; "+
	"forcing the array open gives up the writes from there on", disk.ErrCorrupt)

// A logReader follows one member's chain of records.
type logReader struct {
	writer
	position int
	head     *format.Record // at position, if loaded and valid
	loaded   bool
	refused  bool // the block at position could not be read at all

	ahead    []byte // what was read ahead
	aheadOff int64
	streak   int
}

// scanLog returns the batches that follow on from the label without a gap, and the
// number up to which they are known to have been flushed.
func (a *Array) scanLog(log format.Log) (batches []*found, durable uint64, err error) {
	s, v := a.space.Load(), a.view.Load()
	next, durable := log.Next, log.Committed
	var refused layout.Set // where the batch after the last may have been
	ended, seen := false, next-1
	for epoch := log.Epoch; epoch <= log.Epoch+1; epoch++ {
		var readers []*logReader
		for _, w := range v.writers {
			readers = append(readers, &logReader{writer: w})
		}
		active := readers[:len(readers)-len(v.targets)]
		for {
			var first *format.Record
			for _, r := range active {
				if err := a.loadHead(r, log.Salt, epoch); err != nil {
					return nil, 0, err
				}
				if r.refused && !ended {
					refused |= layout.One(r.slot)
				}
				if r.head != nil && r.head.Number > seen {
					durable = max(durable, r.head.Durable)
					if first == nil || r.head.Number < first.Number {
						first = r.head
					}
				}
			}
			if first == nil {
				break
			}
			// Batches may be skipped only if they lay wholly on lost members.
			// Those past any other gap are still read, in case they say that it was flushed.
			ended = ended || slices.ContainsFunc(active, func(r *logReader) bool { return first.Parts[r.slot].Previous >= next })
			b, err := a.collect(&first.Batch, readers)
			if err != nil {
				return nil, 0, err
			}
			if seen = first.Number; !ended {
				batches, next, refused = append(batches, b), first.Number+1, 0
			}
		}
	}
	if next <= durable && v.lost.Len() <= s.Tolerance && !a.options.Force || a.couldHide(refused) {
		return nil, 0, errLogDamaged
	}
	return batches, min(durable, next-1), nil
}

// couldHide reports whether unreadable blocks, and not a crash, could be why a
// batch seems not to have committed.
func (a *Array) couldHide(refused layout.Set) bool {
	return refused != 0 && (refused|a.view.Load().lost).Len() > a.space.Load().Tolerance && !a.wasClean && !a.options.Force
}

// collect gathers a batch's records, and moves the readers past them.
func (a *Array) collect(batch *format.Batch, readers []*logReader) (*found, error) {
	b := &found{Batch: batch, records: map[*link]*format.Record{}, sums: make([][]uint32, len(batch.Parts))}
	for _, r := range readers {
		part := b.Parts[r.slot]
		if part.Blocks == 0 {
			continue
		}
		if r.position != part.Position {
			r.position, r.loaded = part.Position, false
		}
		if err := a.loadHead(r, b.Salt, b.Epoch); err != nil {
			return nil, err
		}
		if r.head != nil && r.head.Number == b.Number && slices.Equal(r.head.Entries, b.Entries) {
			b.records[r.link], b.sums[r.slot] = r.head, r.head.Sums
		}
		if r.refused {
			b.refused |= layout.One(r.slot)
		}
		r.position, r.loaded = part.Position+part.Blocks, false
	}
	return b, nil
}

func (a *Array) loadHead(r *logReader, salt, epoch uint64) error {
	if r.loaded {
		return nil
	}
	s := a.space.Load()
	r.head, r.loaded, r.refused = nil, true, false
	left := (s.halfBlocks() - r.position) * block
	if left <= 0 {
		return nil
	}
	off := s.logOffset(epoch, r.position)
	var record *format.Record
	decode := func(b []byte) bool {
		record, _ = format.DecodeRecord(b, a.id)
		return record != nil
	}
	// A long chain of small records is read in ever larger pieces.
	if r.streak++; r.streak > 4 && off >= r.aheadOff+int64(len(r.ahead)) {
		r.ahead, r.aheadOff = make([]byte, min(left, min(r.streak, 64)*block)), off
		if r.link.read(r.ahead, off, quiet, time.Time{}) != nil {
			r.ahead = nil
		}
	}
	if at := off - r.aheadOff; at < 0 || at >= int64(len(r.ahead)) || !decode(r.ahead[at:]) {
		before := r.link.refusals.Load()
		if _, err := r.link.readFramed(off, left, format.RecordLength, decode); err != nil {
			return &linkError{failure{r.link, err}}
		}
		r.refused = r.link.refusals.Load() != before
	}
	if record != nil && record.Salt == salt && record.Epoch == epoch && record.Slot == r.slot &&
		s.checkRecord(record) == nil && record.Parts[r.slot].Position == r.position {
		r.head = record
	}
	return nil
}

var errRecord = errors.New("the record does not fit the array")

// checkRecord makes sure that replaying a record stays within the array.
func (s *space) checkRecord(r *format.Record) error {
	if len(r.Parts) != s.Slots || r.Parts[r.Slot].Blocks == 0 || r.Used > s.Stripes {
		return errRecord
	}
	for _, e := range r.Entries {
		ok := e.Stripe < s.Stripes && e.Count > 0 && (e.Cells|e.Void)>>s.Cells == 0
		if e.Kind == format.Free {
			ok = ok && e.Cells|e.Void == 0 && e.Stripe%pageBits+int64(e.Count) <= pageBits && e.Stripe+int64(e.Count) <= s.Stripes
		} else {
			ok = ok && e.Row+e.Count <= s.rows
		}
		if s.Slab > 0 {
			ok = ok && max(e.Site, e.From) < s.sites()
		}
		if !ok || e.Kind == format.Move && s.Slab == 0 {
			return errRecord
		}
	}
	var ps pieces
	ps.of(s, r.Entries)
	for slot, part := range r.Parts {
		if part.Blocks == 0 && ps.sums[slot] == 0 {
			continue
		}
		if part.Blocks != ps.headerBlocks(&r.Batch, slot)+ps.payload[slot] || part.Position+part.Blocks > s.halfBlocks() {
			return errRecord
		}
	}
	if len(r.Sums) != ps.sums[r.Slot] {
		return errRecord
	}
	return nil
}
