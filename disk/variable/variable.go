// Package variable implements a thin disk: one of any size up to 8 EiB, which
// takes space on the disk beneath it only where it has been written.
//
// A 1024-way radix tree maps 8 KiB blocks. A change to the tree is in a redo log
// before the write that caused it returns, and reaches the tree's nodes at the
// next checkpoint. The metadata is checksummed; for the data, put a checksum
// layer beneath. docs/formats/variable.md describes the format.
package variable

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
)

// limits bound a Disk's memory and pauses, whatever its size.
type limits struct {
	cleanPages, dirtyPages int
	poolBlocks             int64
}

var defaultLimits = limits{cleanPages: 4096, dirtyPages: 1024, poolBlocks: 256 << 20 / BlockSize}

// A Disk is a thin [disk.Disk], and a [disk.Grower].
type Disk struct {
	backing disk.Disk
	limits  limits
	size    atomic.Int64
	failure atomic.Pointer[error] // see flush

	mu         sync.Mutex    // never held across I/O
	wake       chan struct{} // see wait
	h          header        // as of the last record
	stamp      stamp         // of the last checkpoint
	cache      cache
	log        redoLog
	pool       pool
	fullGroups map[int64]bool // those that scan need not read again
	busy       bool           // see exclusively
	sealed     bool           // the log takes no record until a checkpoint succeeds
	freed      bool           // a block was freed since the last refill
	unzeroed   int64          // the log position after the last unmap of blocks that still hold data
	holders    [2]int         // unreleased runs, by era; see drain
	era        int
	endTrims   int // running trims that reach the end of the disk
}

// Options are the choices of [Create].
type Options struct {
	// Force formats a backing disk that is not blank.
	Force bool
}

// Create formats backing as an empty thin disk of size bytes, and opens it. It
// gives [disk.ErrForeign] if backing is not blank. On success the Disk owns backing.
func Create(ctx context.Context, backing disk.Disk, size int64, o Options) (*Disk, error) {
	if err := checkSize(size); err != nil {
		return nil, err
	}
	if backing.Size() < MinBacking {
		return nil, fmt.Errorf("a variable disk needs at least %d bytes beneath it, not %d", MinBacking, backing.Size())
	}
	if err := format(ctx, backing, size, o); err != nil {
		return nil, fmt.Errorf("create variable disk: %w", err)
	}
	return Open(ctx, backing)
}

func checkSize(size int64) error {
	if size < 1 || size > MaxSize {
		return fmt.Errorf("a variable disk holds from 1 to %d bytes, not %d: %w", int64(MaxSize), size, disk.ErrOutOfRange)
	}
	return nil
}

// format writes only zeros before the headers, so one that is cut short leaves a
// blank disk blank.
func format(ctx context.Context, backing disk.Disk, size int64, o Options) error {
	if o.Force {
		if err := eraseHeaders(ctx, backing); err != nil {
			return err
		}
	} else if err := blank.Check(ctx, backing); err != nil {
		return err
	}
	h := newHeader(size, backing.Size())
	// The space is reserved, so that the log can be written when the store is full.
	if err := backing.Zero(ctx, 0, (logStart+h.LogBlocks)*BlockSize, disk.ZeroKeep); err != nil {
		return err
	}
	if err := backing.Flush(ctx); err != nil {
		return err
	}
	st := stamp{generation: 1}
	rand.Read(st.id[:])
	if err := writeHeaders(ctx, backing, h, st); err != nil {
		return err
	}
	return backing.Flush(ctx)
}

// Open opens the thin disk that backing holds. It recovers from a crash in
// memory and writes nothing, so backing may be full or read-only. It gives
// [disk.ErrBlank], [disk.ErrForeign], [disk.ErrVersion] or [disk.ErrCorrupt] if
// there is none that it can use. On success the Disk owns backing.
func Open(ctx context.Context, backing disk.Disk) (*Disk, error) {
	d, err := open(ctx, backing, defaultLimits)
	if err != nil {
		return nil, fmt.Errorf("open variable disk: %w", err)
	}
	return d, nil
}

