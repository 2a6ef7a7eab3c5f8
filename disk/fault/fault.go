// Package fault is a layer that makes a disk fail on purpose, to test what lies
// above it.
package fault

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

var (
	errInjected = errors.New("injected fault")
	errFlush    = errors.New("injected flush failure")
)

// A Disk suffers the faults of its Injector. It is a disk.Disk and a disk.Grower.
// Unlike other disks it may be closed while calls hang, which ends them.
type Disk struct {
	in     *Injector
	below  disk.Disk
	closed chan struct{}
	close  sync.Once
	calls  sync.RWMutex // Close waits for the calls that have got through
}

// Wrap returns a layer over d, which it owns.
func (in *Injector) Wrap(d disk.Disk) *Disk {
	return &Disk{in: in, below: d, closed: make(chan struct{})}
}

func injected(class error, off, n int64) error {
	return &disk.Error{Class: class, Off: off, Len: n, Cause: errInjected}
}

// do delays, holds or refuses a call, and otherwise runs it.
func (d *Disk) do(ctx context.Context, off, n int64, write bool, call func(context.Context, Settings) error) error {
	if err := disk.Check(ctx, off, n, d.Size()); err != nil {
		return err
	}
	s, changed := d.in.current()
	var delay <-chan time.Time
	if s.Latency > 0 {
		delay = time.After(time.Duration(s.Latency))
	}
	for !s.Stop && (s.Hang || delay != nil) {
		if s.Hang && write {
			ctx = context.WithoutCancel(ctx)
		}
		select {
		case <-delay:
			delay = nil
		case <-changed:
		case <-d.closed:
			return injected(disk.ErrLink, off, n)
		case <-ctx.Done():
			return &disk.Error{Class: disk.ErrAborted, Off: off, Len: n, Cause: ctx.Err()}
		}
		if s, changed = d.in.current(); s.Latency == 0 {
			delay = nil
		}
	}
	d.calls.RLock()
	defer d.calls.RUnlock()
	select {
	case <-d.closed:
		s.Stop = true
	default:
	}
	if s.Stop {
		return injected(disk.ErrLink, off, n)
	}
	return call(ctx, s)
}

// Read implements disk.Disk.
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	end := off + int64(len(p))
	return d.do(ctx, off, int64(len(p)), false, func(ctx context.Context, s Settings) error {
		err := d.below.Read(ctx, p, off)
		first, last := end, off
		if e, ok := errors.AsType[*disk.Error](err); ok && (errors.Is(e, disk.ErrMedium) || errors.Is(e, disk.ErrCorrupt)) {
			first, last = e.Off, e.Off+e.Len
		} else if err != nil {
			return err
		}
		d.in.flip(p, s.BER)
		overlaps(s.Rot, off, end, func(from, to int64) { d.in.rot(p[from-off:to-off], from) })
		overlaps(s.Bad, off, end, func(from, to int64) {
			d.in.rot(p[from-off:to-off], from) // so that nobody gets away with using them
			first, last = min(first, from), max(last, to)
			err = injected(disk.ErrMedium, first, last-first)
		})
		return err
	})
}

// Write implements disk.Disk.
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	n := int64(len(p))
	return d.do(ctx, off, n, true, func(ctx context.Context, s Settings) error {
		room, err := d.room(ctx, s, off, n)
		if err == nil && room > 0 {
			err = d.store(ctx, s, p[:room], off)
		}
		if err == nil && room < n {
			return injected(disk.ErrNoSpace, off+room, n-room)
		}
		return err
	})
}

func (d *Disk) store(ctx context.Context, s Settings, p []byte, off int64) error {
	if d.in.chance(s.LostWrites) {
		return nil
	}
	if d.in.chance(s.MisdirectedWrites) {
		var ok bool
		if off, ok = d.in.elsewhere(off, int64(len(p)), d.Size()); !ok {
			return nil
		}
	}
	if s.WriteBER > 0 {
		p = append(bufpool.Get(len(p))[:0], p...)
		defer bufpool.Put(p)
		d.in.flip(p, s.WriteBER)
	}
	err := d.below.Write(ctx, p, off)
	if err == nil {
		d.in.rewritten(off, int64(len(p)))
	}
	return err
}

// room returns how many of n bytes at off can be written before space runs out.
func (d *Disk) room(ctx context.Context, s Settings, off, n int64) (room int64, err error) {
	for s.NoSpace && room < n {
		list, err := d.below.Extents(ctx, off+room, n-room)
		if err != nil {
			return 0, err
		}
		for _, e := range list {
			if e.Hole {
				if kept := d.in.reservedRun(off+room, e.Length); kept < e.Length {
					return room + kept, nil
				}
			}
			room += e.Length
		}
	}
	return n, nil
}

// Zero implements disk.Disk.
func (d *Disk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return d.do(ctx, off, n, true, func(ctx context.Context, s Settings) error {
		keep := flags&disk.ZeroKeep != 0
		s.NoSpace = s.NoSpace && keep
		if room, err := d.room(ctx, s, off, n); err != nil {
			return err
		} else if room < n {
			return injected(disk.ErrNoSpace, off+room, n-room)
		}
		err := d.below.Zero(ctx, off, n, flags)
		if err == nil {
			d.in.rewritten(off, n)
			d.in.reserve(off, n, keep)
		}
		return err
	})
}

// Flush implements disk.Disk.
func (d *Disk) Flush(ctx context.Context) error {
	return d.do(ctx, 0, 0, false, func(ctx context.Context, s Settings) error {
		if d.in.chance(s.FailedFlushes) {
			return errFlush
		}
		return d.below.Flush(ctx)
	})
}

// Extents implements disk.Disk.
func (d *Disk) Extents(ctx context.Context, off, n int64) (list []disk.Extent, err error) {
	err = d.do(ctx, off, n, false, func(ctx context.Context, _ Settings) error {
		list, err = d.below.Extents(ctx, off, n)
		return err
	})
	return list, err
}

// Grow implements disk.Grower.
func (d *Disk) Grow(ctx context.Context, size int64) error {
	return d.do(ctx, 0, 0, false, func(ctx context.Context, _ Settings) error { return disk.Grow(ctx, d.below, size) })
}

// Size implements disk.Disk.
func (d *Disk) Size() int64 { return d.below.Size() }

// Close abandons the calls that hang, and closes the disk beneath whatever the faults.
func (d *Disk) Close() error {
	d.close.Do(func() { close(d.closed) })
	d.calls.Lock()
	defer d.calls.Unlock()
	return d.below.Close()
}
