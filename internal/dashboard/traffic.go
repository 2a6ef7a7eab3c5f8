package dashboard

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

const (
	// history is the width of a sparkline.
	history = time.Minute
	// minGap keeps many viewers from making the rates jumpy.
	minGap = time.Second
)

type sample struct {
	at time.Time
	io api.IO
}

// traffic turns totals into rates. It samples when the page is fetched, so it
// costs nothing while nobody looks.
type traffic struct {
	mu      sync.Mutex
	samples map[string][]sample
}

// A flow is the present rate of one kind of call.
type flow struct {
	Label, Rate, Detail string
	// Line holds the sparkline's points, in a box of 100 by 24.
	Line string
}

func (t *traffic) observe(volumes []api.Volume, now time.Time) map[string][]flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	kept, flows := map[string][]sample{}, map[string][]flow{}
	for _, v := range volumes {
		if v.IO == nil {
			continue
		}
		s := slices.DeleteFunc(t.samples[v.Name], func(old sample) bool {
			// Totals start again under a new owner.
			return now.Sub(old.at) > history || old.io.Read.Calls > v.IO.Read.Calls ||
				old.io.Write.Calls > v.IO.Write.Calls || old.io.Flush.Calls > v.IO.Flush.Calls
		})
		if len(s) == 0 || now.Sub(s[len(s)-1].at) >= minGap {
			s = append(s, sample{now, *v.IO})
		}
		kept[v.Name] = s
		flows[v.Name] = []flow{
			measure("Read", s, true, func(io api.IO) api.OpCount { return io.Read }),
			measure("Write", s, true, func(io api.IO) api.OpCount { return io.Write }),
			measure("Flush", s, false, func(io api.IO) api.OpCount { return io.Flush }),
		}
	}
	t.samples = kept
	return flows
}

func measure(label string, s []sample, inBytes bool, pick func(api.IO) api.OpCount) flow {
	f := flow{Label: label, Rate: "…", Detail: "measuring"}
	rates := make([]float64, len(s))
	for i := 1; i < len(s); i++ {
		a, b := pick(s[i-1].io), pick(s[i].io)
		seconds := s[i].at.Sub(s[i-1].at).Seconds()
		calls := float64(b.Calls) - float64(a.Calls)
		rates[i], f.Rate = calls/seconds, fmt.Sprintf("%.0f/s", calls/seconds)
		f.Detail = latency((b.Seconds-a.Seconds)/calls) + " each"
		if inBytes {
			f.Detail = f.Rate + ", " + f.Detail
			rates[i] = max(float64(b.Bytes)-float64(a.Bytes), 0) / seconds
			f.Rate = describe.Bytes(int64(rates[i])) + "/s"
		}
		if calls <= 0 {
			f.Detail = "idle"
		}
	}
	var line strings.Builder
	peak := max(slices.Max(rates), 1)
	for i := 1; i < len(s); i++ {
		x := 100 - 100*s[len(s)-1].at.Sub(s[i].at).Seconds()/history.Seconds()
		fmt.Fprintf(&line, "%.1f,%.1f ", x, 23-22*rates[i]/peak)
	}
	f.Line = line.String()
	return f
}

func latency(seconds float64) string {
	switch {
	case seconds < 1e-3:
		return fmt.Sprintf("%.0f µs", seconds*1e6)
	case seconds < 1:
		return fmt.Sprintf("%.1f ms", seconds*1e3)
	}
	return fmt.Sprintf("%.1f s", seconds)
}
