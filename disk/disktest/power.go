package disktest

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/sparse"
)

var (
	errCut   = errors.New("the power is cut")
	errFlush = errors.New("simulated flush failure")
)

// Power is the supply of a set of simulated disks. It counts their operations,
// which are the calls that can change what is stored: Write, Zero, Flush and Grow.
// Once it is cut, every call to its disks fails with disk.ErrLink.
type Power struct {
	mu      sync.Mutex
	disks   []*Disk
	ops     int64
	cutAt   int64 // the operation that will be in flight at the cut, if not 0
	cut     bool
	observe func(*Power)
}

// NewPower returns a supply that is on and has no disks.
func NewPower() *Power { return new(Power) }

// NewDisk adds a sparse disk of size bytes.
func (p *Power) NewDisk(size int64) *Disk {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.add(size, new(sparse.Array))
}

func (p *Power) add(size int64, data *sparse.Array) *Disk {
	d := &Disk{power: p, size: size, durableSize: size, now: data, durable: data.Clone()}
	p.disks = append(p.disks, d)
	return d
}

// Disks returns the disks in the order in which they were added.
func (p *Power) Disks() []*Disk {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.disks)
}

// CutAfter lets n more operations succeed. The next is in flight at the cut: it
// fails, but any part of it may land.
func (p *Power) CutAfter(n int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cutAt = p.ops + n + 1
}

// Cut cuts the power now.
func (p *Power) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = true
}

// IsCut reports whether the power has been cut.
func (p *Power) IsCut() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cut
}

// Observe passes to f, during each later operation, a copy of p that was cut with
// that operation in flight. One run thus yields all of its crash points. No other
// operation runs meanwhile, so f must not call p or its disks. A nil f stops this.
func (p *Power) Observe(f func(snapshot *Power)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.observe = f
}

// Restart cuts p and returns a new supply, with new disks that hold one of the
// states that the power loss could have left: each unflushed sector has any value
// that it had since its disk's last flush. Each call chooses afresh, by its seed.
func (p *Power) Restart(seed uint64) *Power {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = true
	next, rng := NewPower(), rand.New(rand.NewPCG(seed, 0x706f776572))
	loss, alike := randomLoss(rng), rng.IntN(4) == 0
	for _, d := range p.disks {
		size := d.durableSize
		if rng.IntN(2) == 0 {
			size = d.size
		}
		next.add(size, loss.apply(rng, d.durable, d.pending))
		if !alike {
			loss = randomLoss(rng)
		}
	}
	return next
}

// Kill is Restart for the death of the process alone. The new disks hold all that
// was written, but what was not flushed can still be lost to a later Restart.
func (p *Power) Kill() *Power {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = true
	return p.clone()
}

func (p *Power) clone() *Power {
	next := NewPower()
	for _, d := range p.disks {
		next.disks = append(next.disks, &Disk{
			power: next, size: d.size, durableSize: d.durableSize,
			now: d.now.Clone(), durable: d.durable.Clone(), pending: slices.Clip(d.pending),
		})
	}
	return next
}

// step counts an operation that has reached the cache, and fails it if the cut is due.
func (p *Power) step(off, n int64) error {
	p.ops++
	if p.observe != nil {
		snapshot := p.clone()
		snapshot.cut = true
		p.observe(snapshot)
	}
	if p.ops == p.cutAt {
		p.cut = true
		return linkError(off, n)
	}
	return nil
}

func linkError(off, n int64) error {
	return &disk.Error{Class: disk.ErrLink, Off: off, Len: n, Cause: errCut}
}

// Counts are the calls that a Disk has served.
type Counts struct {
	Reads, Writes, Zeroes, Flushes int64
	BytesRead, BytesWritten        int64
}

// A Disk is a simulated drive with a volatile cache. It is a disk.Disk and a disk.Grower.
type Disk struct {
	power *Power // its mutex guards the rest

	size, durableSize int64
	now, durable      *sparse.Array
	pending           []change // since the last flush; copies share it, so only append
	failFlush         bool
	counts            Counts
}

// FailFlush makes the next Flush fail and drop every unflushed write. As on Linux,
// the flush after that succeeds.
func (d *Disk) FailFlush() {
	d.power.mu.Lock()
	defer d.power.mu.Unlock()
	d.failFlush = true
}

// Counts returns the calls served so far.
func (d *Disk) Counts() Counts {
	d.power.mu.Lock()
	defer d.power.mu.Unlock()
	return d.counts
}

// do runs f under the lock, unless the call has to be refused.
func (d *Disk) do(ctx context.Context, off, n int64, f func() error) error {
	d.power.mu.Lock()
	defer d.power.mu.Unlock()
	if d.power.cut {
		return linkError(off, n)
	}
	if err := disk.Check(ctx, off, n, d.size); err != nil {
		return err
	}
	return f()
}

// Read implements disk.Disk.
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	return d.do(ctx, off, int64(len(p)), func() error {
		d.counts.Reads++
		d.counts.BytesRead += int64(len(p))
		d.now.Read(p, off)
		return nil
	})
}

// Write implements disk.Disk.
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	n := int64(len(p))
	return d.do(ctx, off, n, func() error {
		d.counts.Writes++
		d.counts.BytesWritten += n
		d.now.Write(p, off)
		d.pending = append(d.pending, change{off: off, n: n, after: d.now.Clone()})
		return d.power.step(off, n)
	})
}

// Zero implements disk.Disk.
func (d *Disk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return d.do(ctx, off, n, func() error {
		d.counts.Zeroes++
		keep := flags&disk.ZeroKeep != 0
		d.now.Zero(off, n, keep)
		d.pending = append(d.pending, change{off: off, n: n, after: d.now.Clone(), zero: true, keep: keep})
		return d.power.step(off, n)
	})
}

// Flush implements disk.Disk.
func (d *Disk) Flush(ctx context.Context) error {
	return d.do(ctx, 0, 0, func() error {
		d.counts.Flushes++
		if err := d.power.step(0, 0); err != nil {
			return err
		}
		d.pending, d.durableSize = nil, d.size
		if d.failFlush {
			d.failFlush, d.now = false, d.durable.Clone()
			return errFlush
		}
		d.durable = d.now.Clone()
		return nil
	})
}

// Extents implements disk.Disk. It returns one extent at a time.
func (d *Disk) Extents(ctx context.Context, off, n int64) (list []disk.Extent, err error) {
	err = d.do(ctx, off, n, func() error {
		if n > 0 {
			length, hole := d.now.Run(off, n)
			list = []disk.Extent{{Length: length, Hole: hole}}
		}
		return nil
	})
	return list, err
}

// Size implements disk.Disk.
func (d *Disk) Size() int64 {
	d.power.mu.Lock()
	defer d.power.mu.Unlock()
	return d.size
}

// Grow implements disk.Grower. It does not flush.
func (d *Disk) Grow(ctx context.Context, size int64) error {
	return d.do(ctx, 0, 0, func() error {
		if size > d.size {
			d.size = size
			if err := d.power.step(0, 0); err != nil {
				return err
			}
		}
		d.durableSize = d.size
		return nil
	})
}

// Close flushes. The disk stays usable, so that layers can be reopened on it.
func (d *Disk) Close() error { return d.Flush(context.Background()) }
