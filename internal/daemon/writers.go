package daemon

import (
	"context"
	"maps"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
)

// A write whose answer was lost has to be sent again, and may then happen twice.
// That is harmless unless someone else wrote the same bytes in between. So the
// owner notes which node last wrote each region. It refuses a late write where
// another node has written since, and before it lets a second node write a region it
// records that the first was overtaken, which stops its repeats after a failover too.

const (
	regionBits = 10
	// recentFor outlasts any request that a front still holds.
	recentFor = 2 * holdTime
)

type region struct {
	source string
	at     time.Time
	before time.Time // when another node last wrote it
}

// writers is the owner's memory of who wrote where.
type writers struct {
	t       *tenure
	writing rangelock.Table

	mu      sync.Mutex
	shift   int // of a region's size
	regions map[int64]region
	// overtaken says when each node last was. While a name here is not known to
	// be stored, unsaved is set, and every write waits for it.
	overtaken map[string]time.Time
	unsaved   bool

	saving sync.Mutex
}

func newWriters(t *tenure, size int64) *writers {
	return &writers{t: t, regions: map[int64]region{}, overtaken: map[string]time.Time{}, shift: max(12, bits.Len64(uint64(max(size, 1)-1))-regionBits)}
}

// admit lets a write begin. No other may overlap it until the hold is unlocked.
func (w *writers) admit(ctx context.Context, r *request, source string) (*rangelock.Hold, error) {
	hold, err := r.lock(ctx, &w.writing)
	if err != nil {
		return nil, err
	}
	unsaved, err := w.note(r, source)
	if unsaved && w.save() != nil {
		err = errNotNow
	}
	if err != nil {
		hold.Unlock()
		return nil, err
	}
	return hold, nil
}

// note records a write, and reports whether save must come before it.
func (w *writers) note(r *request, source string) (unsaved bool, err error) {
	now := time.Now()
	recent := now.Add(-recentFor)
	w.mu.Lock()
	defer w.mu.Unlock()
	// What has grown since the tenure began shares the last region.
	first, last := min(r.off>>w.shift, 1<<regionBits), min((r.off+r.n-1)>>w.shift, 1<<regionBits)
	for i := first; i <= last && !r.lateSince.IsZero(); i++ {
		if g := w.regions[i]; g.before.After(r.lateSince) || g.source != source && g.at.After(r.lateSince) {
			return false, errOvertaken
		}
	}
	for i := first; i <= last; i++ {
		g := w.regions[i]
		if g.source != source && g.at.After(recent) {
			w.unsaved = w.unsaved || w.overtaken[g.source].IsZero()
			g.before, w.overtaken[g.source] = g.at, now
		}
		g.source, g.at = source, now
		w.regions[i] = g
	}
	return w.unsaved, nil
}

func (w *writers) names() (names []string, unsaved bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(maps.Keys(w.overtaken)), w.unsaved
}

// save stores who has been overtaken, until what is stored is up to date.
func (w *writers) save() error {
	w.saving.Lock()
	defer w.saving.Unlock()
	for names, unsaved := w.names(); unsaved; names, unsaved = w.names() {
		if err := w.store(names); err != nil {
			return err
		}
		w.mu.Lock()
		w.unsaved = len(w.overtaken) > len(names)
		w.mu.Unlock()
	}
	return nil
}

func (w *writers) store(names []string) error {
	return w.t.v.d.updateAt(w.t.leaving, w.t.v.name, w.t.epoch, func(v *cluster.Volume) error {
		v.Overtaken = names
		return nil
	})
}

// calm forgets the nodes that have not been overtaken for a while.
func (w *writers) calm() {
	w.saving.Lock()
	defer w.saving.Unlock()
	w.mu.Lock()
	maps.DeleteFunc(w.overtaken, func(_ string, at time.Time) bool { return time.Since(at) > recentFor })
	w.mu.Unlock()
	if names, _ := w.names(); len(names) < len(w.t.v.record.Load().Overtaken) {
		_ = w.store(names) // it is tried again while the record lists too many
	}
}
