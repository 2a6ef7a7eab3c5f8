// Package format encodes what an array keeps on its members: labels, log records
// and allocation map pages. docs/formats/array.md describes the bytes.
package format

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	// Version is the format version that this code writes.
	Version = 1
	// Block is the unit of all member I/O.
	Block = 4096

	frameHeader = 48
)

// ErrInvalid means that bytes are not the structure that was expected.
var ErrInvalid = errors.New("no valid structure")

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Sum is the checksum of every structure and logged block.
func Sum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// An ID names an array or a member for life.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Blocks is the number of blocks that hold n bytes.
func Blocks(n int) int { return (n + Block - 1) / Block }

// begin starts a structure in b: magic, checksum, length, version, compatible and
// incompatible feature bits, and the array's id.
func begin(b []byte, magic string, array ID) []byte {
	b = append(b[:0], magic...)
	b = le.AppendUint64(b, 0)
	b = le.AppendUint32(b, Version)
	b = le.AppendUint32(b, 0)
	b = le.AppendUint64(b, 0)
	return append(b, array[:]...)
}

// finish fills in the length and checksum, and pads to whole blocks.
func finish(b []byte) []byte {
	le.PutUint32(b[12:], uint32(len(b)))
	le.PutUint32(b[8:], Sum(b[12:]))
	var zeros [Block]byte
	return append(b, zeros[:Blocks(len(b))*Block-len(b)]...)
}

// length returns the padded length that the structure starting b claims, or 0.
func length(b []byte, magic string) int {
	if len(b) < frameHeader || string(b[:8]) != magic || le.Uint32(b[12:]) < frameHeader {
		return 0
	}
	return Blocks(int(le.Uint32(b[12:]))) * Block
}

// open checks a structure and returns its array and a reader of its body.
func open(b []byte, magic string) (ID, *reader, error) {
	if n := length(b, magic); n == 0 || n > len(b) {
		return ID{}, nil, ErrInvalid
	}
	b = b[:le.Uint32(b[12:])]
	if le.Uint32(b[8:]) != Sum(b[12:]) {
		return ID{}, nil, ErrInvalid
	}
	if v, features := le.Uint32(b[16:]), le.Uint64(b[24:]); v != Version || features != 0 {
		return ID{}, nil, fmt.Errorf("%w: array version %d, features %#x", disk.ErrVersion, v, features)
	}
	return ID(b[32:frameHeader]), &reader{b: b[frameHeader:]}, nil
}

// A reader takes fields from a body. Past its end it gives zeros and turns bad.
// Bytes that are left over belong to compatible features, and are ignored.
type reader struct {
	b   []byte
	bad bool
}

var padding [256]byte

func (r *reader) take(n int) []byte {
	if n > len(r.b) {
		r.bad, r.b = true, nil
		return padding[:n]
	}
	b := r.b[:n]
	r.b = r.b[n:]
	return b
}

func (r *reader) u8() uint8    { return r.take(1)[0] }
func (r *reader) u16() uint16  { return le.Uint16(r.take(2)) }
func (r *reader) u32() uint32  { return le.Uint32(r.take(4)) }
func (r *reader) u64() uint64  { return le.Uint64(r.take(8)) }
func (r *reader) id() ID       { return ID(r.take(16)) }
func (r *reader) text() string { return string(r.take(int(r.u8()))) }

// i64 reads a number that cannot be negative.
func (r *reader) i64() int64 {
	v := int64(r.u64())
	if v < 0 {
		r.bad = true
	}
	return v
}

// count reads the length of a list whose items take at least size bytes each.
func (r *reader) count(size int) int {
	n := int(r.u32())
	if n > len(r.b)/size {
		r.bad = true
		return 0
	}
	return n
}

func appendInts(b []byte, values ...int64) []byte {
	for _, v := range values {
		b = le.AppendUint64(b, uint64(v))
	}
	return b
}

func appendText(b []byte, s string) []byte {
	s = s[:min(len(s), 255)]
	return append(append(b, byte(len(s))), s...)
}
