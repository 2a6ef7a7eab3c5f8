package checksum

import (
	"bytes"
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

// The functions here work on whole blocks in their home places, not in the log.
// Their callers hold the blocks' locks.

func (d *Disk) readHome(ctx context.Context, p []byte, first int64, bad *damage) error {
	for len(p) > 0 {
		n := d.layout.inPage(first, int64(len(p))/blockSize)
		if err := d.readInPage(ctx, p[:n*blockSize], first, bad); err != nil {
			return err
		}
		p, first = p[n*blockSize:], first+n
	}
	return nil
}

func (d *Disk) readInPage(ctx context.Context, p []byte, first int64, bad *damage) error {
	off := d.layout.dataAt(first)
	dataErr := d.data.Read(ctx, p, off)
	if dataErr != nil && !damaged(dataErr) {
		return dataErr
	}
	from, to := spoiled(dataErr, p, off, blockSize)
	entries := bufpool.Get(len(p) / blockSize * d.sums.size)
	defer bufpool.Put(entries)
	if err := d.getEntries(ctx, entries, first); err != nil {
		return err
	}
	var entryErr error
	refreshed := false
	for i := range len(p) / blockSize {
		number, entry := first+int64(i), d.sums.at(entries, i)
		if from <= i && i < to {
			bad.add(number, dataErr)
			continue
		}
		ok := d.verify(entry, number, block(p, i))
		if !ok && !refreshed {
			if entryErr = d.refreshEntries(ctx, entries, first); entryErr != nil && !damaged(entryErr) {
				return entryErr
			}
			refreshed, ok = true, d.verify(entry, number, block(p, i))
		}
		if !ok {
			bad.add(number, entryErr)
		}
	}
	return nil
}

// verify checks a block against its entry. Where it can, it demands zeros of a
// blank block, which catches the lost write of an entry.
func (d *Disk) verify(entry []byte, number int64, data []byte) bool {
	if !d.sums.isBlank(entry, number) {
		return d.sums.matches(entry, number, data)
	}
	if number >= d.cleared.Load() {
		clear(data)
	}
	return blank.Bytes(data)
}

// writeHome writes blocks within one page, and then their sums.
func (d *Disk) writeHome(ctx context.Context, p, sums []byte, first int64) error {
	if _, err := d.preparePage(ctx, first/d.layout.perPage, true); err != nil {
		return err
	}
	err := d.data.Write(ctx, p, d.layout.dataAt(first))
	if err == nil {
		return d.putEntries(ctx, sums, first)
	}
	if errors.Is(err, disk.ErrNoSpace) || damaged(err) {
		d.keepLanded(ctx, p, sums, first)
	}
	return err
}

// keepLanded stores the sums of the blocks of a failed write that did land, which
// would otherwise be unreadable. The write's own error is the one to report.
func (d *Disk) keepLanded(ctx context.Context, p, sums []byte, first int64) {
	got := bufpool.Get(blockSize)
	defer bufpool.Put(got)
	for i := range len(p) / blockSize {
		number := first + int64(i)
		landed, err := readUntil(ctx, d.data, got, d.layout.dataAt(number), func(got []byte) bool {
			return bytes.Equal(got, block(p, i))
		})
		if landed && blank.Bytes(got) { // perhaps still a hole, which its entry must not deny
			d.sums.blank(d.sums.at(sums, i), number)
		}
		if landed {
			err = d.putEntries(ctx, d.sums.at(sums, i), number)
		}
		if err != nil && !damaged(err) {
			return
		}
	}
}

func (d *Disk) zeroHome(ctx context.Context, first, end int64, flags disk.ZeroFlags) error {
	for first < end {
		stop, done := min(end, d.layout.group(first).end), false
		var err error
		if flags&disk.ZeroKeep != 0 { // any lack of space must show before data is touched
			done, err = d.reserve(ctx, first, stop, flags)
		}
		if err == nil && !done {
			err = d.data.Zero(ctx, d.layout.dataAt(first), (stop-first)*blockSize, flags)
		}
		if err == nil {
			err = d.blankEntries(ctx, first, stop)
		}
		if err != nil {
			return err
		}
		first, flags = stop, flags&^disk.ZeroFast // it is too late to refuse
	}
	return nil
}

// blankEntries marks blocks of one group as blank, but creates no page to do so.
func (d *Disk) blankEntries(ctx context.Context, first, end int64) error {
	buf := bufpool.Get(blockSize)
	defer bufpool.Put(buf)
	for first < end {
		n, err := d.unusedRun(ctx, first, end)
		if err == nil && n == 0 {
			n = d.layout.inPage(first, end-first)
			var used bool
			if used, err = d.preparePage(ctx, first/d.layout.perPage, false); used {
				entries := buf[:n*d.layout.entrySize]
				clear(entries)
				d.sums.fillBlanks(entries, first)
				err = d.putEntries(ctx, entries, first)
			}
		}
		if err != nil {
			return err
		}
		first += n
	}
	return nil
}

// reserve takes the space that writes to blocks of one group will need, and changes
// nothing that can be read. It reports whether all the blocks are blank.
func (d *Disk) reserve(ctx context.Context, first, end int64, flags disk.ZeroFlags) (allBlank bool, err error) {
	allBlank = true
	take := func(from, to int64) error {
		if from == to {
			return nil
		}
		return d.data.Zero(ctx, d.layout.dataAt(from), (to-from)*blockSize, flags|disk.ZeroKeep)
	}
	for at := first; at < end; {
		if _, err := d.preparePage(ctx, at/d.layout.perPage, true); err != nil {
			return false, err
		}
		n, empty, err := d.blankRun(ctx, at, end)
		if err == nil && !empty {
			err = take(first, at)
			first, allBlank = at+n, false
		}
		if err != nil {
			return false, err
		}
		at += n
	}
	return allBlank, take(first, end)
}

// unusedRun returns how many blocks from first it can tell, without reading their
// pages, to lie in pages that were never used. It may be none.
func (d *Disk) unusedRun(ctx context.Context, first, end int64) (int64, error) {
	per := d.layout.perPage
	page := first / per
	pages, err := d.unmarkedRun(ctx, page, (end-1)/per-page+1, scanSheet)
	if pages < 2 {
		return 0, err
	}
	list, err := d.meta.Extents(ctx, d.layout.entryAt(page*per), pages*blockSize)
	if err != nil || !list[0].Hole {
		return 0, err
	}
	return max(min((page+list[0].Length/blockSize)*per, end)-first, 0), nil
}

// blankRun returns the length of a run of blocks from first that are all blank, or all not.
func (d *Disk) blankRun(ctx context.Context, first, end int64) (n int64, empty bool, err error) {
	if n, err = d.unusedRun(ctx, first, end); n > 0 || err != nil {
		return n, true, err
	}
	limit := d.layout.inPage(first, end-first)
	entries := bufpool.Get(int(limit * d.layout.entrySize))
	defer bufpool.Put(entries)
	if err := d.getEntries(ctx, entries, first); err != nil {
		return 0, false, err
	}
	empty = d.sums.isBlank(d.sums.at(entries, 0), first)
	for n < limit && d.sums.isBlank(d.sums.at(entries, int(n)), first+n) == empty {
		n++
	}
	return n, empty, nil
}
