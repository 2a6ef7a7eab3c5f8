package variable

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/vlsd-storage/vlsd/disk"
)

const maxPoolExtents = 4096

type extent struct{ block, count int64 }

// A pool is the free blocks that are durably zero, which alone may be handed
// out. Whichever of a new block's data and mapping survives power loss, the
// block then reads as zeros or as its new bytes, with no flush in between.
//
// Data comes from the front and nodes from the back, so that nodes do not
// interrupt a sequential write. An extent never leaves its group.
type pool struct {
	extents []extent
	blocks  int64
}

func (p *pool) last() int64 {
	e := p.extents[len(p.extents)-1]
	return e.block + e.count - 1
}

func (p *pool) takeFirst(n int64) {
	e := &p.extents[0]
	e.block += n
	p.blocks -= n
	if e.count -= n; e.count == 0 {
		p.extents = p.extents[1:]
	}
}

func (p *pool) takeLast() {
	e := &p.extents[len(p.extents)-1]
	p.blocks--
	if e.count--; e.count == 0 {
		p.extents = p.extents[:len(p.extents)-1]
	}
}

// add appends a block, unless that would take one extent too many.
func (p *pool) add(block int64) bool {
	switch {
	case p.blocks > 0 && block == p.last()+1 && block%groupBlocks != 0:
		p.extents[len(p.extents)-1].count++
	case len(p.extents) == maxPoolExtents:
		return false
	default:
		p.extents = append(p.extents, extent{block, 1})
	}
	p.blocks++
	return true
}

// refill replaces the pool with the next free blocks.
func (d *Disk) refill(ctx context.Context) error {
	if d.freed {
		// A freed block is left alone until no log record can bring it back, and no
		// request that looked it up earlier is still running.
		if err := d.checkpoint(ctx); err != nil {
			return err
		}
		if err := d.drain(ctx); err != nil {
			return err
		}
		d.freed = false
	}

	flags, limit := disk.ZeroFast, d.limits.poolBlocks
	for {
		p, err := d.scan(ctx, min(limit, d.h.free()))
		if err != nil {
			return err
		}
		err = d.unlocked(func() error { return d.scrub(ctx, p, flags) })
		if err == nil {
			d.pool = p
		}
		if flags == 0 || !errors.Is(err, disk.ErrUnsupported) {
			return err
		}
		// The zeros must be written out, so keep the pause short.
		flags, limit = 0, max(limit/16, maxDepth+1)
	}
}

// scrub makes p's blocks durably zero.
func (d *Disk) scrub(ctx context.Context, p pool, flags disk.ZeroFlags) error {
	g, each := errgroup.WithContext(ctx)
	g.SetLimit(parallelCalls)
	for _, e := range p.extents {
		g.Go(func() error { return d.backing.Zero(each, e.block*BlockSize, e.count*BlockSize, flags) })
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return d.flush(ctx)
}

// scan collects want free blocks, going round from the cursor. Unused space
// thus comes before the gaps that trims left, and writes stay contiguous.
func (d *Disk) scan(ctx context.Context, want int64) (pool, error) {
	var p pool
	for _, part := range [][2]int64{{d.h.Cursor, d.h.Capacity}, {0, d.h.Cursor}} {
		for from := part[0]; from < part[1]; {
			group := from / groupBlocks
			to := min((group+1)*groupBlocks, part[1])
			if d.fullGroups[group] {
				from = to
				continue
			}
			d.openGroups(from)
			bitmap := d.cache.get(bitmapOf(from))
			if bitmap == nil {
				if err := d.load(ctx, bitmapOf(from)); err != nil {
					return pool{}, err
				}
				continue
			}
			before := p.blocks
			for block := from; block < to; block++ {
				if !bitmap.inUse(block) && d.h.allocatable(block) && (!p.add(block) || p.blocks == want) {
					return p, nil
				}
			}
			if p.blocks == before && to-from == groupBlocks {
				d.fullGroups[group] = true
			}
			from = to
		}
	}
	return pool{}, damaged(0, "the bitmaps have fewer free blocks than the header counts")
}

// openGroups makes the bitmaps of unused groups, up to the one that holds block.
func (d *Disk) openGroups(block int64) {
	for ; d.h.Groups <= block/groupBlocks; d.h.Groups++ {
		d.cache.add(bitmapOf(d.h.Groups*groupBlocks), dirty)
	}
}

// drain waits for every request that holds a block's address now. Those that
// start meanwhile count in the other era, so it ends under any load.
func (d *Disk) drain(ctx context.Context) error {
	for range d.holders {
		d.era = 1 - d.era
		for d.holders[1-d.era] > 0 {
			if err := d.wait(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}
