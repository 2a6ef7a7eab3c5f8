package raid

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/retry"
)

// onFiles makes an array as vlsd does by default, and fills a part of it.
func onFiles(b testing.TB, k kind, spares int, full float64, o Options) (a *Array, used int64) {
	b.Helper()
	var offers []Member
	dir := b.TempDir()
	for i := range k.members + spares {
		var d disk.Disk
		d, err := disk.OpenFile(filepath.Join(dir, name(i)), disk.FileOptions{Create: true, Size: 512 << 20})
		must(b, err)
		if k.Level != Vote {
			d, err = withChecksums(d)
			must(b, err)
			d = retry.New(d, retry.Options{})
		}
		offers = append(offers, Member{Name: name(i), Disk: d, Spare: i >= k.members})
	}
	a, err := Create(ctx, Geometry{Level: k.Level}, offers, o)
	must(b, err)
	b.Cleanup(func() { must(b, a.Close()) })
	p := random(rand.New(rand.NewPCG(1, 0)), 1<<20)
	for ; used == 0 || float64(used+1<<20) <= full*float64(a.Size()); used += 1 << 20 {
		must(b, a.Write(ctx, p, used))
	}
	must(b, a.drain())
	return a, used
}

type operation func(*Array, context.Context, []byte, int64) error

// load runs random calls of one size from several goroutines for as long as more says.
func load(b *testing.B, a *Array, used, size int64, depth int, op operation, more func() bool) {
	b.Helper()
	var wg sync.WaitGroup
	for i := range uint64(depth) {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(i, 0))
			for p := random(rng, size); more(); {
				if err := op(a, ctx, p, rng.Int64N(used/size)*size); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func BenchmarkIO(b *testing.B) {
	for _, k := range []kind{raid6, voted} {
		b.Run(string(k.Level), func(b *testing.B) {
			a, used := onFiles(b, k, 0, 0.5, Options{})
			for _, job := range []struct {
				name  string
				size  int64
				depth int
				op    operation
			}{
				{"read4k", block, 1, (*Array).Read}, {"write4k", block, 32, (*Array).Write},
				{"read1m", 1 << 20, 1, (*Array).Read}, {"write1m", 1 << 20, 8, (*Array).Write},
			} {
				b.Run(job.name, func(b *testing.B) {
					b.SetBytes(job.size)
					b.ReportAllocs()
					var calls atomic.Int64
					load(b, a, used, job.size, job.depth, job.op, func() bool { return calls.Add(1) <= int64(b.N) })
					must(b, a.Flush(ctx))
				})
			}
		})
	}
}

func awaitRebuild(a *Array) {
	for a.Status().State != Healthy {
		time.Sleep(time.Millisecond)
	}
}

// BenchmarkRebuildTime compares the rebuild of a tenth-full RAID6 with that of a full one.
func BenchmarkRebuildTime(b *testing.B) {
	var took [2]time.Duration
	for b.Loop() {
		for i, full := range []float64{0.1, 1} {
			a, _ := onFiles(b, raid6, 1, full, Options{})
			began := time.Now()
			must(b, a.Fail(ctx, "d0"))
			awaitRebuild(a)
			took[i] += time.Since(began)
			must(b, a.Close())
		}
	}
	b.ReportMetric(took[0].Seconds()/took[1].Seconds(), "tenth/full")
}

// BenchmarkClientsDuringRebuild compares their throughput with that of the same array, degraded and idle.
func BenchmarkClientsDuringRebuild(b *testing.B) {
	for title, op := range map[string]operation{"read4k": (*Array).Read, "write4k": (*Array).Write} {
		b.Run(title, func(b *testing.B) {
			var rates [2]float64
			for b.Loop() {
				for spares := range rates {
					a, used := onFiles(b, raid6, spares, 1, Options{})
					must(b, a.Fail(ctx, "d0"))
					var calls atomic.Int64
					began := time.Now()
					load(b, a, used, block, 32, op, func() bool {
						return calls.Add(1) > 0 && time.Since(began) < 3*time.Second && a.view.Load().lost != 0
					})
					rates[spares] += float64(calls.Load()) / time.Since(began).Seconds()
					must(b, a.Close())
				}
			}
			b.ReportMetric(rates[1]/rates[0], "rebuilding/degraded")
		})
	}
}

// BenchmarkWriteAmplification counts the bytes that members are given for each
// byte that one client writes, checkpoints included.
func BenchmarkWriteAmplification(b *testing.B) {
	for _, k := range []kind{kinds[0], kinds[1], raid1, voted, raid5, raid6, drnet} {
		b.Run(k.String(), func(b *testing.B) {
			for b.Loop() {
				r := &rig{power: disktest.NewPower()}
				for range k.members {
					r.power.NewDisk(1 << 30)
				}
				a, err := Create(ctx, Geometry{Level: k.Level}, plainOffers(r.power.Disks()), Options{manual: true})
				must(b, err)
				const used = 60 << 20
				measure := func(title string, size, n int64, off func(int64) int64) {
					before := r.counts().BytesWritten
					for i := range n {
						must(b, a.Write(ctx, make([]byte, size), off(i)))
					}
					must(b, a.drain())
					b.ReportMetric(float64(r.counts().BytesWritten-before)/float64(size*n), fmt.Sprint("x-", title))
				}
				const whole = 15 << 20 // whole slabs, or else stripes, of every kind
				stripe := a.space.Load().stripeBytes
				measure("first", whole, used/whole, func(i int64) int64 { return i * whole })
				measure("slabs", whole, used/whole, func(i int64) int64 { return i * whole })
				measure("stripe", stripe, used/stripe, func(i int64) int64 { return i * stripe })
				measure("4k", block, 200, func(i int64) int64 { return i * 73 * block })
				must(b, a.Close())
			}
		})
	}
}
