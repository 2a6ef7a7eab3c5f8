package checksum

import (
	"context"
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
)

// Grow implements disk.Grower. It grows the disks beneath as far as it needs to.
func (d *Disk) Grow(ctx context.Context, size int64) error {
	if size > maxBlocks*blockSize {
		return fmt.Errorf("a checksum layer holds at most 4 PiB: %w", disk.ErrUnsupported)
	}
	hold, err := lock(ctx, &d.blockLocks, 0, maxBlocks, true)
	if err != nil {
		return err
	}
	defer hold.Unlock()
	var need int64
	if size > d.Size() {
		need = d.layout.needs(blocksFor(size))[0]
	}
	if err := disk.Grow(ctx, d.below[0], need); err != nil {
		return err
	}
	blocks := d.layout.capacity(tailOf(d.below[0]))
	if blocks <= d.blocks.Load() {
		return nil
	}
	if len(d.below) > 1 {
		if err := disk.Grow(ctx, d.below[1], d.layout.needs(blocks)[1]); err != nil {
			return fmt.Errorf("the disk of attributes: %w", err)
		}
	}
	// The last headers move first, since the new blocks will cover their places.
	if err := d.commitHeader(ctx, func(h *header) {
		for role, below := range d.below {
			h.Tails[role] = tailOf(below)
		}
	}); err != nil {
		return err
	}
	return d.extend(ctx, blocks)
}

// extend durably formats the blocks from the present end, and then adds them.
func (d *Disk) extend(ctx context.Context, blocks int64) error {
	first, cleared := d.blocks.Load(), d.cleared.Load()
	for first < blocks {
		g := d.layout.group(first)
		end := min(g.end, blocks)
		if first == g.first {
			if err := d.formatGroup(ctx, g); err != nil {
				return err
			}
		}
		if cleared == first {
			if err := wipe(ctx, d.data, d.layout.dataAt(first), (end-first)*blockSize, disk.ZeroFast); err == nil {
				cleared = end
			} else if !errors.Is(err, disk.ErrUnsupported) && !damaged(err) {
				return err
			}
		}
		first = end
	}
	if err := d.sync(ctx); err != nil {
		return err
	}
	if err := d.commitHeader(ctx, func(h *header) {
		if h.Blocks, h.Cleared = blocks, cleared; h.State == stateCreating {
			h.State = stateClean
		}
	}); err != nil {
		return err
	}
	d.cleared.Store(cleared)
	d.blocks.Store(blocks)
	return nil
}

func (d *Disk) commitHeader(ctx context.Context, change func(*header)) error {
	if err := d.updateHeader(ctx, change); err != nil {
		return err
	}
	return d.sync(ctx)
}

// wipe zeroes a range, but leaves alone the hole that it may start with, in which
// a file may have space set aside.
func wipe(ctx context.Context, d disk.Disk, off, n int64, flags disk.ZeroFlags) error {
	list, err := d.Extents(ctx, off, n)
	if err != nil {
		return err
	}
	if list[0].Hole {
		off, n = off+list[0].Length, n-list[0].Length
	}
	if n == 0 {
		return nil
	}
	return d.Zero(ctx, off, n, flags)
}
