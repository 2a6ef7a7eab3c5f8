package daemon

import (
	"context"
	"math/bits"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
)

// A write whose answer was lost has to be sent again, and may then happen twice.
// That is harmless unless someone else wrote the same bytes in between. So the
// owner notes which node last wrote each region. It refuses a late write where
// another node has written, and before it lets a second node write a region it
// marks the volume as shared, which stops repeats after a failover too.

const (
	regionBits = 10
	// recentFor outlasts any request that a front still holds.
	recentFor = 2 * holdTime
)

type region struct {
	source string
	at     time.Time
	mixed  time.Time // when the source last changed
}

// writers is the owner's memory of who wrote where.
type writers struct {
	t       *tenure
	writing rangelock.Table

	mu      sync.Mutex
	shift   int // of a region's size
	regions map[int64]region
	mixed   time.Time // the latest of any region

	marking sync.Mutex // held while the mark is stored or cleared
	marked  bool       // it is certainly stored
}

func newWriters(t *tenure, size int64) *writers {
	return &writers{t: t, regions: map[int64]region{}, shift: max(12, bits.Len64(uint64(max(size, 1)-1))-regionBits)}
}

// admit lets a write begin. No other may overlap it until the hold is unlocked.
func (w *writers) admit(ctx context.Context, r *request, source string) (*rangelock.Hold, error) {
	hold, err := r.lock(ctx, &w.writing)
	if err != nil {
		return nil, err
	}
	shared, err := w.note(r, source)
	if shared && w.mark() != nil {
		err = errNotNow
	}
	if err != nil {
		hold.Unlock()
		return nil, err
	}
	return hold, nil
}

// note reports whether another node has lately written one of the write's regions.
func (w *writers) note(r *request, source string) (shared bool, err error) {
	now := time.Now()
	recent := now.Add(-recentFor)
	w.mu.Lock()
	defer w.mu.Unlock()
	// What has grown since the tenure began shares the last region.
	first, last := min(r.off>>w.shift, 1<<regionBits), min((r.off+r.n-1)>>w.shift, 1<<regionBits)
	for i := first; i <= last; i++ {
		g := w.regions[i]
		shared = shared || g.mixed.After(recent) || g.source != source && g.at.After(recent)
	}
	if shared && r.late {
		return false, errOvertaken
	}
	for i := first; i <= last; i++ {
		g := w.regions[i]
		if g.source != source && g.at.After(recent) {
			g.mixed, w.mixed = now, now
		}
		g.source, g.at = source, now
		w.regions[i] = g
	}
	return shared, nil
}

func (w *writers) store(shared bool) error {
	return w.t.v.d.updateAt(w.t.leaving, w.t.v.name, w.t.epoch, func(v *cluster.Volume) error {
		v.Shared = shared
		return nil
	})
}

func (w *writers) mark() (err error) {
	w.marking.Lock()
	defer w.marking.Unlock()
	if !w.marked {
		err = w.store(true)
		w.marked = err == nil
	}
	return err
}

// calm clears the mark once no region has been shared for a while.
func (w *writers) calm() {
	w.marking.Lock()
	defer w.marking.Unlock()
	w.mu.Lock()
	quiet := time.Since(w.mixed) > recentFor
	w.mu.Unlock()
	if quiet && w.t.v.record.Load().Shared {
		w.marked = false
		_ = w.store(false) // it is tried again while the mark stands
	}
}
