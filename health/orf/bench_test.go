package orf

import (
	"runtime"
	"strconv"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
)

// BenchmarkMillionDrives fills every drive's queue, and reports all the memory that the process took.
func BenchmarkMillionDrives(b *testing.B) {
	const drives, days = 1_000_000, 9
	for b.Loop() {
		set, err := Starter()
		if err != nil {
			b.Fatal(err)
		}
		m, _ := set.For("ST4000DM000")
		all := fleet{}
		s := health.Sample{Values: health.Values{{Attr: 5}, {Attr: 9}, {Attr: 187}, {Attr: 188}, {Attr: 193}, {Attr: 194, Value: 24}, {Attr: 197}, {Attr: 198}}}
		for day := range days {
			for i := range drives {
				s.Day, s.Serial = firstDay+health.Day(day), strconv.Itoa(i)
				s.Values[1].Value, s.Values[4].Value = float64(i%40000+24*day), float64(i%9000+day)
				m.Learn(all.drive(s.Serial), &s)
			}
		}
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		b.ReportMetric(float64(stats.Sys>>20), "MiB")
		runtime.KeepAlive(all)
	}
}
