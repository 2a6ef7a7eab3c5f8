package variable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

const (
	parallelCalls = 16 // to the backing disk, by a checkpoint or a refill
	maxMerge      = 32 // pages in one write
)

// ready reports whether the mapping may change now, with blocks to take from
// the pool. If not, it works towards that with d.mu released, and the caller
// must plan again.
func (d *Disk) ready(ctx context.Context, blocks int64) (bool, error) {
	switch {
	case d.busy:
		return false, d.wait(ctx)
	case d.h.free() < blocks:
		return false, errFull
	case d.sealed || d.logFull() || d.cache.dirty >= d.limits.dirtyPages:
		return false, d.exclusively(ctx, d.checkpoint)
	case d.pool.blocks < blocks:
		return false, d.exclusively(ctx, d.refill)
	}
	return true, nil
}

var errFull = fmt.Errorf("every block of the variable disk's backing disk is in use: %w", disk.ErrNoSpace)

// exclusively runs f while the mapping stands still. Reads, overwrites and
// flushes go on.
func (d *Disk) exclusively(ctx context.Context, f func(context.Context) error) error {
	for d.busy {
		if err := d.wait(ctx); err != nil {
			return err
		}
	}
	d.busy = true
	err := f(ctx)
	d.busy = false
	d.broadcast()
	return err
}

// checkpoint writes the dirty pages in place and starts an empty log. If it
// fails the log stays sealed, since either header may be the one on disk.
func (d *Disk) checkpoint(ctx context.Context) error {
	d.sealed = true
	if err := d.commit(ctx, d.log.end); err != nil {
		return err
	}
	pages := make([]*page, 0, d.cache.dirty)
	for _, p := range d.cache.pages {
		if p.state == dirty {
			pages = append(pages, p)
		}
	}
	h, st := d.h, stamp{d.stamp.id, d.stamp.generation + 1}

	err := d.unlocked(func() error {
		// The log is durable before a page changes, so that replay mends a torn one.
		if err := d.flush(ctx); err != nil {
			return err
		}
		if len(pages) > 0 {
			if err := d.writePages(ctx, pages, st); err != nil {
				return err
			}
			// The pages are durable before the header disowns the log.
			if err := d.flush(ctx); err != nil {
				return err
			}
		}
		if err := writeHeaders(ctx, d.backing, h, st); err != nil {
			return err
		}
		// The header is durable before the log is overwritten.
		return d.flush(ctx)
	})
	if err != nil {
		return err
	}

	for _, p := range pages {
		d.cache.setState(p, clean)
	}
	d.cache.shrink(d.cache.maxClean)
	d.log.reset()
	d.stamp, d.sealed = st, h.Closed
	return nil
}

func (d *Disk) writePages(ctx context.Context, pages []*page, st stamp) error {
	slices.SortFunc(pages, func(a, b *page) int { return cmp.Compare(a.block, b.block) })
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelCalls)
	for len(pages) > 0 {
		n := 1
		for n < min(len(pages), maxMerge) && pages[n].block == pages[0].block+int64(n) {
			n++
		}
		run := pages[:n]
		pages = pages[n:]
		g.Go(func() error {
			buf := bufpool.Get(len(run) * BlockSize)
			defer bufpool.Put(buf)
			for i, p := range run {
				p.encode(buf[i*BlockSize:], st)
			}
			return d.backing.Write(ctx, buf, run[0].block*BlockSize)
		})
	}
	return g.Wait()
}

// flush flushes the backing disk. A failure that may have lost writes is kept,
// because the log could now have a gap, and because a checkpoint's flush must
// not use up an error that the client's flush should see.
func (d *Disk) flush(ctx context.Context) error {
	err := d.backing.Flush(ctx)
	if err != nil && !errors.Is(err, disk.ErrAborted) && !errors.Is(err, disk.ErrLink) && !errors.Is(err, disk.ErrNoSpace) {
		kept := fmt.Errorf("a flush of the backing disk failed, so writes may be lost: %v", err)
		d.failure.CompareAndSwap(nil, &kept)
	}
	if err != nil {
		return err
	}
	return d.failed()
}

func (d *Disk) failed() error {
	if err := d.failure.Load(); err != nil {
		return *err
	}
	return nil
}
