package variable

import (
	"context"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
)

// A redoLog lists the changes since the last checkpoint. Positions count
// records since the disk was opened.
type redoLog struct {
	start   int64    // of the record at the head of the log on disk
	written int64    // all before this are with the backing disk, though not flushed
	end     int64    // of the next record
	tail    []record // from the first sector that is not both full and written
	writing bool     // one goroutine is in commit's write, and owns buf
	buf     []byte
}

func (l *redoLog) append(r record) {
	l.tail = append(l.tail, r)
	l.end++
}

func (l *redoLog) reset() {
	l.start, l.tail = l.end, l.tail[:0]
}

func (d *Disk) logFull() bool {
	return d.log.end-d.log.start == d.h.LogBlocks*sectorsPerBlock*recordsPerSector
}

// commit returns once the records before pos would survive the death of the
// process. Whoever finds the log idle writes everyone's records in one call.
func (d *Disk) commit(ctx context.Context, pos int64) error {
	l := &d.log
	for l.written < pos {
		if l.writing {
			if err := d.wait(ctx); err != nil {
				return err
			}
			continue
		}
		n, end := len(l.tail), l.end
		off := logStart*BlockSize + (end-int64(n)-l.start)/recordsPerSector*disk.SectorSize
		l.encode(d.stamp, off)

		l.writing = true
		err := d.unlocked(func() error { return d.backing.Write(ctx, l.buf, off) })
		l.writing = false
		d.broadcast()
		if err != nil {
			return err // the records stay queued for the next commit
		}
		l.written = end
		l.tail = l.tail[:copy(l.tail, l.tail[n-n%recordsPerSector:])]
	}
	return nil
}

// encode lays the tail out in buf, as the sectors to be stored at off.
func (l *redoLog) encode(st stamp, off int64) {
	l.buf = l.buf[:0]
	for rest := l.tail; len(rest) > 0; off += disk.SectorSize {
		l.buf = append(l.buf, make([]byte, disk.SectorSize)...)
		sector := l.buf[len(l.buf)-disk.SectorSize:]
		n := min(len(rest), recordsPerSector)
		for i, r := range rest[:n] {
			r.put(sector[i*recordSize:])
		}
		st.seal(sector, logMagic, off)
		rest = rest[n:]
	}
}

// replay applies the log in memory. It stops at the first gap: a flush covers
// the whole log, so whatever lies beyond a gap was never flushed.
func (d *Disk) replay(ctx context.Context) error {
	buf := make([]byte, BlockSize)
	for i := range d.h.LogBlocks * sectorsPerBlock {
		off := logStart*BlockSize + i*disk.SectorSize
		if off%BlockSize == 0 {
			if err := d.backing.Read(ctx, buf, off); err != nil {
				return err
			}
		}
		sector := buf[off%BlockSize:][:disk.SectorSize]
		if blank.Bytes(sector) {
			return nil
		}
		// Sectors do not tear, so one that fails is damage and not the log's end.
		generation, err := d.stamp.verify(sector, logMagic, off)
		if err != nil || generation < d.stamp.generation {
			return err
		}
		if generation > d.stamp.generation {
			return damaged(off, "the log is newer than the header")
		}
		for j := range recordsPerSector {
			r := getRecord(sector[j*recordSize:])
			if r.op == 0 {
				return nil
			}
			if err := d.redo(ctx, r, off); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Disk) redo(ctx context.Context, r record, off int64) error {
	// No real log dirties so many pages; see ready.
	newGroups := max(0, r.block/groupBlocks-d.h.Groups)
	if !r.fits(&d.h) || int64(d.cache.dirty)+newGroups > 2*int64(defaultLimits.dirtyPages) {
		return damaged(off, "impossible log record")
	}
	d.openGroups(r.block)
	for block := d.lacks(r); block != 0; block = d.lacks(r) {
		if err := d.load(ctx, block); err != nil {
			return err
		}
	}
	d.apply(r)
	if !d.h.valid() {
		return damaged(off, "a log record contradicts the header")
	}
	return nil
}
