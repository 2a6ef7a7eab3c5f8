package soak

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
)

const (
	workers      = 4
	opsPerWorker = 25
	// Each worker has lanes of its own. They end inside blocks and stripes, so
	// that neighbours contend for those.
	narrowLane = 37*disk.SectorSize + 16<<10
	wideLane   = 11*disk.SectorSize + 320<<10
	// A bulk lane holds a whole slab of most arrays, and is mostly written at once.
	bulkLane = 3 << 19
)

type lane struct{ off, n int64 }

// lanes divides the start, the middle and the end of a volume among the workers.
func lanes(size int64) (byWorker [workers][]lane) {
	size -= size % disk.SectorSize
	deal := func(off, width int64, count int) int64 {
		for i := range count {
			byWorker[i%workers] = append(byWorker[i%workers], lane{off, width})
			off += width
		}
		return off
	}
	narrow := min(narrowLane, size/disk.SectorSize/(16*workers)*disk.SectorSize)
	wide := min(wideLane, size/disk.SectorSize/(4*workers)*disk.SectorSize)
	if narrow == 0 {
		return byWorker
	}
	deal(deal(0, narrow, 2*workers), wide, workers)
	deal(size/2/disk.SectorSize*disk.SectorSize, narrow, workers)
	deal(size-workers*narrow, narrow, workers)
	if size >= 10*bulkLane {
		deal(2*bulkLane, bulkLane, 2)
	}
	return byWorker
}

// step makes one random call within a lane, and says what it was if it fails.
func (l *life) step(ctx context.Context, d disk.Disk, in lane, rng *rand.Rand, noise *rand.ChaCha8) (err error) {
	unit := pick[int64](rng, 1, disk.SectorSize, 4096, 4096)
	n := 1 + rng.Int64N(min(in.n, pick[int64](rng, 700, 4096, 16<<10, in.n)))
	if rng.IntN(12) == 0 || in.n == bulkLane && rng.IntN(4) > 0 {
		n = in.n
	}
	off := in.off + rng.Int64N(in.n-n+1)
	off = max(in.off, off-off%unit)
	n = min((n+unit-1)/unit*unit, in.off+in.n-off)

	var call string
	switch op := rng.IntN(20); {
	case op < 9:
		p := make([]byte, n)
		_, _ = noise.Read(p) // it cannot fail
		call, err = "write", l.model.Write(ctx, d, p, off)
	case op < 11:
		call, err = "zero", l.model.Zero(ctx, d, off, n, pick(rng, 0, 0, disk.ZeroKeep))
	case op < 18:
		call, err = "read", l.model.Read(ctx, d, make([]byte, n), off)
	default:
		call, err = "flush", l.model.Flush(ctx, d)
	}
	if err != nil {
		return fmt.Errorf("%s of %d bytes at %d: %w", call, n, off, err)
	}
	return nil
}

// work runs the workload until it is done or the power goes.
func (l *life) work(ctx context.Context, rng *rand.Rand) error {
	d, power := metered{l.volume.Disk(), &l.verified}, l.drives.power
	var wg sync.WaitGroup
	var operations, excused atomic.Int64
	errs := make([]error, workers)
	for w, own := range lanes(l.size) {
		rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
		var key [32]byte
		for i := range key {
			key[i] = byte(rng.Uint32())
		}
		noise := rand.NewChaCha8(key)
		wg.Go(func() {
			for i := 0; i < opsPerWorker && len(own) > 0 && !power.IsCut() && errs[w] == nil; i++ {
				operations.Add(1)
				if err := l.step(ctx, d, pick(rng, own...), rng, noise); l.excused(err) {
					excused.Add(1)
				} else {
					errs[w] = err
				}
			}
		})
	}
	wg.Wait()
	l.report.Operations += operations.Load()
	l.report.Errors += excused.Load()
	return errors.Join(errs...)
}

// excused reports whether err is one that the promises allow just now.
func (l *life) excused(err error) bool {
	if err == nil || errors.Is(err, disktest.ErrViolation) || errors.Is(err, context.DeadlineExceeded) {
		return false
	}
	return l.beyond || l.drives.power.IsCut() || errors.Is(err, disk.ErrNoSpace) && (l.full || l.spec.Root.Has(isThin))
}

// verify reads everything that was ever written.
func (l *life) verify(ctx context.Context) error {
	d := metered{l.volume.Disk(), &l.verified}
	if !l.beyond {
		if err := l.model.Verify(ctx, d); err != nil && !l.excused(err) {
			return fmt.Errorf("reading everything back: %w", err)
		}
		return nil
	}
	// One error must not hide wrong bytes after it.
	for _, own := range lanes(l.size) {
		for _, in := range own {
			for off := in.off; off < in.off+in.n; off += narrowLane {
				p := make([]byte, min(narrowLane, in.off+in.n-off))
				if err := l.model.Read(ctx, d, p, off); err != nil && !l.excused(err) {
					return fmt.Errorf("reading everything back: %w", err)
				}
			}
		}
	}
	return nil
}

// metered counts the bytes that are read.
type metered struct {
	disk.Disk
	bytes *atomic.Int64
}

func (m metered) Read(ctx context.Context, p []byte, off int64) error {
	err := m.Disk.Read(ctx, p, off)
	if err == nil {
		m.bytes.Add(int64(len(p)))
	}
	return err
}
