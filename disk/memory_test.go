package disk_test

import (
	"context"
	"math"
	"slices"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantExtents(t *testing.T, d disk.Disk, want ...disk.Extent) {
	t.Helper()
	got, err := d.Extents(t.Context(), 0, d.Size())
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("extents %v, %v; want %v", got, err, want)
	}
}

func data(n int64) disk.Extent { return disk.Extent{Length: n} }
func hole(n int64) disk.Extent { return disk.Extent{Length: n, Hole: true} }

func TestMemoryConforms(t *testing.T) {
	for _, size := range []int64{1<<20 + 77, math.MaxInt64} {
		disktest.Run(t, func(*testing.T) disk.Disk { return disk.NewMemory(size) })
	}
}

func TestMemoryExtentsAreExact(t *testing.T) {
	const size = math.MaxInt64
	ctx, d := t.Context(), disk.NewMemory(size)
	must(t, d.Write(ctx, []byte{1}, 5000))
	must(t, d.Zero(ctx, 1<<40, 1<<50, disk.ZeroKeep))
	must(t, d.Write(ctx, []byte{1}, 1<<45))
	must(t, d.Write(ctx, []byte{1}, size-1))
	wantExtents(t, d, hole(4096), data(4096), hole(1<<40-8192), data(1<<50), hole(size-1<<50-1<<40-4095), data(4095))
	must(t, d.Zero(ctx, 5000, size-5000, 0))
	wantExtents(t, d, hole(size))
}

func TestExampleLayerConforms(t *testing.T) {
	over := func(d disk.Disk) disk.Disk { return partition{d, 1 << 20, 2 << 20} }
	disktest.Run(t, func(*testing.T) disk.Disk { return over(disk.NewMemory(4 << 20)) })
	disktest.Crash(t, testenv.Seed(t), disktest.Layer{
		Sizes:  []int64{4 << 20},
		Create: func(_ context.Context, d []disk.Disk) (disk.Disk, error) { return over(d[0]), nil },
	})
}
