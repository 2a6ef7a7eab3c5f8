package checksum

import (
	"context"

	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

// The functions here take lists of entries that lie within one page.

// place returns the page that holds a block's entry, and the entry's offset in it.
func (l *layout) place(number int64) (page int64, at int) {
	return number / l.perPage, int(number % l.perPage * l.entrySize)
}

// getEntries fills entries from the cache, or loads their page. Those that cannot
// be read come back as zeros, which fail any block.
func (d *Disk) getEntries(ctx context.Context, entries []byte, first int64) error {
	page, at := d.layout.place(first)
	if d.cache.get(page, at, entries) {
		return nil
	}
	hold, err := lock(ctx, &d.pageLocks, page, page+1, true)
	if err != nil {
		return err
	}
	defer hold.Unlock()
	if d.cache.get(page, at, entries) {
		return nil
	}
	unmarked, err := d.unmarked(ctx, page, useSheet)
	if err != nil {
		return err
	}
	buf, base := bufpool.Get(blockSize), page*d.layout.perPage
	defer bufpool.Put(buf)
	off := d.layout.entryAt(base)
	if err = d.meta.Read(ctx, buf, off); err != nil && !damaged(err) {
		return err
	}
	if unmarked && d.sums.fillBlanks(buf, base) == 0 && err == nil {
		// A crash seems to have lost the mark.
		if err = readSteady(ctx, d.meta, buf, off); err != nil {
			clear(buf)
			err = nil
		} else if d.sums.fillBlanks(buf, base) == 0 {
			d.mark(page)
		}
	}
	from, to := spoiled(err, buf, off, d.sums.size)
	clear(buf[from*d.sums.size : to*d.sums.size])
	d.cache.install(page, buf)
	copy(entries, buf[at:])
	return nil
}

// refreshEntries reads entries again, in case a bad read spoiled the cache. After
// a damaged error, those in its range are as they were and the others are fresh.
func (d *Disk) refreshEntries(ctx context.Context, entries []byte, first int64) error {
	page, at := d.layout.place(first)
	hold, err := lock(ctx, &d.pageLocks, page, page+1, true)
	if err != nil {
		return err
	}
	defer hold.Unlock()
	unmarked, err := d.unmarked(ctx, page, retrySheet)
	if err != nil {
		return err
	}
	buf, off := bufpool.Get(len(entries)), d.layout.entryAt(first)
	defer bufpool.Put(buf)
	if err = d.meta.Read(ctx, buf, off); err != nil && !damaged(err) {
		return err
	}
	if unmarked {
		d.sums.fillBlanks(buf, first)
	}
	from, to := spoiled(err, buf, off, d.sums.size)
	copy(buf[from*d.sums.size:to*d.sums.size], entries[from*d.sums.size:])
	d.cache.reconcile(page, at, buf)
	copy(entries, buf)
	return err
}

// putEntries stores entries in a prepared page. It writes their bytes alone, so a
// crash or a bad read can never harm their neighbours.
func (d *Disk) putEntries(ctx context.Context, entries []byte, first int64) error {
	page, at := d.layout.place(first)
	hold, err := lock(ctx, &d.pageLocks, page, page+1, false)
	if err != nil {
		return err
	}
	err = d.meta.Write(ctx, entries, d.layout.entryAt(first))
	if damaged(err) { // a drive takes no partial write to a sector that it cannot read
		hold.Unlock()
		if hold, err = lock(ctx, &d.pageLocks, page, page+1, true); err != nil {
			d.cache.drop(page)
			return err
		}
		_, err = d.rewritePage(ctx, page, true, at, entries)
	}
	defer hold.Unlock()
	if err != nil {
		d.cache.drop(page)
		return err
	}
	d.cache.set(page, at, entries)
	return nil
}

// preparePage makes sure that a page is written in full, and so has its space,
// before any of its blocks changes. Unless create is set it leaves alone a page
// that was never used, and returns false.
func (d *Disk) preparePage(ctx context.Context, page int64, create bool) (bool, error) {
	if unmarked, err := d.unmarked(ctx, page, useSheet); !unmarked {
		return err == nil, err
	}
	hold, err := lock(ctx, &d.pageLocks, page, page+1, true)
	if err != nil {
		return false, err
	}
	defer hold.Unlock()
	if unmarked, err := d.unmarked(ctx, page, useSheet); !unmarked {
		return err == nil, err
	}
	return d.rewritePage(ctx, page, create, 0, nil)
}

// rewritePage writes all of a page, whose lock is held, with changed laid over it at byte at.
func (d *Disk) rewritePage(ctx context.Context, page int64, create bool, at int, changed []byte) (bool, error) {
	unmarked, err := d.unmarked(ctx, page, useSheet)
	if err != nil {
		return false, err
	}
	buf, base := bufpool.Get(blockSize), page*d.layout.perPage
	defer bufpool.Put(buf)
	off := d.layout.entryAt(base)
	unused, err := readUntil(ctx, d.meta, buf, off, blank.Bytes)
	if damaged(err) {
		err = d.salvagePage(ctx, buf, page, unmarked)
	}
	if err != nil || unused && !create {
		return false, err
	}
	if unmarked {
		d.sums.fillBlanks(buf, base)
	}
	copy(buf[at:], changed)
	if err := d.meta.Write(ctx, buf, off); err != nil {
		return false, err
	}
	d.mark(page)
	d.cache.install(page, buf)
	return true, nil
}

// salvagePage gathers what it can of a page, from the disk or else from the cache.
func (d *Disk) salvagePage(ctx context.Context, buf []byte, page int64, unmarked bool) error {
	const tries = 3
	for at := 0; at < blockSize; at += sectorSize {
		part, first := buf[at:at+sectorSize], page*d.layout.perPage+int64(at/d.sums.size)
		var err error
		for range tries {
			if err = readSteady(ctx, d.meta, part, d.layout.entryAt(first)); !damaged(err) {
				break
			}
		}
		if err == nil {
			continue
		}
		if !damaged(err) || isNoise(err) {
			return err
		}
		clear(part)
		d.cache.get(page, at, part)
		for i := range sectorSize / d.sums.size {
			// A blank mark is a safe guess only where the block is then checked for zeros.
			number, entry := first+int64(i), d.sums.at(part, i)
			if blank.Bytes(entry) && (!unmarked || number >= d.cleared.Load()) {
				d.sums.poison(entry, number)
			}
		}
	}
	return nil
}
