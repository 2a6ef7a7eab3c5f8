package metrics

import (
	"context"
	"maps"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/version"
)

// scrapeTimeout is below Prometheus's default, so that a partial answer arrives.
const scrapeTimeout = 8 * time.Second

const secondsPerDay = 24 * 60 * 60

type collector struct {
	metrics *Metrics
	reader  api.Reader
}

// Describe sends nothing, because the series come and go with the volumes.
func (*collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(ch chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	out := sink(ch)
	out.gauge(buildInfo, 1, version.String())

	c.metrics.mu.Lock()
	stats := maps.Clone(c.metrics.stats)
	c.metrics.mu.Unlock()
	for src, s := range stats {
		if src.member == "" {
			out.io(volumeIO, s, src.volume)
		} else {
			out.io(memberIO, s, src.volume, src.member)
		}
	}

	status, err := c.reader.Status(ctx, api.StatusRequest{})
	out.flag(sourceUp, err == nil, "status")
	ours := map[string]bool{}
	for _, v := range status.Volumes {
		// The owner speaks for a volume, so sums count it once. A failed one may have no owner left.
		if v.Owner == status.Node || v.State == api.Down {
			ours[v.Name] = true
			out.volume(v)
		}
	}

	health, err := c.reader.Health(ctx)
	out.flag(sourceUp, err == nil, "health")
	for _, m := range health.Members {
		if ours[m.Volume] {
			out.drive(m)
		}
	}

	cluster, err := c.reader.ClusterStatus(ctx)
	out.flag(sourceUp, err == nil, "cluster")
	if err == nil && !cluster.Standalone {
		out.flag(clusterQuorum, cluster.Quorum)
		out.flag(clusterLeader, cluster.Leader == cluster.Node)
		for _, n := range cluster.Nodes {
			out.flag(clusterNodeUp, n.Up, n.Name)
		}
	}
}

type sink chan<- prometheus.Metric

// valid mends the only thing that makes a constant metric panic on users' text.
func valid(labels []string) []string {
	for i, l := range labels {
		labels[i] = strings.ToValidUTF8(l, "\uFFFD")
	}
	return labels
}

func (s sink) gauge(d *prometheus.Desc, v float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, v, valid(labels)...)
}

func (s sink) counter(d *prometheus.Desc, v uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(v), valid(labels)...)
}

func (s sink) flag(d *prometheus.Desc, set bool, labels ...string) {
	v := 0.0
	if set {
		v = 1
	}
	s.gauge(d, v, labels...)
}

func (s sink) io(series ioSeries, stats *ioStats, of ...string) {
	for op, st := range map[string]*opStats{"read": &stats.read, "write": &stats.write, "flush": &stats.flush, "zero": &stats.zero} {
		labels := valid(append(of, op))
		c, upTo := st.snapshot()
		s <- prometheus.MustNewConstHistogram(series.duration, c.Calls, c.Seconds, upTo, labels...)
		s.counter(series.errors, c.Errors, labels...)
		if op != "flush" {
			s.counter(series.bytes, c.Bytes, labels...)
		}
	}
}

func (s sink) volume(v api.Volume) {
	for _, state := range api.States {
		s.flag(volumeState, v.State == state, v.Name, string(state))
	}
	s.gauge(volumeSize, float64(v.Size), v.Name)
	s.gauge(volumeRedundancy, float64(v.Redundancy), v.Name)
	s.gauge(volumeClients, float64(v.Clients), v.Name)
	for _, m := range v.Members {
		for _, state := range api.MemberStates {
			s.flag(memberState, m.State == state, v.Name, m.Name, string(state))
		}
		for _, c := range describe.Counters(m.Counters) {
			s.counter(memberErrors, c.Value, v.Name, m.Name, c.Name)
		}
		s.flag(memberSlow, m.Slow, v.Name, m.Name)
	}
	for n := range v.Graph.All() {
		if n.Array != nil {
			s.array(n.Array, v.Name, n.Name)
		}
		if n.Thin != nil {
			s.gauge(thinUsed, float64(n.Thin.Used), v.Name, n.Name)
			s.gauge(thinCapacity, float64(n.Thin.Capacity), v.Name, n.Name)
		}
	}
}

func (s sink) array(a *api.Array, volume, name string) {
	progress := func(done, size *prometheus.Desc, p *api.Progress) {
		if p == nil {
			p = new(api.Progress)
		}
		s.gauge(done, float64(p.Done), volume, name)
		s.gauge(size, float64(p.Total), volume, name)
	}
	s.gauge(arrayRedundancy, float64(a.Redundancy), volume, name)
	s.gauge(arrayUsed, float64(a.Used), volume, name)
	progress(rebuildDone, rebuildSize, a.Rebuild)
	progress(scrubDone, scrubSize, a.Scrub)
	if r := a.LastScrub; r != nil {
		s.gauge(lastScrubTime, float64(r.Finished.Unix()), volume, name)
		for outcome, n := range map[string]int64{"found": r.Found, "mended": r.Mended, "guessed": r.Guessed, "lost": r.Lost} {
			s.gauge(lastScrubBlocks, float64(n), volume, name, outcome)
		}
	}
}

// drive leaves out what is unknown, rather than report it as zero.
func (s sink) drive(m healthapi.MemberReport) {
	s.gauge(driveAge, m.AgeDays*secondsPerDay, m.Volume, m.Name)
	if m.RemainingDays != nil {
		s.gauge(driveRemaining, *m.RemainingDays*secondsPerDay, m.Volume, m.Name)
	}
	if m.Risk != nil {
		s.gauge(driveRisk, *m.Risk, m.Volume, m.Name)
	}
	s.flag(driveAlarm, m.Alarm, m.Volume, m.Name)
	s.gauge(driveAction, 1, m.Volume, m.Name, string(m.Action))
}
