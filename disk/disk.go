// Package disk defines the interface that every vlsd layer implements, the
// errors that cross it, and the two leaves: a file and memory. Layers that wrap
// a disk live in its subpackages.
//
// Every Disk makes these promises, and assumes no more of the disk beneath it:
//
//   - A read returns the last bytes written, or an error.
//   - A write that returned nil survives the death of the process.
//   - A write that returned nil before a successful Flush began survives power
//     loss. After one, each sector holds a value that it had at or after the last
//     flush, and sectors that nobody was writing are unchanged.
//   - A flush that failed is never retried into success while the writes that it
//     covered may be lost.
package disk

import "context"

// SectorSize is the unit that power loss cannot tear.
const SectorSize = 512

// A Disk is an array of bytes. Any offset and length within Size works.
//
// All methods but Close may be called concurrently. Overlapping writes that run
// at the same time land in any order. A method never touches p after it returns.
//
// When ctx ends, a call returns ErrAborted promptly, unless it is a write or
// flush that the kernel has already taken: that one is waited for, so that it
// cannot land after a later write. A write that fails leaves each sector old, new
// or unreadable.
type Disk interface {
	// Read fills p from off. If the error is an *Error of class ErrCorrupt or
	// ErrMedium, the bytes of p outside its range are good.
	Read(ctx context.Context, p []byte, off int64) error

	// Write stores p at off. It does not change p.
	Write(ctx context.Context, p []byte, off int64) error

	// Flush makes durable every Write and Zero that has returned.
	Flush(ctx context.Context) error

	// Zero makes n bytes at off read as zeros, and frees their space where it
	// can. It is as durable as a Write.
	Zero(ctx context.Context, off, n int64, flags ZeroFlags) error

	// Extents describes consecutive ranges from off. When n > 0 it returns at
	// least one, and may stop short of n bytes but never goes past them.
	Extents(ctx context.Context, off, n int64) ([]Extent, error)

	// Size is the length in bytes. It changes only through Grow.
	Size() int64

	// Close flushes, then releases the disk and every disk beneath it.
	Close() error
}

// ZeroFlags modify Disk.Zero.
type ZeroFlags uint8

const (
	// ZeroKeep leaves the range allocated, so that later writes need no new space.
	ZeroKeep ZeroFlags = 1 << iota
	// ZeroFast fails with ErrUnsupported, changing nothing, unless zeroing is
	// faster than writing zeros.
	ZeroFast
)

// An Extent is a run of bytes with one allocation state.
type Extent struct {
	Length int64
	// Hole is set only if the range is unallocated and reads as zeros.
	Hole bool
}

// A Grower is a Disk that can become larger while it is in use.
type Grower interface {
	// Grow durably extends the disk to at least size bytes. A size of 0 takes
	// whatever room has appeared beneath it, which may be none.
	Grow(ctx context.Context, size int64) error
}

// Grow grows d as Grower describes. A disk that cannot grow gives
// ErrUnsupported, unless it is already large enough.
func Grow(ctx context.Context, d Disk, size int64) error {
	if g, ok := d.(Grower); ok {
		return g.Grow(ctx, size)
	}
	if size > d.Size() {
		return ErrUnsupported
	}
	return nil
}

// CheckRange returns ErrOutOfRange unless n bytes at off lie within size.
func CheckRange(off, n, size int64) error {
	if off < 0 || n < 0 || off > size || n > size-off {
		return &Error{Class: ErrOutOfRange, Off: off, Len: n}
	}
	return nil
}
