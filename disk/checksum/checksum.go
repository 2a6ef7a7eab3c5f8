// Package checksum is a layer that returns an error in place of wrong bytes. It
// keeps a CRC32C or SHA-256 of each 4 KiB block, its address and the layer's id.
//
// A block and its checksum cannot be written at once, so by default changes pass
// through a log. Beneath an array, which has a log of its own, that is left out.
// docs/formats/checksum.md describes the format.
package checksum

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
)

const blockSize = 4096

var zeroBlock [blockSize]byte

// A Disk is a checksum layer. It is a disk.Disk and a disk.Grower.
//
// A block that fails verification reads as disk.ErrCorrupt until all of it is
// written or zeroed. A write to part of such a block fails in the same way.
type Disk struct {
	below      []disk.Disk // the data disk, then any disk of attributes
	data, meta disk.Disk   // the same, but reading back writes if asked to
	layout     *layout
	sums       summer
	blocks     atomic.Int64
	cleared    atomic.Int64 // see header.Cleared

	// Locks are taken in this order.
	blockLocks rangelock.Table // held by readers and writers of blocks
	pageLocks  rangelock.Table // shared to write entries; exclusive to read them or rewrite a page
	headerLock rangelock.Mutex

	header      header
	headerStale atomic.Bool // a copy needs rewriting
	cache       cache
	pages       pageMap
	log         *journal // nil if unlogged
}

// Size implements disk.Disk.
func (d *Disk) Size() int64 { return d.blocks.Load() * blockSize }

// Read implements disk.Disk.
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	n := int64(len(p))
	if err := disk.Check(ctx, off, n, d.Size()); err != nil || n == 0 {
		return err
	}
	hold, err := lock(ctx, &d.blockLocks, off/blockSize, blocksFor(off+n), false)
	if err != nil {
		return relocate(err, off, n)
	}
	defer hold.Unlock()
	var bad damage
	for at := off; err == nil && len(p) > 0; {
		done := len(p) - len(p)%blockSize
		if skip := at % blockSize; skip == 0 && done > 0 {
			err = d.readBlocks(ctx, p[:done], at/blockSize, &bad)
		} else {
			buf := bufpool.Get(blockSize)
			err = d.readBlocks(ctx, buf, at/blockSize, &bad)
			done = copy(p, buf[skip:])
			bufpool.Put(buf)
		}
		p, at = p[done:], at+int64(done)
	}
	if err != nil {
		return relocate(err, off, n)
	}
	return bad.within(off, n)
}

// readBlocks reads whole blocks, and notes in bad those that it cannot vouch for.
func (d *Disk) readBlocks(ctx context.Context, p []byte, first int64, bad *damage) error {
	if d.log != nil {
		return d.readLogged(ctx, p, first, bad)
	}
	return d.readHome(ctx, p, first, bad)
}

// Write implements disk.Disk.
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	n := int64(len(p))
	if err := disk.Check(ctx, off, n, d.Size()); err != nil {
		return err
	}
	for at := off; len(p) > 0; {
		var err error
		first, skip := at/blockSize, at%blockSize
		done := min(int64(len(p)), blockSize-skip)
		if done < blockSize {
			err = d.patch(ctx, p[:done], at, true)
		} else {
			count := d.layout.inPage(first, int64(len(p))/blockSize)
			if d.log != nil {
				count = min(count, d.layout.slots/4)
			}
			done = count * blockSize
			err = d.change(ctx, first, first+count, func() error { return d.writeBlocks(ctx, p[:done], first) })
		}
		if err != nil {
			return relocate(err, off, n)
		}
		p, at = p[done:], at+done
	}
	return nil
}

// change runs f with blocks first..end-1 locked, and again if the log had no room for it.
func (d *Disk) change(ctx context.Context, first, end int64, f func() error) error {
	for {
		hold, err := lock(ctx, &d.blockLocks, first, end, true)
		if err != nil {
			return err
		}
		err = f()
		hold.Unlock()
		if !errors.Is(err, errLogFull) {
			return err
		}
		if err := d.checkpoint(ctx, false); err != nil {
			return err
		}
	}
}

// writeBlocks writes whole blocks whose entries share a page.
func (d *Disk) writeBlocks(ctx context.Context, p []byte, first int64) error {
	sums := bufpool.Get(len(p) / blockSize * d.sums.size)
	defer bufpool.Put(sums)
	for i := range len(p) / blockSize {
		d.sums.sum(d.sums.at(sums, i), first+int64(i), block(p, i))
	}
	if d.log != nil {
		return d.logWrite(ctx, p, sums, first)
	}
	return d.writeHome(ctx, p, sums, first)
}

