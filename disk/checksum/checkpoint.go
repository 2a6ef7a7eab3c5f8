package checksum

import (
	"context"
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

const (
	recordSize  = 64
	recordMagic = 0x676f6c00 // a kind, then "log"
)

// A record describes one slot: a block, or a run of zeros.
type record struct {
	run
	epoch uint64
	sum   []byte
}

func (s *summer) encodeRecord(p []byte, r record) {
	clear(p[:recordSize])
	le.PutUint32(p, recordMagic|uint32(r.kind))
	le.PutUint64(p[8:], r.epoch)
	le.PutUint64(p[16:], uint64(r.first))
	le.PutUint64(p[24:], uint64(r.end))
	copy(p[32:recordSize], r.sum)
	le.PutUint32(p[4:], s.recordCRC(p, r.slot))
}

func (s *summer) recordCRC(p []byte, slot int64) uint32 {
	return s.crc(slot, p[8:recordSize]) ^ le.Uint32(p)
}

// decodeRecord decodes a slot's record, and reports whether it is a valid one.
func (d *Disk) decodeRecord(table []byte, slot int64) (record, bool) {
	p := table[slot*recordSize:]
	r := record{
		run:   run{first: int64(le.Uint64(p[16:])), end: int64(le.Uint64(p[24:])), kind: kind(le.Uint32(p) ^ recordMagic), slot: slot},
		epoch: le.Uint64(p[8:]), sum: p[32 : 32+d.sums.size],
	}
	shaped := r.kind == inLog && r.end == r.first+1 || r.kind == trimmed || r.kind == reserved
	return r, shaped && 0 <= r.first && r.first < r.end && r.end <= d.blocks.Load() && le.Uint32(p[4:]) == d.sums.recordCRC(p, slot)
}

// recoverLog rebuilds the index from the log. It writes nothing. With force it goes
// on without records that are damaged, so their blocks return to older values.
func (d *Disk) recoverLog(ctx context.Context, force bool) error {
	j, flushed := d.log, d.header.Flushed
	table := make([]byte, d.layout.slots*recordSize)
	for at := 0; at < len(table); at += sectorSize {
		part := table[at:min(at+sectorSize, len(table))]
		if err := readSteady(ctx, d.data, part, d.layout.logTable+int64(at)); force && damaged(err) {
			clear(part)
		} else if err != nil {
			return fmt.Errorf("read the checksum log: %w", err)
		}
	}
	for slot := range d.layout.slots { // the newest header may have been lost
		if r, ok := d.decodeRecord(table, slot); ok && r.epoch > j.epoch {
			j.epoch, flushed = r.epoch, 0
		}
	}
	buf := bufpool.Get(blockSize)
	defer bufpool.Put(buf)
	for slot := range d.layout.slots {
		r, ok := d.decodeRecord(table, slot)
		if !ok || r.epoch != j.epoch {
			// A record lies within a sector, so a crash leaves it whole or absent.
			if !force && (slot < flushed || r.epoch == j.epoch) {
				return fmt.Errorf("record %d of the checksum log is damaged, so a write is lost; force opens the disk without it: %w", slot, disk.ErrCorrupt)
			}
			continue
		}
		j.next = slot + 1
		copy(d.sums.at(j.sums, int(slot)), r.sum)
		if r.kind == inLog && slot >= flushed {
			whole, err := d.readSlot(ctx, buf, r.run)
			if err != nil && !damaged(err) {
				return err
			}
			if err == nil && !whole {
				continue // torn, and never flushed
			}
		}
		j.insert(r.run)
	}
	return nil
}

// readSlot reads the first block of r, and reports whether it matches its sum.
func (d *Disk) readSlot(ctx context.Context, p []byte, r run) (bool, error) {
	return readUntil(ctx, d.data, p, d.layout.logData+r.slot*blockSize, func(p []byte) bool {
		return d.sums.matches(d.sums.at(d.log.sums, int(r.slot)), r.first, p)
	})
}

// checkpoint moves what the log holds to its home, and starts a new epoch. Each of
// its three steps is durable before the next: the log, the homes, the header.
func (d *Disk) checkpoint(ctx context.Context, closing bool) error {
	hold, err := lock(ctx, &d.blockLocks, 0, maxBlocks, true)
	if err != nil {
		return err
	}
	defer hold.Unlock()
	j := d.log
	j.mu.Lock()
	index, epoch := j.index, j.epoch+1
	needed := j.closed || j.trims || j.next > d.layout.slots/2 // or another caller has just made one
	if closing {
		needed = d.header.State != stateClean
	}
	j.closed = j.closed || needed
	j.mu.Unlock()
	if !needed {
		return nil
	}
	if len(index) > 0 {
		if err := d.sync(ctx); err != nil {
			return err
		}
		if err := d.moveHome(ctx, index); err != nil {
			return err
		}
	}
	if err := d.sync(ctx); err != nil {
		return err
	}
	j.mu.Lock()
	j.index, j.epoch, j.next, j.complete, j.trims = j.index[:0], epoch, 0, 0, false
	clear(j.written)
	j.mu.Unlock()
	err = d.updateHeader(ctx, func(h *header) {
		if h.Epoch, h.Flushed, h.State = epoch, 0, stateOpen; closing {
			h.State = stateClean
		}
	})
	if err == nil {
		err = d.sync(ctx)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.closed = err != nil || closing
	return err
}

// moveHome applies the index. Zeros go first, because they may free space.
func (d *Disk) moveHome(ctx context.Context, index []run) error {
	for _, r := range index {
		var err error
		switch r.kind {
		case trimmed:
			err = d.zeroHome(ctx, r.first, r.end, 0)
		case reserved:
			err = d.zeroHome(ctx, r.first, r.end, disk.ZeroKeep)
		case atHome, inLog:
		}
		for first := r.first; damaged(err) && first < r.end; { // as in moveBlocks
			stop := min(r.end, d.layout.group(first).end)
			if err := d.blankEntries(ctx, first, stop); err != nil {
				return err
			}
			if first = stop; first == r.end {
				disk.Masked(ctx, err)
				err = nil
			}
		}
		if err != nil {
			return err
		}
	}
	for _, r := range index {
		for r.kind == inLog && r.first < r.end {
			part := r
			part.end = r.first + d.layout.inPage(r.first, r.end-r.first)
			if err := d.moveBlocks(ctx, part); err != nil {
				return err
			}
			r = r.from(part.end)
		}
	}
	return nil
}

// moveBlocks copies a run within one page, with the sums that it was logged with.
// A block that the medium spoils, at either end, thus reads as an error from then
// on, and does not stop the log.
func (d *Disk) moveBlocks(ctx context.Context, r run) error {
	n := int(r.end - r.first)
	p, sums := bufpool.Get(n*blockSize), bufpool.Get(n*d.sums.size)
	defer bufpool.Put(p)
	defer bufpool.Put(sums)
	logged := d.log.sums[int(r.slot)*d.sums.size:][:len(sums)]
	var bad damage
	if err := d.readSlots(ctx, p, r, &bad); err != nil {
		return err
	}
	for number := bad.first; number < bad.end; number++ {
		_, err := d.readSlot(ctx, block(p, int(number-r.first)), r.from(number))
		if err != nil && (!damaged(err) || isNoise(err)) {
			return err
		}
		mask(ctx, err)
	}
	copy(sums, logged)
	err := d.writeHome(ctx, p, sums, r.first)
	if !damaged(err) {
		return err
	}
	disk.Masked(ctx, err)
	for i := range n {
		if err := d.data.Write(ctx, block(p, i), d.layout.dataAt(r.first+int64(i))); err != nil && !damaged(err) {
			return err
		}
	}
	_, err = d.preparePage(ctx, r.first/d.layout.perPage, true)
	return errors.Join(err, d.putEntries(ctx, logged, r.first))
}
