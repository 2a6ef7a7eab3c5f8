package checksum

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
)

// damaged reports whether err is confined to some bytes of a disk that otherwise works.
func damaged(err error) bool {
	return err != nil && (errors.Is(err, disk.ErrMedium) || errors.Is(err, disk.ErrCorrupt))
}

// spoiled returns which units of a read of p at off a damaged error covers.
func spoiled(err error, p []byte, off int64, unit int) (from, to int) {
	if err == nil {
		return 0, 0
	}
	from, to = 0, len(p)
	if e, ok := errors.AsType[*disk.Error](err); ok && e.Len > 0 && e.Off < off+int64(len(p)) && e.Off+e.Len > off {
		from, to = int(max(e.Off-off, 0)), int(min(e.Off+e.Len-off, int64(len(p))))
	}
	return from / unit, (to + unit - 1) / unit
}

// A damage gathers the bad blocks of one read.
type damage struct {
	first, end int64
	medium     bool
	cause      error
}

// add notes a bad block. The cause is the error from beneath, if there was one.
func (g *damage) add(number int64, cause error) {
	if g.first == g.end {
		g.first = number
	}
	g.first, g.end = min(g.first, number), max(g.end, number+1)
	if cause != nil && !g.medium {
		g.medium, g.cause = errors.Is(cause, disk.ErrMedium), cause
	}
}

// within returns the error for a read of n bytes at off.
func (g *damage) within(off, n int64) error {
	if g.first == g.end {
		return nil
	}
	class := disk.ErrCorrupt
	if g.medium {
		class = disk.ErrMedium
	}
	from, to := max(g.first*blockSize, off), min(g.end*blockSize, off+n)
	return &disk.Error{Class: class, Off: from, Len: to - from, Cause: g.cause}
}

// relocate gives an error from beneath the range of the call that it failed.
func relocate(err error, off, n int64) error {
	if e, ok := errors.AsType[*disk.Error](err); ok {
		return &disk.Error{Class: e.Class, Off: off, Len: n, Cause: e.Cause}
	}
	return err
}

// mask reports the failure of housekeeping that the caller did not ask for.
func mask(ctx context.Context, err error) {
	if err != nil {
		disk.Masked(ctx, err)
	}
}

func lock(ctx context.Context, t *rangelock.Table, from, to int64, exclusive bool) (*rangelock.Hold, error) {
	return granted(t.Lock(ctx, from, to, exclusive))
}

func granted(hold *rangelock.Hold, err error) (*rangelock.Hold, error) {
	if err != nil {
		return nil, &disk.Error{Class: disk.ErrAborted, Cause: err}
	}
	return hold, nil
}
