// Package retry is a layer that repeats calls which fail.
//
// It hides nothing from health checks: each error that a retry overcomes goes to
// disk.Masked. It never repeats a Flush, whose second answer could not be trusted.
package retry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

// Options configure a Disk. The zero value is three retries within 7 ms.
type Options struct {
	// Retries is the number of tries after the first: 3 if 0, none if negative.
	Retries int
	// Backoff is the first pause: 1 ms if 0, none if negative. Pauses double up to 32
	// times that, except after disk.ErrCorrupt, which a longer wait does not help.
	Backoff time.Duration
}

// A Disk retries the calls to another. It is a disk.Disk and a disk.Grower.
type Disk struct {
	below   disk.Disk
	retries int
	backoff time.Duration
}

// New returns a layer over d, which it owns.
func New(d disk.Disk, o Options) *Disk {
	return &Disk{below: d, retries: cmp.Or(o.Retries, 3), backoff: cmp.Or(o.Backoff, time.Millisecond)}
}

// worthRetrying reports whether another try could end differently.
func worthRetrying(ctx context.Context, err error) bool {
	for _, final := range [...]error{disk.ErrNoSpace, disk.ErrReadOnly, disk.ErrOutOfRange, disk.ErrUnsupported} {
		if errors.Is(err, final) {
			return false
		}
	}
	return ctx.Err() == nil
}

// pause waits before a retry, counted from 0, of a call that gave err.
func (d *Disk) pause(ctx context.Context, retry int, err error, off, n int64) error {
	if d.backoff < 0 {
		return nil
	}
	if errors.Is(err, disk.ErrCorrupt) {
		retry = 0
	}
	timer := time.NewTimer(min(d.backoff, time.Hour) << min(retry, 5))
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		disk.Masked(ctx, err)
		return &disk.Error{Class: disk.ErrAborted, Off: off, Len: n, Cause: ctx.Err()}
	}
}

// repeat runs a whole call until it succeeds.
func (d *Disk) repeat(ctx context.Context, off, n int64, call func() error) error {
	var masked []error
	err := call()
	for retry := 0; err != nil && retry < d.retries && worthRetrying(ctx, err); retry++ {
		if err := d.pause(ctx, retry, err, off, n); err != nil {
			return err
		}
		masked = append(masked, err)
		err = call()
	}
	if err == nil {
		for _, e := range masked {
			disk.Masked(ctx, e)
		}
	}
	return err
}

// Write implements disk.Disk. It repeats all of a write, since a failed one
// promises nothing about any of its range.
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	return d.repeat(ctx, off, int64(len(p)), func() error { return d.below.Write(ctx, p, off) })
}

// Zero implements disk.Disk.
func (d *Disk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return d.repeat(ctx, off, n, func() error { return d.below.Zero(ctx, off, n, flags) })
}

// Extents implements disk.Disk.
func (d *Disk) Extents(ctx context.Context, off, n int64) (list []disk.Extent, err error) {
	err = d.repeat(ctx, off, n, func() error {
		list, err = d.below.Extents(ctx, off, n)
		return err
	})
	return list, err
}

// Flush implements disk.Disk, with one try.
func (d *Disk) Flush(ctx context.Context) error { return d.below.Flush(ctx) }

// Grow implements disk.Grower, with one try.
func (d *Disk) Grow(ctx context.Context, size int64) error { return disk.Grow(ctx, d.below, size) }

// Size implements disk.Disk.
func (d *Disk) Size() int64 { return d.below.Size() }

// Close implements disk.Disk.
func (d *Disk) Close() error { return d.below.Close() }
