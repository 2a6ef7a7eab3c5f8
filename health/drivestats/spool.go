package drivestats

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"

	"github.com/vlsd-storage/vlsd/health"
)

// spoolBudget is how many bytes of rows stay in memory.
const spoolBudget = 48 << 20

// spool sorts rows into one bucket per date, moving them to a nameless
// temporary file whenever they outgrow the budget.
type spool struct {
	buckets  map[date]*bucket
	budget   int
	inMemory int
	file     *os.File
	fileSize int64
}

type bucket struct {
	tail    []byte
	extents []extent
}

type extent struct {
	offset int64
	length int
}

func (s *spool) add(d date, drive int, failed bool, values health.Values) error {
	b := s.buckets[d]
	if b == nil {
		b = &bucket{}
		s.buckets[d] = b
	}
	before := cap(b.tail)
	b.tail = appendRow(b.tail, drive, failed, values)
	if s.inMemory += cap(b.tail) - before; s.inMemory <= s.budget {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("sorting rows by date (set TMPDIR to use another folder): %w", err)
	}
	return nil
}

func (s *spool) spill() error {
	if s.file == nil {
		f, err := os.CreateTemp("", "vlsd-rows-")
		if err != nil {
			return err
		}
		if err := os.Remove(f.Name()); err != nil {
			return errors.Join(err, f.Close())
		}
		s.file = f
	}
	for _, b := range s.buckets {
		if len(b.tail) == 0 {
			continue
		}
		if _, err := s.file.WriteAt(b.tail, s.fileSize); err != nil {
			return err
		}
		b.extents = append(b.extents, extent{s.fileSize, len(b.tail)})
		s.fileSize += int64(len(b.tail))
		b.tail = nil
	}
	s.inMemory = 0
	return nil
}

// load appends a bucket's rows to dst.
func (s *spool) load(dst []byte, b *bucket) ([]byte, error) {
	for _, e := range b.extents {
		n := len(dst)
		dst = slices.Grow(dst, e.length)[:n+e.length]
		if _, err := s.file.ReadAt(dst[n:], e.offset); err != nil {
			return nil, fmt.Errorf("reading sorted rows back: %w", err)
		}
	}
	return append(dst, b.tail...), nil
}

// appendRow writes the drive, the failure flag, the body's length, and then each
// attribute with its value: a varint if it is whole, and 8 bytes if not.
func appendRow(dst []byte, drive int, failed bool, values health.Values) []byte {
	head := uint64(drive) << 1
	if failed {
		head |= 1
	}
	dst = append(binary.AppendUvarint(dst, head), 0, 0)
	start := len(dst)
	for _, v := range values {
		if whole := uint64(v.Value); float64(whole) == v.Value {
			dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(v.Attr)<<1), whole)
		} else {
			dst = binary.LittleEndian.AppendUint64(binary.AppendUvarint(dst, uint64(v.Attr)<<1|1), math.Float64bits(v.Value))
		}
	}
	binary.LittleEndian.PutUint16(dst[start-2:], uint16(len(dst)-start))
	return dst
}

type row struct {
	drive  int
	failed bool
	body   []byte
}

func nextRow(data []byte) (r row, rest []byte) {
	head, n := binary.Uvarint(data)
	end := n + 2 + int(binary.LittleEndian.Uint16(data[n:]))
	return row{drive: int(head >> 1), failed: head&1 == 1, body: data[n+2 : end]}, data[end:]
}

func (r row) values(dst health.Values) health.Values {
	for body := r.body; len(body) > 0; {
		tag, n := binary.Uvarint(body)
		body = body[n:]
		v := health.Value{Attr: health.Attr(tag >> 1)}
		if tag&1 == 0 {
			whole, n := binary.Uvarint(body)
			v.Value, body = float64(whole), body[n:]
		} else {
			v.Value, body = math.Float64frombits(binary.LittleEndian.Uint64(body)), body[8:]
		}
		dst = append(dst, v)
	}
	return dst
}
