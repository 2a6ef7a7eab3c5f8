package format

import "github.com/vlsd-storage/vlsd/raid/internal/layout"

const recordMagic = "VLSDALOG"

// A Kind is what a log entry does.
type Kind uint8

// The kinds of entry.
const (
	Update   Kind = iota + 1 // new blocks of an allocated stripe, in the log
	Allocate                 // a whole new stripe, in the log
	Direct                   // a whole new stripe, already home
	Free                     // stripes that become unallocated
	Move                     // a whole stripe, already at the site that its slab moves to
)

// Bypasses reports whether an entry's blocks are at home, and not in the log.
func (k Kind) Bypasses() bool { return k == Direct || k == Move }

// An Entry changes Count rows of a stripe from Row on, or frees Count stripes. A
// row is the blocks at one offset of each of a stripe's cells.
type Entry struct {
	Kind       Kind
	Stripe     int64
	Row, Count int
	Cells      layout.Set // get new contents
	Void       layout.Set // are unknown from now on
	Site       int64      // where the slab of a Direct or Move lies
	From       int64      // where that of a Move lay
}

// A Part is one slot's share of a batch.
type Part struct {
	Previous uint64 // the last earlier batch that the slot took part in
	Position int    // in blocks from the start of the half
	Blocks   int    // header and payload; 0 if the slot takes no part
}

// A Batch is a set of entries that commit together.
type Batch struct {
	Salt, Epoch, Number uint64
	Durable             uint64 // batches up to this one had been flushed
	Used                int64  // allocated stripes afterwards
	Parts               []Part
	Entries             []Entry
}

// A Record is the header of one slot's part of a batch. The blocks of its Update
// and Allocate cells follow it, in order of entry, cell and row.
type Record struct {
	Batch
	Slot int
	Sums []uint32 // one for each block of the slot's cells, those at home too
}

const (
	partSize  = 16
	entrySize = 47
)

// RecordBlocks is the length of a header with so many parts, entries and sums.
func RecordBlocks(parts, entries, sums int) int {
	return Blocks(frameHeader + 5*8 + 1 + 3*4 + parts*partSize + entries*entrySize + sums*4)
}

// Encode writes the header over b, growing it if need be.
func (r *Record) Encode(b []byte, array ID) []byte {
	b = begin(b, recordMagic, array)
	b = appendInts(b, int64(r.Salt), int64(r.Epoch), int64(r.Number), int64(r.Durable), r.Used)
	b = le.AppendUint32(append(b, byte(r.Slot)), uint32(len(r.Parts)))
	for _, p := range r.Parts {
		b = le.AppendUint32(le.AppendUint32(le.AppendUint64(b, p.Previous), uint32(p.Position)), uint32(p.Blocks))
	}
	b = le.AppendUint32(b, uint32(len(r.Entries)))
	for _, e := range r.Entries {
		b = appendInts(append(b, byte(e.Kind)), e.Stripe, int64(e.Cells), int64(e.Void), e.Site, e.From)
		b = le.AppendUint32(le.AppendUint16(b, uint16(e.Row)), uint32(e.Count))
	}
	b = le.AppendUint32(b, uint32(len(r.Sums)))
	for _, s := range r.Sums {
		b = le.AppendUint32(b, s)
	}
	return finish(b)
}

// RecordLength returns how many bytes the header that starts b claims, or 0.
func RecordLength(b []byte) int { return length(b, recordMagic) }

// DecodeRecord parses a header. The caller still has to check it against the shape.
func DecodeRecord(b []byte, array ID) (*Record, error) {
	owner, r, err := open(b, recordMagic)
	if err != nil {
		return nil, err
	}
	rec := &Record{Batch: Batch{Salt: r.u64(), Epoch: r.u64(), Number: r.u64(), Durable: r.u64(), Used: r.i64()}, Slot: int(r.u8())}
	for range r.count(partSize) {
		rec.Parts = append(rec.Parts, Part{r.u64(), int(r.u32()), int(r.u32())})
	}
	for range r.count(entrySize) {
		e := Entry{
			Kind: Kind(r.u8()), Stripe: r.i64(), Cells: layout.Set(r.u64()), Void: layout.Set(r.u64()),
			Site: r.i64(), From: r.i64(), Row: int(r.u16()), Count: int(r.u32()),
		}
		r.bad = r.bad || e.Kind < Update || e.Kind > Move
		rec.Entries = append(rec.Entries, e)
	}
	for range r.count(4) {
		rec.Sums = append(rec.Sums, r.u32())
	}
	if r.bad || owner != array || rec.Slot >= len(rec.Parts) {
		return nil, ErrInvalid
	}
	return rec, nil
}
