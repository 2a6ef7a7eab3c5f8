// Package bufpool recycles I/O buffers without allocating.
package bufpool

import (
	"math/bits"
	"sync"
	"unsafe"
)

// Align is the alignment of every buffer, which is enough for O_DIRECT.
const Align = 4096

// Classes run from 4 KiB to 64 MiB, at 1, 1.25, 1.5 and 1.75 times each power of
// two, so that a payload with a header does not double its buffer.
const (
	maxPooled = 64 << 20
	classes   = 52
)

// Each pool holds pointers to first bytes, because putting a slice would allocate.
var pools [classes]sync.Pool

// class returns the smallest class that holds n bytes, and its size.
func class(n int) (index, size int) {
	pages := max((n+Align-1)/Align, 1)
	shift := max(bits.Len(uint(pages-1))-3, 0)
	steps := (pages-1)>>shift + 1
	return 4*shift + steps - 1, steps << shift * Align
}

// Get returns an aligned buffer of length n. Its contents are arbitrary.
func Get(n int) []byte {
	if n > maxPooled {
		return alloc(n)
	}
	index, size := class(n)
	if p, ok := pools[index].Get().(*byte); ok {
		return unsafe.Slice(p, size)[:n]
	}
	return alloc(size)[:n]
}

// Put recycles a buffer from Get, which may have been shortened at its end.
// Nothing may use it afterwards. Put(nil) does nothing.
func Put(b []byte) {
	if cap(b) == 0 || cap(b) > maxPooled || !Aligned(b) {
		return
	}
	if index, size := class(cap(b)); size == cap(b) {
		pools[index].Put(unsafe.SliceData(b))
	}
}

// Aligned reports whether b starts on a multiple of Align.
func Aligned(b []byte) bool { return misalignment(b) == 0 }

func misalignment(b []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(b))) % Align)
}

func alloc(n int) []byte {
	// The runtime aligns these sizes in practice, but does not promise to.
	if b := make([]byte, n); Aligned(b) {
		return b
	}
	b := make([]byte, n+Align)
	skip := (Align - misalignment(b)) % Align
	return b[skip : skip+n : skip+n]
}
