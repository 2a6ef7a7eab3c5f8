package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// BenchmarkLargeArray times `vlsdctl apply` for a RAID6 of six 8 TiB sparse
// files. It then serves 512 MiB in sequence, and 512 small writes and 15,872 reads
// all over the volume, on 32 connections, and reports vlsd's peak resident memory.
// With VLSD_LONG=1 the small requests are all writes, which take minutes and a few GiB.
func BenchmarkLargeArray(b *testing.B) {
	peak := 0.0
	for range b.N {
		b.StopTimer()
		d := New(b)
		d.Start()
		file := d.WriteFile("vlsd.yaml", raid6("8TiB"))
		b.StartTimer()
		d.Ctl("apply", "-f", file)
		b.StopTimer()

		var g errgroup.Group
		for i := range int64(32) {
			c, rng := d.Dial("tank"), rand.New(rand.NewPCG(uint64(i), 0))
			g.Go(func() (err error) {
				p := random(rng, 1<<20)
				for n := int64(0); n < 16 && err == nil; n++ {
					err = c.Write(b.Context(), p, (16*i+n)<<20)
				}
				for n := 0; n < 512 && err == nil; n++ {
					off := rng.Int64N(c.Size()/4096) * 4096
					if n%32 == 0 || testenv.IsLong() {
						err = c.Write(b.Context(), p[:4096], off)
					} else {
						err = c.Read(b.Context(), p[:4096], off)
					}
				}
				if err != nil {
					return err
				}
				return c.Flush(b.Context())
			})
		}
		must(b, g.Wait())

		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.PID()))
		must(b, err)
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		var kib float64
		_, err = fmt.Sscan(rest, &kib)
		must(b, err)
		peak = max(peak, kib/1024)
		d.Stop()
		d.remove(allMembers...)
	}
	b.ReportMetric(peak, "peak-MiB")
}
