package e2e

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const (
	workers = 8
	// maxOps ends a load that its test has forgotten.
	maxOps = 1 << 20
)

// A Workload is seeded I/O on a volume that began as zeros, with a record of
// what the volume must hold. It outlives connections and daemons.
type Workload struct {
	t     testing.TB
	model *disktest.Model
	rng   *rand.Rand
	// pieces cut the volume unevenly. Neighbours go to different workers, who
	// therefore share stripes and blocks but never sectors.
	pieces []piece
}

type piece struct{ off, n int64 }

// NewWorkload covers the first size bytes of a volume, at least 4 MiB in whole sectors.
func NewWorkload(t testing.TB, size int64) *Workload {
	t.Helper()
	w := &Workload{t: t, model: disktest.NewModel(size), rng: rand.New(rand.NewPCG(testenv.Seed(t), 0))}
	for off := int64(0); off < size; {
		n := min(disk.SectorSize*(1+w.rng.Int64N(1<<w.rng.IntN(11))), size-off)
		w.pieces = append(w.pieces, piece{off, n})
		off += n
	}
	return w
}

func random(rng *rand.Rand, n int64) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32())}).Read(p)
	return p
}

// Fill writes all that w covers, and flushes it.
func (w *Workload) Fill(d disk.Disk) {
	w.t.Helper()
	last := w.pieces[len(w.pieces)-1]
	for off, size := int64(0), last.off+last.n; off < size; off += 1 << 20 {
		if err := w.model.Write(context.Background(), d, random(w.rng, min(1<<20, size-off)), off); err != nil {
			w.t.Fatalf("filling the volume: %v", err)
		}
	}
	if err := w.model.Flush(context.Background(), d); err != nil {
		w.t.Fatalf("flushing the volume: %v", err)
	}
}

// Verify demands every acknowledged write back. No Load may be running.
func (w *Workload) Verify(d disk.Disk) {
	w.t.Helper()
	if err := w.model.Verify(context.Background(), d); err != nil {
		w.t.Fatalf("verifying the volume: %v", err)
	}
}

// A Load is a Workload running on one disk. Each worker stops at its first error.
type Load struct {
	t       testing.TB
	wg      sync.WaitGroup
	ops     atomic.Int64
	stop    atomic.Bool
	errs    [workers]error
	stopped atomic.Int32
}

// Start runs concurrent writes, checked reads, trims and a few flushes on d.
func (w *Workload) Start(d disk.Disk) *Load {
	l := &Load{t: w.t}
	for i := range workers {
		rng := rand.New(rand.NewPCG(w.rng.Uint64(), 0))
		l.wg.Go(func() {
			defer l.stopped.Add(1)
			for !l.stop.Load() && l.ops.Load() < maxOps {
				p := w.pieces[i+workers*rng.IntN(len(w.pieces)/workers)]
				if l.errs[i] = w.step(d, rng, p); l.errs[i] != nil {
					return
				}
				l.ops.Add(1)
				time.Sleep(time.Duration(rng.IntN(2)) * time.Millisecond) // leaves the server some CPU
			}
		})
	}
	w.t.Cleanup(func() { l.stop.Store(true) })
	return l
}

func (w *Workload) step(d disk.Disk, rng *rand.Rand, p piece) error {
	ctx := context.Background()
	if rng.IntN(2) == 0 {
		skip := rng.Int64N(p.n)
		p = piece{p.off + skip, 1 + rng.Int64N(p.n-skip)}
	}
	switch n := rng.IntN(200); {
	case n == 0:
		return w.model.Flush(ctx, d)
	case n < 10:
		return w.model.Zero(ctx, d, p.off, p.n, 0)
	case n < 50:
		return w.model.Read(ctx, d, make([]byte, p.n), p.off)
	}
	return w.model.Write(ctx, d, random(rng, p.n), p.off)
}

// Advance waits until n more calls have succeeded.
func (l *Load) Advance(n int64) {
	l.t.Helper()
	n += l.ops.Load()
	testenv.Eventually(l.t, "the load to advance", func() bool { return l.ops.Load() >= n || l.stopped.Load() > 0 })
	if l.ops.Load() < n {
		l.t.Fatalf("the load stopped: %v", l.End())
	}
}

// End stops the load and returns its I/O errors. Wrong bytes fail the test.
func (l *Load) End() error {
	l.t.Helper()
	l.stop.Store(true)
	l.wg.Wait()
	err := errors.Join(l.errs[:]...)
	if errors.Is(err, disktest.ErrViolation) {
		l.t.Fatal(err)
	}
	return err
}

// Finish stops the load, and demands that no call failed.
func (l *Load) Finish() {
	l.t.Helper()
	if err := l.End(); err != nil {
		l.t.Fatalf("the load met errors: %v", err)
	}
}