// patch changes part of a block. Without keep, it frees a block that is left all zeros.
func (d *Disk) patch(ctx context.Context, p []byte, off int64, keep bool) error {
	first := off / blockSize
	buf := bufpool.Get(blockSize)
	defer bufpool.Put(buf)
	return d.change(ctx, first, first+1, func() error {
		if err := d.insist(ctx, buf, first); err != nil {
			return err
		}
		if copy(buf[off%blockSize:], p); !keep && blank.Bytes(buf) {
			return d.zeroBlocks(ctx, first, first+1, 0)
		}
		return d.writeBlocks(ctx, buf, first)
	})
}

// insist reads a block, and again while it is corrupt in a new way each time. A
// retry from above would have to get both ends of a write right in the same try.
func (d *Disk) insist(ctx context.Context, p []byte, number int64) error {
	const tries = 256
	var last []byte
	for try := 1; ; try++ {
		var bad damage
		if err := d.readBlocks(ctx, p, number, &bad); err != nil {
			return err
		}
		err := bad.within(number*blockSize, blockSize)
		if !errors.Is(err, disk.ErrCorrupt) || try == tries || bytes.Equal(p, last) {
			return err
		}
		if try == 1 {
			disk.Masked(ctx, err)
		}
		last = append(last[:0], p...)
	}
}

// Zero implements disk.Disk. ZeroKeep reserves room for the checksums too.
func (d *Disk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	err := disk.Check(ctx, off, n, d.Size())
	if err != nil {
		return err
	}
	from := min(blocksFor(off)*blockSize, off+n)
	to := max((off+n)/blockSize*blockSize, from)
	// The middle goes first, so that a refusal of ZeroFast changes nothing.
	if first, end := from/blockSize, to/blockSize; first < end {
		err = d.change(ctx, first, end, func() error { return d.zeroBlocks(ctx, first, end, flags) })
	}
	if err == nil && off < from {
		err = d.patch(ctx, zeroBlock[:from-off], off, flags&disk.ZeroKeep != 0)
	}
	if err == nil && to < off+n {
		err = d.patch(ctx, zeroBlock[:off+n-to], to, flags&disk.ZeroKeep != 0)
	}
	return relocate(err, off, n)
}

func (d *Disk) zeroBlocks(ctx context.Context, first, end int64, flags disk.ZeroFlags) error {
	if d.log != nil {
		return d.logZero(ctx, first, end, flags)
	}
	return d.zeroHome(ctx, first, end, flags)
}

// Flush implements disk.Disk.
func (d *Disk) Flush(ctx context.Context) error {
	if d.log != nil {
		return relocate(d.flushLog(ctx), 0, d.Size())
	}
	return relocate(d.sync(ctx), 0, d.Size())
}

// sync flushes the disks beneath, and then records what that has made durable.
func (d *Disk) sync(ctx context.Context) error {
	if err := d.log.failure(); err != nil {
		return err
	}
	marks := d.pages.take()
	if err := d.flushBelow(ctx); err != nil {
		d.pages.putBack(marks)
		if !errors.Is(err, disk.ErrAborted) && !errors.Is(err, disk.ErrLink) {
			// Writes may have been dropped, so what we remember of them is no guide.
			d.pages.forget()
			d.cache.release()
			d.log.fail(err)
		}
		return err
	}
	d.storeMarks(ctx, marks)
	if d.headerStale.Load() && d.headerStale.Swap(false) {
		mask(ctx, d.updateHeader(ctx, func(*header) {}))
	}
	return nil
}

func (d *Disk) flushBelow(ctx context.Context) error {
	for _, below := range d.below {
		if err := below.Flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Close implements disk.Disk.
func (d *Disk) Close() error {
	// Closing the disks beneath makes everything durable. What comes before only
	// tidies up, and must not wait for ever on a disk that hangs.
	const patience = 10 * time.Second
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var err error
	if d.log != nil {
		_ = d.checkpoint(ctx, true) // otherwise the next Open replays the log
		err = d.log.failure()
	}
	if err == nil && (d.pages.pending() || d.headerStale.Load()) {
		if err = d.sync(ctx); errors.Is(err, disk.ErrAborted) {
			err = nil
		}
	}
	for _, below := range d.below {
		err = errors.Join(err, below.Close())
	}
	d.cache.release()
	return err
}

func blocksFor(n int64) int64 { return (n + blockSize - 1) / blockSize }

func block(p []byte, i int) []byte { return p[i*blockSize : (i+1)*blockSize] }
