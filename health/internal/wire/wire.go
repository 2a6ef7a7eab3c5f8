// Package wire encodes and decodes with one function per type, so that the two
// directions can't drift apart. Decoding checks every range.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Codec either appends values to a buffer or fills them in from one. After an
// error it does nothing more, and lists come out empty.
type Codec struct {
	buf     []byte
	reading bool
	err     error
}

// Encode returns the bytes of the values that visit names.
func Encode(visit func(*Codec)) ([]byte, error) {
	c := &Codec{}
	visit(c)
	return c.buf, c.err
}

// Decode fills in the values that visit names, which must use up data.
func Decode(data []byte, visit func(*Codec)) error {
	c := &Codec{buf: data, reading: true}
	visit(c)
	c.Check(len(c.buf) == 0, "bytes after the end")
	return c.err
}

// Reading reports whether c decodes.
func (c *Codec) Reading() bool { return c.reading }

// Check fails with the given problem unless ok, and reports whether all is still well.
func (c *Codec) Check(ok bool, problem string) bool {
	if c.err == nil && !ok {
		c.err = errors.New(problem)
	}
	return c.err == nil
}

type integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32
}

// Int codes a number from 0 to most as a varint.
func Int[T integer](c *Codec, v *T, most T) {
	n := uint64(*v)
	if c.reading {
		var size int
		if n, size = binary.Uvarint(c.buf); !c.Check(size > 0, "cut short") {
			return
		}
		c.buf = c.buf[size:]
	} else {
		c.buf = binary.AppendUvarint(c.buf, n)
	}
	if c.err == nil && n > uint64(most) {
		c.err = fmt.Errorf("a number is %d, above its limit of %d", n, most)
	}
	if c.reading && c.err == nil {
		*v = T(n)
	}
}

// Bool codes one byte.
func (c *Codec) Bool(v *bool) {
	var n uint8
	if *v {
		n = 1
	}
	if Int(c, &n, 1); c.reading {
		*v = n == 1
	}
}

// Fixed codes exactly len(b) bytes.
func (c *Codec) Fixed(b []byte) {
	if !c.reading {
		c.buf = append(c.buf, b...)
	} else if c.Check(len(c.buf) >= len(b), "cut short") {
		c.buf = c.buf[copy(b, c.buf):]
	}
}

// Float32 codes a finite number that isn't negative.
func (c *Codec) Float32(v *float32) {
	var b [4]byte
	binary.LittleEndian.PutUint32(b[:], math.Float32bits(*v))
	if c.Fixed(b[:]); c.reading {
		*v = math.Float32frombits(binary.LittleEndian.Uint32(b[:]))
	}
	c.Check(*v >= 0 && *v <= 1e30, "a number is negative or not finite")
}

// Float64 codes a finite number that isn't negative.
func (c *Codec) Float64(v *float64) {
	var b [8]byte
	binary.LittleEndian.PutUint64(b[:], math.Float64bits(*v))
	if c.Fixed(b[:]); c.reading {
		*v = math.Float64frombits(binary.LittleEndian.Uint64(b[:]))
	}
	c.Check(*v >= 0 && *v <= 1e30, "a number is negative or not finite")
}

// Bytes codes a length and that many bytes.
func (c *Codec) Bytes(b *[]byte, most int) {
	n := len(*b)
	if Int(c, &n, most); c.reading && c.Check(n <= len(c.buf), "cut short") {
		*b = make([]byte, n)
	}
	c.Fixed(*b)
}

// String codes a length and that many bytes.
func (c *Codec) String(s *string, most int) {
	b := []byte(*s)
	if c.Bytes(&b, most); c.reading {
		*s = string(b)
	}
}

// List codes a length and each item. It allocates only for items that are really there.
func List[T any](c *Codec, list *[]T, most int, item func(*T)) {
	n := len(*list)
	Int(c, &n, most)
	if c.reading {
		*list = nil
	}
	for i := 0; i < n && c.err == nil; i++ {
		if c.reading {
			*list = append(*list, *new(T))
		}
		item(&(*list)[i])
	}
}
