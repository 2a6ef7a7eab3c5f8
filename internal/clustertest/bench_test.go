package clustertest

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/e2e"
)

const (
	benchSize = 256 << 20
	benchTime = time.Second
	benchRuns = 3
)

// A job is a load of one block size and depth. Writes end with a flush.
type job struct {
	name        string
	size, depth int
	write       bool
	flushEach   bool
}

var jobs = []job{
	{"read-4K", 4 << 10, 32, false, false}, {"write-4K", 4 << 10, 32, true, false},
	{"read-1M", 1 << 20, 8, false, false}, {"write-1M", 1 << 20, 8, true, false},
	{"write-flush-4K", 4 << 10, 1, true, true},
}

// rate runs the job, and returns calls a second.
func (j job) rate(b *testing.B, d disk.Disk) float64 {
	ctx, start := context.Background(), time.Now()
	var calls atomic.Int64
	var wg sync.WaitGroup
	errs := make([]error, j.depth)
	for i := range j.depth {
		wg.Go(func() {
			p := slices.Repeat([]byte{byte(i + 1)}, j.size)
			for ; errs[i] == nil && time.Since(start) < benchTime; calls.Add(1) {
				off := rand.Int64N(benchSize/int64(j.size)) * int64(j.size)
				if !j.write {
					errs[i] = d.Read(ctx, p, off)
				} else if errs[i] = d.Write(ctx, p, off); errs[i] == nil && j.flushEach {
					errs[i] = d.Flush(ctx)
				}
			}
		})
	}
	wg.Wait()
	must(b, errors.Join(errors.Join(errs...), d.Flush(ctx)))
	return float64(calls.Load()) / time.Since(start).Seconds()
}

func median(xs []float64) float64 { return slices.Sorted(slices.Values(xs))[len(xs)/2] }

// compare sets an array that spans c beside the same array on a standalone vlsd, in alternating rounds.
func compare(b *testing.B, c *cluster, kind string, members int) {
	spread := strings.ReplaceAll(c.array("tank", kind, members, 0), "32MiB", "256MiB")
	c.nodes[0].apply(spread)
	alone := &cluster{tb: b}
	one := alone.prepare()
	one.Args = one.Args[:2]
	one.Start()
	one.apply(strings.ReplaceAll(alone.array("tank", kind, members, 0), "32MiB", "256MiB"))

	owner, others := c.owner(c.nodes[0], "tank")
	disks := []disk.Disk{one.dial("tank"), owner.dial("tank"), others[0].dial("tank")}
	for _, d := range disks[:2] {
		for off := int64(0); off < benchSize; off += 4 << 20 {
			must(b, d.Write(b.Context(), slices.Repeat([]byte{1}, 4<<20), off))
		}
		must(b, d.Flush(b.Context()))
	}
	for _, j := range jobs {
		b.Run(j.name, func(b *testing.B) {
			var base, atOwner, forwarded []float64
			for range benchRuns {
				rate := j.rate(b, disks[0])
				base, atOwner, forwarded = append(base, rate), append(atOwner, j.rate(b, disks[1])/rate), append(forwarded, j.rate(b, disks[2])/rate)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(base), "standalone-calls/s")
			b.ReportMetric(median(atOwner), "x-at-owner")
			b.ReportMetric(median(forwarded), "x-forwarded")
		})
	}
}

func BenchmarkRAID6OnThreeNodes(b *testing.B) { compare(b, start(b, 3), "raid6", 6) }

func BenchmarkDRNetOn25Nodes(b *testing.B) { compare(b, start(b, 25), "drnet", 25) }

// BenchmarkFailover kills the owner under load, and times the pause that a client of another node sees.
func BenchmarkFailover(b *testing.B) {
	c := start(b, 3)
	c.nodes[0].apply(c.array("tank", "raid6", 6, 0))
	w := e2e.NewWorkload(b, volumeSize)
	var pauses []float64
	for i := 0; b.Loop(); i++ {
		if i%2 == 0 { // the worse case: an election as well
			c.nodes[0].Ctl("cluster", "move", "tank", c.nodes[0].cluster().Leader)
		}
		owner, others := c.owner(c.nodes[0], "tank")
		client := others[0].dial("tank")
		load := w.Start(client)
		load.Advance(2000)
		killed := time.Now()
		owner.Kill()
		must(b, client.Write(b.Context(), blockOf(1), 2*volumeSize))
		pauses = append(pauses, time.Since(killed).Seconds())
		owner.Start()
		c.awaitHealthy("tank")
		load.Finish()
	}
	w.Verify(c.nodes[0].dial("tank"))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(pauses), "median-s")
	b.ReportMetric(slices.Max(pauses), "worst-s")
}
