package metrics

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
)

// bounds are the upper ends of the latency buckets, from a cache hit to a hung disk.
var bounds = [...]time.Duration{
	25 * time.Microsecond, 100 * time.Microsecond, 500 * time.Microsecond,
	2 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond,
	500 * time.Millisecond, 2500 * time.Millisecond, 10 * time.Second,
}

// epoch lets a call read the monotonic clock alone, at half the cost of time.Now.
var epoch = time.Now()

func now() time.Duration { return time.Since(epoch) }

// opStats counts one kind of call. A prometheus.Histogram would cost several
// times as much for each, since it sums floats by compare-and-swap.
type opStats struct {
	nanos, bytes, errors atomic.Uint64
	buckets              [len(bounds) + 1]atomic.Uint64
}

func (s *opStats) record(start time.Duration, bytes int64, err error) {
	took := now() - start
	if err == nil {
		s.bytes.Add(uint64(bytes))
	} else if errors.Is(err, disk.ErrUnsupported) {
		return // declined, so the caller will ask in another way
	} else {
		s.errors.Add(1)
	}
	i := 0
	for i < len(bounds) && took > bounds[i] {
		i++
	}
	s.buckets[i].Add(1)
	s.nanos.Add(uint64(took))
}

// snapshot returns the totals, and the calls up to each bound in seconds.
func (s *opStats) snapshot() (api.OpCount, map[float64]uint64) {
	c := api.OpCount{Errors: s.errors.Load(), Bytes: s.bytes.Load(), Seconds: float64(s.nanos.Load()) / 1e9}
	upTo := make(map[float64]uint64, len(bounds))
	for i := range s.buckets {
		c.Calls += s.buckets[i].Load()
		if i < len(bounds) {
			upTo[bounds[i].Seconds()] = c.Calls
		}
	}
	return c, upTo
}

type ioStats struct{ read, write, flush, zero opStats }

// meter counts the calls that pass through it, and allocates nothing.
type meter struct {
	disk.Disk
	stats *ioStats
}

func (m *meter) Read(ctx context.Context, p []byte, off int64) error {
	start := now()
	err := m.Disk.Read(ctx, p, off)
	m.stats.read.record(start, int64(len(p)), err)
	return err
}

func (m *meter) Write(ctx context.Context, p []byte, off int64) error {
	start := now()
	err := m.Disk.Write(ctx, p, off)
	m.stats.write.record(start, int64(len(p)), err)
	return err
}

func (m *meter) Flush(ctx context.Context) error {
	start := now()
	err := m.Disk.Flush(ctx)
	m.stats.flush.record(start, 0, err)
	return err
}

func (m *meter) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	start := now()
	err := m.Disk.Zero(ctx, off, n, flags)
	m.stats.zero.record(start, n, err)
	return err
}

func (m *meter) Grow(ctx context.Context, size int64) error { return disk.Grow(ctx, m.Disk, size) }
