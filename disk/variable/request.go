package variable

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/vlsd-storage/vlsd/disk"
)

// slowCall tells a drive or a network from the page cache, for which a goroutine
// would cost more than it saves.
const slowCall = 100 * time.Microsecond

type requestKind uint8

const (
	reading requestKind = iota
	writing
	reserving // zeroing, with the blocks kept
)

// A request is a call that does the same thing to each of its runs.
type request struct {
	kind   requestKind
	p      []byte
	off, n int64
}

// serve goes through q's runs in turn, and once one has been slow, several at a time.
func (d *Disk) serve(ctx context.Context, q request) (failure error) {
	for off, end := q.off, q.off+q.n; off < end && q.goesOn(failure); {
		r, err := d.acquire(ctx, off, end-off, q.kind != reading)
		off += r.n
		switch {
		case err != nil:
		case off == end:
			err = d.transfer(ctx, q, r)
		default:
			start := time.Now()
			if err = d.transfer(ctx, q, r); err == nil && r.at != 0 && time.Since(start) > slowCall {
				return q.join(failure, d.serveInParallel(ctx, q, off))
			}
		}
		failure = q.join(failure, err)
	}
	return failure
}

func (d *Disk) serveInParallel(ctx context.Context, q request, off int64) (failure error) {
	var mu sync.Mutex
	note := func(err error) (goOn bool) {
		mu.Lock()
		defer mu.Unlock()
		failure = q.join(failure, err)
		return q.goesOn(failure)
	}
	var g errgroup.Group
	g.SetLimit(parallelCalls)
	for goOn, end := true, q.off+q.n; goOn && off < end; {
		r, err := d.acquire(ctx, off, end-off, q.kind != reading)
		off += r.n
		if err == nil {
			g.Go(func() error {
				note(d.transfer(ctx, q, r))
				return nil
			})
		}
		goOn = note(err)
	}
	_ = g.Wait()
	return failure
}

// transfer does q's work on one run, and releases it.
func (d *Disk) transfer(ctx context.Context, q request, r run) error {
	if q.kind == reserving {
		return d.release(r, d.backing.Zero(ctx, r.at, r.n, disk.ZeroKeep))
	}
	p := q.p[r.off-q.off:][:r.n]
	switch {
	case q.kind == writing:
		return d.release(r, d.backing.Write(ctx, p, r.at))
	case r.at != 0:
		return d.release(r, d.backing.Read(ctx, p, r.at))
	}
	clear(p)
	return nil
}

// goesOn reports whether q continues after err: a read does, around damage.
func (q request) goesOn(err error) bool {
	if err == nil {
		return true
	}
	_, confined := errors.AsType[*disk.Error](err)
	return q.kind == reading && confined && isDamage(err)
}

// join adds one run's error to those before it, so that the range spans every
// byte that is bad or was left undone.
func (q request) join(old, err error) error {
	switch {
	case err == nil:
		return old
	case old == nil:
		old = err
	}
	a, ok := errors.AsType[*disk.Error](old)
	if !ok {
		return old
	}
	b, ok := errors.AsType[*disk.Error](err)
	if !ok {
		return err
	}
	joined, end := *a, max(a.Off+a.Len, b.Off+b.Len)
	if isDamage(a) && !isDamage(b) {
		joined = *b
	}
	if !q.goesOn(&joined) {
		end = q.off + q.n
	}
	joined.Off = min(a.Off, b.Off)
	joined.Len = end - joined.Off
	return &joined
}

// A run is the leading part of a request that is all hole, or all consecutive
// on the backing disk. A mapped run holds its blocks against reuse until release.
type run struct {
	off, n int64
	at     int64 // on the backing disk; 0 for a hole
	era    int
}

// acquire returns the first run of n bytes at off. To write, it maps holes, and
// sees that the mapping is in the log. With an error comes the run that it affects.
func (d *Disk) acquire(ctx context.Context, off, n int64, write bool) (run, error) {
	vb, skip := off/BlockSize, off%BlockSize
	limit := blocksIn(skip + n)

	d.mu.Lock()
	defer d.mu.Unlock()
	s, err := d.find(ctx, vb, limit)
	for err == nil && write && s.block == 0 {
		if err = d.allocate(ctx, s); err == nil {
			s, err = d.find(ctx, vb, limit)
		}
	}
	r := run{off: off, n: min(n, s.count*BlockSize-skip), era: d.era}
	if err != nil || s.block == 0 {
		return r, within(err, r.off, r.n)
	}
	r.at = s.block*BlockSize + skip
	d.holders[r.era]++
	if write {
		if err := d.commit(ctx, s.node.changed); err != nil {
			d.letGo(r)
			return r, within(err, r.off, r.n)
		}
	}
	return r, nil
}

// release ends the use of a mapped run, and puts the backing disk's error for it
// in our addresses.
func (d *Disk) release(r run, err error) error {
	d.mu.Lock()
	d.letGo(r)
	d.mu.Unlock()
	if e, ok := errors.AsType[*disk.Error](err); ok {
		lo, hi := max(e.Off, r.at), min(e.Off+e.Len, r.at+r.n)
		if lo >= hi {
			return within(err, r.off, r.n)
		}
		return &disk.Error{Class: e.Class, Off: r.off + lo - r.at, Len: hi - lo, Cause: e.Cause}
	}
	return err
}

func (d *Disk) letGo(r run) {
	if d.holders[r.era]--; d.holders[r.era] == 0 && r.era != d.era {
		d.broadcast()
	}
}

// within blames n bytes at off for an error that names a range of the backing disk.
func within(err error, off, n int64) error {
	if e, ok := errors.AsType[*disk.Error](err); ok {
		return &disk.Error{Class: e.Class, Off: off, Len: n, Cause: err}
	}
	return err
}
