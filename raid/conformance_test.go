package raid

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestConformance(t *testing.T) {
	eachKind(t, kinds, func(t *testing.T, k kind) {
		for _, lost := range slices.Compact([]int{0, k.tolerance()}) {
			t.Run(fmt.Sprint(lost, "_lost"), func(t *testing.T) {
				disktest.Run(t, func(t *testing.T) disk.Disk {
					var disks []*disk.Memory
					for i := range k.members {
						disks = append(disks, disk.NewMemory(memberSize+int64(i)<<16))
					}
					a, err := Create(ctx, k.Geometry, plainOffers(disks), Options{})
					must(t, err)
					for i := range lost {
						must(t, a.Fail(ctx, name(i)))
					}
					return a
				})
			})
		}
	})
}

func TestSharedCrashTest(t *testing.T) {
	eachKind(t, slices.Concat(kinds[:2], redundant), func(t *testing.T, k kind) {
		runs, steps := 2, 12
		if k.Level == DRNet {
			runs, steps = 1, 2
		}
		disktest.Crash(t, testenv.Seed(t), disktest.Layer{
			Sizes: slices.Repeat([]int64{memberSize}, k.members), Runs: runs, Steps: steps,
			Create: func(ctx context.Context, disks []disk.Disk) (disk.Disk, error) {
				return Create(ctx, k.Geometry, plainOffers(disks), Options{manual: true})
			},
			Open: func(ctx context.Context, disks []disk.Disk) (disk.Disk, error) {
				return Open(ctx, plainOffers(disks), Options{manual: true})
			},
		})
	})
}

// Clients write to interleaved blocks of the same stripes, so that they share parity and batches.
func TestConcurrentClients(t *testing.T) {
	eachKind(t, redundant, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{})
		const clients, piece = 8, 5000
		var wg sync.WaitGroup
		for c := range int64(clients) {
			rng := newRand(t)
			wg.Go(func() {
				for range 150 {
					off := (rng.Int64N(40)*clients + c) * piece
					p := random(rng, piece-c)
					copy(r.want[off:], p)
					if err := r.Write(ctx, p, off); err != nil {
						t.Error(err)
					}
					if err := r.Read(ctx, p, off); err != nil || !slices.Equal(p, r.want[off:off+piece-c]) {
						t.Errorf("reading back at %d: wrong bytes or %v", off, err)
					}
				}
			})
		}
		wg.Wait()
		r.verify()
		r.verifyWithoutEach()
	})
}
