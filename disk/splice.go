package disk

import "context"

// A Splicer is a Disk that can hand its bytes to the kernel without copying them.
// A layer that verifies or changes bytes must not be one.
type Splicer interface {
	// Splice moves exactly n bytes at off into a pipe that has room for them. After
	// any error the pipe's contents are useless, and the caller should Read instead.
	// With n of 0 it leaves the pipe alone, and only tells whether splicing can work.
	Splice(ctx context.Context, pipe int, off int64, n int) error
}

// Splice splices from d as Splicer describes, or gives ErrUnsupported.
func Splice(ctx context.Context, d Disk, pipe int, off int64, n int) error {
	if s, ok := d.(Splicer); ok {
		return s.Splice(ctx, pipe, off, n)
	}
	return ErrUnsupported
}
