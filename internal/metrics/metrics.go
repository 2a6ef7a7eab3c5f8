// Package metrics counts I/O, and exports it with the daemon's state to Prometheus.
package metrics

import (
	"maps"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
)

// Metrics holds the I/O counts of this node's volumes. It is safe for concurrent use.
type Metrics struct {
	mu    sync.Mutex
	stats map[source]*ioStats
}

// source is a member, or with no member the volume itself.
type source struct{ volume, member string }

// New returns an empty Metrics.
func New() *Metrics { return &Metrics{stats: map[source]*ioStats{}} }

// Volume counts the calls to d as the volume's, adding to those of earlier openings.
func (m *Metrics) Volume(volume string, d disk.Disk) disk.Disk { return m.Member(volume, "", d) }

// Member counts the calls to d as the member's, adding to those of earlier openings.
func (m *Metrics) Member(volume, member string, d disk.Disk) disk.Disk {
	m.mu.Lock()
	defer m.mu.Unlock()
	key := source{volume, member}
	if m.stats[key] == nil {
		m.stats[key] = new(ioStats)
	}
	return &meter{d, m.stats[key]}
}

// IO returns a volume's totals, or nil if it is not counted here.
func (m *Metrics) IO(volume string) *api.IO {
	m.mu.Lock()
	s := m.stats[source{volume: volume}]
	m.mu.Unlock()
	if s == nil {
		return nil
	}
	var io api.IO
	io.Read, _ = s.read.snapshot()
	io.Write, _ = s.write.snapshot()
	io.Flush, _ = s.flush.snapshot()
	io.Zero, _ = s.zero.snapshot()
	return &io
}

// Forget drops the counts of a volume and its members.
func (m *Metrics) Forget(volume string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.stats, func(k source, _ *ioStats) bool { return k.volume == volume })
}

// Handler serves the counts, and what r reports at each scrape.
func (m *Metrics) Handler(r api.Reader) http.Handler {
	reg := prometheus.NewRegistry()
	reg.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		&collector{m, r},
	)
	// One bad series must not take the others with it.
	return promhttp.HandlerFor(reg, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 8})
}
