package variable

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestConforms(t *testing.T) {
	for name, size := range map[string]int64{"one level": 2*mib + 123, "largest": MaxSize} {
		t.Run(name, func(t *testing.T) {
			disktest.Run(t, func(t *testing.T) disk.Disk { return create(t, disk.NewMemory(64*mib), size) })
		})
	}
	t.Run("tight", func(t *testing.T) {
		disktest.Run(t, func(t *testing.T) disk.Disk {
			d, err := createOverJunk(t.Context(), slowZero{disk.NewMemory(3 * mib)}, 2*mib, tight)
			must(t, err)
			return d
		})
	})
}

// window is the part of a disk that one goroutine has to itself.
type window struct {
	disk.Disk
	base int64
}

func (w window) Read(ctx context.Context, p []byte, off int64) error {
	return w.Disk.Read(ctx, p, w.base+off)
}

func (w window) Write(ctx context.Context, p []byte, off int64) error {
	return w.Disk.Write(ctx, p, w.base+off)
}

func (w window) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return w.Disk.Zero(ctx, w.base+off, n, flags)
}

func (w window) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	return w.Disk.Extents(ctx, w.base+off, n)
}

func TestConcurrentCallsMatchTheModel(t *testing.T) {
	ctx, seed := t.Context(), testenv.Seed(t)
	backing := slowZero{disk.NewMemory(2 * mib)}
	d, err := createOverJunk(ctx, backing, 1<<50, tight)
	must(t, err)

	// Neighbours share a block, and some windows straddle two leaves.
	const size = 100 << 10
	base := func(i int) int64 { return int64(i/2)<<44 + leafSpan - size/2 + int64(i%2)*size }
	models := make([]*disktest.Model, 8)
	var wg sync.WaitGroup
	for i := range models {
		models[i] = disktest.NewModel(size)
		wg.Go(func() {
			rng, w := rand.New(rand.NewPCG(seed, uint64(i))), window{d, base(i)}
			for step := range 500 {
				err := models[i].Step(ctx, w, rng)
				if err == nil && step%20 == 0 {
					err = models[i].Zero(ctx, w, 0, size, 0)
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	must(t, audit(ctx, d))
	next := reopen(t, backing)
	for i, m := range models {
		must(t, m.Verify(ctx, window{next, base(i)}))
	}
}

func TestBothEndsOfTheLargest(t *testing.T) {
	backing := disk.NewMemory(MinBacking)
	d := create(t, backing, MaxSize)
	put(t, d, 1, 0, 100)
	put(t, d, 2, MaxSize-100, 100)
	must(t, d.Close())

	d = reopen(t, backing)
	expect(t, d, 1, 0, 100)
	expect(t, d, 2, MaxSize-100, 100)
	wantExtents(t, d, BlockSize, -(MaxSize - 2*BlockSize), BlockSize)
	if d.h.Nodes != 2*maxDepth-1 {
		t.Errorf("%d nodes for two paths of %d", d.h.Nodes, maxDepth)
	}
	must(t, d.Zero(t.Context(), 0, MaxSize, disk.ZeroFast))
	wantExtents(t, d, -MaxSize)
	if d.h.Nodes+d.h.Data != 0 {
		t.Errorf("after a whole trim: %+v", d.h)
	}

	for _, size := range []int64{-1, 0, MaxSize + 1} {
		_, err := Create(t.Context(), disk.NewMemory(MinBacking), size, Options{})
		wantErr(t, err, disk.ErrOutOfRange)
	}
}

// wantExtents compares the whole disk with lengths, negative for holes.
func wantExtents(t *testing.T, d disk.Disk, want ...int64) {
	t.Helper()
	list, err := d.Extents(t.Context(), 0, d.Size())
	must(t, err)
	var got []int64
	for _, e := range list {
		if e.Hole {
			e.Length = -e.Length
		}
		got = append(got, e.Length)
	}
	if !slices.Equal(got, want) {
		t.Errorf("extents %v, want %v", got, want)
	}
}

func TestDepthFollowsSize(t *testing.T) {
	for size, want := range map[int64]int64{1: 1, 8 << 20: 1, 8<<20 + 1: 2, 8 << 30: 2, 8<<30 + 1: 3, 8 << 40: 3, 8 << 50: 4, 8<<50 + 1: 5, MaxSize: 5} {
		if got := depthOf(size); got != want {
			t.Errorf("size %d has depth %d, want %d", size, got, want)
		}
	}
}

func TestExtentsAreExact(t *testing.T) {
	const size = 10*BlockSize + 100
	ctx, d := t.Context(), create(t, disk.NewMemory(MinBacking), size)
	put(t, d, 1, 0, size)
	must(t, d.Zero(ctx, BlockSize+1, 3*BlockSize, 0))
	must(t, d.Zero(ctx, 6*BlockSize, BlockSize, disk.ZeroKeep))
	must(t, d.Zero(ctx, 10*BlockSize, 100, 0))
	wantExtents(t, d, 2*BlockSize, -2*BlockSize, 6*BlockSize, -100)
	if u := d.Usage(); u.Data != 8*BlockSize || u.Data+u.Metadata+u.Free != MinBacking || u.Capacity != MinBacking {
		t.Errorf("usage %+v", u)
	}
}

// sink takes large writes without storing them, so that a test can fill a large disk.
type sink struct{ disk.Disk }

func (s sink) Write(ctx context.Context, p []byte, off int64) error {
	if p[len(p)-1] == 0xFF && p[0] == 0xFF && p[magicAt%len(p)] == 0xFF {
		return nil
	}
	return s.Disk.Write(ctx, p, off)
}

func TestOverheadWhenFull(t *testing.T) {
	for _, size := range []int64{128 * mib, 1 << 30, 16 << 30} {
		backing := sink{disk.NewMemory(size)}
		d := create(t, backing, size)
		var err error
		for off, p := int64(0), filled(0xFF, mib); err == nil; off += mib {
			err = d.Write(t.Context(), p, off)
		}
		wantErr(t, err, disk.ErrNoSpace)
		u := d.Usage()
		overhead := 100 * float64(size-u.Data) / float64(u.Data)
		t.Logf("%d MiB: %.3f%%", size/mib, overhead)
		if overhead > 0.2 || u.Free > BlockSize {
			t.Errorf("%d MiB: overhead %.3f%%, usage %+v", size/mib, overhead, u)
		}
		if size <= 1<<30 {
			// A block freed in a group that was seen to be full is found again.
			for _, off := range []int64{0, size / 2, BlockSize} {
				must(t, d.Zero(t.Context(), off, BlockSize, 0))
				put(t, d, 1, off, BlockSize)
			}
			reopen(t, backing)
		}
	}
}

func TestSequentialWritesAreContiguous(t *testing.T) {
	ctx, backing := t.Context(), disktest.NewPower().NewDisk(128*mib)
	d := create(t, backing, 1<<40)
	for off := int64(0); off < 2*leafSpan; off += 4096 {
		if off == leafSpan/2 {
			must(t, d.Close())
			d = reopen(t, backing)
		}
		put(t, d, 1, off, 4096)
	}
	if a, b := locate(t, d, 0), locate(t, d, leafSpan); a.count != fanout || b.count != fanout || b.block != a.block+fanout {
		t.Errorf("runs of %d at block %d and %d at block %d", a.count, a.block, b.count, b.block)
	}

	before := backing.Counts()
	expect(t, d, 1, mib, mib)
	put(t, d, 2, mib, mib)
	put(t, d, 2, 2*leafSpan-mib, mib)
	must(t, d.Flush(ctx))
	put(t, d, 3, 1<<39, mib) // and one write to the log
	must(t, d.Flush(ctx))
	after := backing.Counts()
	if r, w, f := after.Reads-before.Reads, after.Writes-before.Writes, after.Flushes-before.Flushes; r != 1 || w != 4 || f != 2 {
		t.Errorf("%d reads, %d writes and %d flushes beneath, want 1, 4 and 2", r, w, f)
	}
}

func TestCacheIsBounded(t *testing.T) {
	backing := disk.NewMemory(16 * mib)
	must(t, format(t.Context(), backing, 1<<50, Options{}))
	d, err := open(t.Context(), backing, tight)
	must(t, err)
	for i := range int64(300) {
		put(t, d, 1, i<<36, 1)
		expect(t, d, 1, i/2<<36, 1)
		if n := len(d.cache.pages); n > tight.cleanPages+tight.dirtyPages+maxDepth {
			t.Fatalf("%d pages in the cache", n)
		}
	}
}

func TestNoAllocationPerRequest(t *testing.T) {
	ctx, d := t.Context(), create(t, sink{disk.NewMemory(64 * mib)}, 1<<40)
	p, off := filled(0xFF, 4096), int64(0)
	buf := make([]byte, len(p))
	// The second write maps a new block; the new leaf now and then averages out.
	allocs := testing.AllocsPerRun(2000, func() {
		off += BlockSize
		if d.Write(ctx, p, 0) != nil || d.Write(ctx, p, off) != nil || d.Read(ctx, buf, 0) != nil || d.Flush(ctx) != nil {
			t.Fail()
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestGrow(t *testing.T) {
	ctx, backing := t.Context(), disk.NewMemory(MinBacking)
	d := create(t, backing, 100)
	must(t, d.Grow(ctx, 1<<30)) // an empty tree
	put(t, d, 1, 1<<29, 100)
	wantErr(t, d.Write(ctx, filled(2, 2*mib), 0), disk.ErrNoSpace)
	wantErr(t, d.Grow(ctx, MaxSize), disk.ErrNoSpace)

	must(t, backing.Grow(ctx, 1<<30))
	must(t, d.Grow(ctx, MaxSize))
	must(t, d.Grow(ctx, 5))
	wantErr(t, d.Grow(ctx, MaxSize+1), disk.ErrOutOfRange)
	put(t, d, 2, 0, 2*mib)
	put(t, d, 3, MaxSize-1, 1)

	// The second header is still found, though the disk's end has moved.
	put(t, backing, 0xAA, 0, BlockSize)
	d = reopen(t, backing)
	if d.Size() != MaxSize || d.Usage().Capacity != 1<<30 {
		t.Errorf("size %d, usage %+v", d.Size(), d.Usage())
	}
	expect(t, d, 1, 1<<29, 100)
	expect(t, d, 2, 0, 2*mib)
	expect(t, d, 3, MaxSize-1, 1)
}

func BenchmarkRandomRead(b *testing.B) {
	const size = 1 << 30
	ctx, d := b.Context(), create(b, sink{disk.NewMemory(2 * size)}, size)
	for off, p := int64(0), filled(0xFF, mib); off < size; off += mib {
		must(b, d.Write(ctx, p, off))
	}
	p, rng := make([]byte, 512), rand.New(rand.NewPCG(1, 2))
	b.ReportAllocs()
	for b.Loop() {
		if err := d.Read(ctx, p, rng.Int64N(size/4096)*4096); err != nil {
			b.Fatal(err)
		}
	}
}
