package daemon

import (
	"context"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
)

type verb uint8

const (
	verbRead verb = iota
	verbWrite
	verbZero
	verbFlush
	verbExtents
)

// A request is one call to a disk, in a form that can be held and sent again.
type request struct {
	verb    verb
	flags   disk.ZeroFlags
	p       []byte
	off, n  int64
	extents []disk.Extent // the answer to verbExtents
	// lateSince is set on a write that may be a repeat, or that its client may
	// have given up on. It is no later than when the client sent it.
	lateSince time.Time
}

func (r *request) writes() bool { return r.verb == verbWrite || r.verb == verbZero }

// delayed marks a write as late.
func (r *request) delayed(since time.Time) {
	if r.writes() && (r.lateSince.IsZero() || since.Before(r.lateSince)) {
		r.lateSince = since
	}
}

func (r *request) lock(ctx context.Context, t *rangelock.Table) (*rangelock.Hold, error) {
	hold, err := t.Lock(ctx, r.off, r.off+r.n, true)
	if err != nil {
		return nil, &disk.Error{Class: disk.ErrAborted, Off: r.off, Len: r.n, Cause: err}
	}
	return hold, nil
}

func (r *request) on(ctx context.Context, d disk.Disk) (err error) {
	switch r.verb {
	case verbRead:
		return d.Read(ctx, r.p, r.off)
	case verbWrite:
		return d.Write(ctx, r.p, r.off)
	case verbZero:
		return d.Zero(ctx, r.off, r.n, r.flags)
	case verbFlush:
		return d.Flush(ctx)
	}
	r.extents, err = d.Extents(ctx, r.off, r.n)
	return err
}

// requests makes a disk.Disk's calls into requests. They go by value, which keeps them off the heap.
type requests struct {
	to interface {
		do(context.Context, request) ([]disk.Extent, error)
	}
}

func (q requests) call(ctx context.Context, r request) error {
	_, err := q.to.do(ctx, r)
	return err
}

func (q requests) Read(ctx context.Context, p []byte, off int64) error {
	return q.call(ctx, request{verb: verbRead, p: p, off: off, n: int64(len(p))})
}

func (q requests) Write(ctx context.Context, p []byte, off int64) error {
	return q.call(ctx, request{verb: verbWrite, p: p, off: off, n: int64(len(p))})
}

func (q requests) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return q.call(ctx, request{verb: verbZero, off: off, n: n, flags: flags})
}

func (q requests) Flush(ctx context.Context) error { return q.call(ctx, request{verb: verbFlush}) }

func (q requests) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	return q.to.do(ctx, request{verb: verbExtents, off: off, n: n})
}

// Close does nothing: the graph belongs to its tenure.
func (requests) Close() error { return nil }