func open(ctx context.Context, backing disk.Disk, l limits) (*Disk, error) {
	c := findHeader(ctx, backing)
	switch {
	case errors.Is(c.err, errNoHeader):
		if err := blank.Check(ctx, backing); err != nil {
			return nil, err
		}
		return nil, disk.ErrBlank
	case c.err != nil:
		return nil, c.err
	case c.Capacity > backing.Size()/BlockSize:
		return nil, fmt.Errorf("the backing disk has shrunk from %d to %d bytes: %w", c.Capacity*BlockSize, backing.Size(), disk.ErrCorrupt)
	}

	// Records may lie beyond a gap in the log, so it is never continued.
	d := &Disk{backing: backing, limits: l, h: c.header, stamp: c.stamp, sealed: true, fullGroups: map[int64]bool{}}
	d.h.Closed = false
	d.size.Store(c.Size)
	d.cache.init(l.cleanPages)
	d.mu.Lock()
	defer d.mu.Unlock()
	if !c.Closed {
		if err := d.replay(ctx); err != nil {
			return nil, err
		}
	}
	if root := d.h.Root; root != 0 && d.cache.get(root) == nil {
		if err := d.load(ctx, root); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// Info describes a thin disk.
type Info struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	Size    int64  `json:"size"`
	Usage   Usage  `json:"usage"`
}

// Inspect describes the thin disk that backing holds, and writes nothing. Its
// errors are those of [Open].
func Inspect(ctx context.Context, backing disk.Disk) (Info, error) {
	d, err := Open(ctx, backing)
	if err != nil {
		return Info{}, err
	}
	return Info{Version: formatVersion, ID: hex.EncodeToString(d.stamp.id[:]), Size: d.Size(), Usage: d.Usage()}, nil
}

// Usage divides the bytes of the backing disk: Capacity is the sum of the rest.
type Usage struct {
	Capacity int64 `json:"capacity"`
	Data     int64 `json:"data"`
	Metadata int64 `json:"metadata"`
	Free     int64 `json:"free"`
}

// Usage tells how full the backing disk is. It never waits for I/O.
func (d *Disk) Usage() Usage {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Usage{
		Capacity: d.h.Capacity * BlockSize,
		Data:     d.h.Data * BlockSize,
		Metadata: (d.h.fixed() + d.h.Nodes) * BlockSize,
		Free:     d.h.free() * BlockSize,
	}
}

// Size implements [disk.Disk]. It is the virtual size.
func (d *Disk) Size() int64 { return d.size.Load() }

// Grow implements [disk.Grower]. It takes whatever room has appeared in the
// backing disk, and then raises the virtual size to size.
func (d *Disk) Grow(ctx context.Context, size int64) error {
	size = max(size, d.Size())
	if err := checkSize(size); err != nil {
		return err
	}
	if err := disk.Grow(ctx, d.backing, 0); err != nil {
		return within(err, 0, d.Size())
	}
	capacity := capacityOf(d.backing.Size())

	d.mu.Lock()
	defer d.mu.Unlock()
	// The room comes first, since a deeper tree may need it.
	err := d.exclusively(ctx, func(ctx context.Context) error {
		if capacity <= d.h.Capacity {
			return nil
		}
		d.h.Capacity = capacity
		return d.checkpoint(ctx)
	})
	if err == nil {
		err = d.deepen(ctx, size)
	}
	if err == nil {
		err = d.exclusively(ctx, func(ctx context.Context) error {
			if size <= d.Size() && !d.sealed {
				return nil
			}
			d.h.Size = max(d.h.Size, size)
			return d.checkpoint(ctx)
		})
	}
	for err == nil && d.endTrims > 0 {
		err = d.wait(ctx)
	}
	if err == nil {
		d.size.Store(max(size, d.Size()))
	}
	return within(err, 0, d.Size())
}

// Close implements [disk.Disk]. It empties the log, if the mapping has changed.
func (d *Disk) Close() error {
	d.mu.Lock()
	err := d.failed()
	if err == nil && !d.sealed {
		d.h.Closed = true
		if err = d.exclusively(context.Background(), d.checkpoint); errors.Is(err, disk.ErrNoSpace) {
			err = nil // the log has it all
		}
	}
	d.mu.Unlock()
	return errors.Join(err, d.backing.Close())
}

// unlocked runs f with d.mu released.
func (d *Disk) unlocked(f func() error) error {
	d.mu.Unlock()
	defer d.mu.Lock()
	return f()
}

// wait releases d.mu until the next broadcast. It is sync.Cond's Wait, with a deadline.
func (d *Disk) wait(ctx context.Context) error {
	if d.wake == nil {
		d.wake = make(chan struct{})
	}
	wake := d.wake
	return d.unlocked(func() error {
		select {
		case <-wake:
			return nil
		case <-ctx.Done():
			return fmt.Errorf("%w: %v", disk.ErrAborted, context.Cause(ctx))
		}
	})
}

func (d *Disk) broadcast() {
	if d.wake != nil {
		close(d.wake)
		d.wake = nil
	}
}
