package retry

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
)

const blockSize = 4096

// A gap is a part of a read that has not succeeded yet.
type gap struct {
	from, to int64
	err      error // the latest
	failures int   // of tries of this gap, which are masked if it is filled
}

// confined reports whether err spoils only its own range.
func confined(err error) bool {
	return errors.Is(err, disk.ErrCorrupt) || errors.Is(err, disk.ErrMedium)
}

// after appends to list what remains of g after a try that gave err. A bad range is
// split into blocks: each can then succeed alone, where all at once never would.
func (g gap) after(err error, list []gap) []gap {
	g.err = err
	g.failures++
	e, ok := errors.AsType[*disk.Error](err)
	if !ok || !confined(e) || max(g.from, e.Off) >= min(g.to, e.Off+e.Len) {
		return append(list, g)
	}
	first := len(list)
	for from, to := max(g.from, e.Off), min(g.to, e.Off+e.Len); from < to; {
		end := from + min(blockSize-from%blockSize, to-from)
		list, from = append(list, gap{from: from, to: end, err: err}), end
	}
	list[first].failures = g.failures // so that each counts once
	return list
}

// Read implements disk.Disk. It reads again only the blocks that failed, with one
// pause for each round of them.
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	err := d.below.Read(ctx, p, off)
	if err == nil || d.retries < 0 || !worthRetrying(ctx, err) {
		return err
	}
	gaps := gap{from: off, to: off + int64(len(p))}.after(err, nil)
	for retry := 0; retry < d.retries && worthRetrying(ctx, err); retry++ {
		if err := d.pause(ctx, retry, err, off, int64(len(p))); err != nil {
			return err
		}
		if gaps, err = d.round(ctx, p, off, gaps); len(gaps) == 0 {
			return nil
		}
	}
	if !confined(err) {
		return err
	}
	return spanning(gaps)
}

// round tries each gap once, and returns those that remain and the last error. It
// stops at an error that concerns the whole disk.
func (d *Disk) round(ctx context.Context, p []byte, off int64, gaps []gap) (left []gap, last error) {
	for i, g := range gaps {
		err := d.below.Read(ctx, p[g.from-off:g.to-off], g.from)
		if err == nil {
			for range g.failures {
				disk.Masked(ctx, g.err)
			}
			continue
		}
		if left, last = g.after(err, left), err; !confined(err) {
			return append(left, gaps[i+1:]...), err
		}
	}
	return left, last
}

// spanning returns one error for gaps whose errors are all confined.
func spanning(gaps []gap) error {
	all := &disk.Error{Class: disk.ErrCorrupt, Off: gaps[0].from, Len: gaps[len(gaps)-1].to - gaps[0].from}
	for _, g := range gaps {
		if e, ok := errors.AsType[*disk.Error](g.err); ok && all.Cause == nil {
			all.Cause = e.Cause
		}
		if errors.Is(g.err, disk.ErrMedium) {
			all.Class = disk.ErrMedium
		}
	}
	return all
}
