package raid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// An Array is a disk.Disk and a disk.Grower made of members.
//
// A read passes its context's deadline on to the members. Otherwise calls look at
// their context only between steps, each of which is bounded by Options.Timeout.
type Array struct {
	// Locks are taken in this order: adminMu, stripes, allocs.reserveMu, logMu,
	// checkpointMu, allocs.loadMu, labelMu, mu.
	options Options
	id      format.ID
	voting  bool
	// unreadable is set by Open if it could not learn what the array holds.
	unreadable error
	wasClean   bool // the labels that Open found say that the log is empty
	space      atomic.Pointer[space]
	view       atomic.Pointer[view]

	adminMu   sync.Mutex // one change of membership or size at a time
	warned    layout.Set // empty slots that are known to have no spare
	stripes   stripeLocks
	memory    *semaphore.Weighted // buffers of large writes
	allocs    allocMap
	slots     []overlay
	vacancies vacancies
	kept      keptHomes

	queue commitQueue
	logMu sync.Mutex
	log   logState

	checkpointMu sync.Mutex
	sealed       *epoch    // full, and on its way home
	backlogs     []backlog // by slot
	crashed      bool      // the last checkpoint may have been cut short

	appended, durable atomic.Uint64 // batch numbers
	used              atomic.Int64  // allocated stripes
	stuck             atomic.Bool   // the last checkpoint failed
	busy              atomic.Bool   // a client has called since the pacer last looked
	mendDue           atomic.Bool   // bad ranges are worth another try

	// Changing what follows takes both locks, and reading it either.
	labelMu   sync.Mutex
	mu        sync.Mutex // never held across I/O
	label     format.Label
	members   []*member
	failure   error // why the array takes no more writes
	witnessed []string

	// These need only mu.
	links        map[*link]struct{} // all that the watchdog times
	rebuilding   *Progress
	scrubbing    *Progress
	lastReported map[eventKey]time.Time

	background context.Context // ends at Close
	stop       context.CancelFunc
	workers    sync.WaitGroup
	stopWatch  func()
	wake       struct{ checkpointer, supervisor, maintainer signal }
	closeOnce  sync.Once
}

var _ interface {
	disk.Disk
	disk.Grower
} = (*Array)(nil)

// writeMemory bounds the buffers of all large writes in flight.
const writeMemory = 32 << 20

// A signal wakes a background goroutine.
type signal chan struct{}

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newArray(o Options) *Array {
	o.Timeout = cmp.Or(max(o.Timeout, 0), defaultTimeout)
	o.RebuildRate = cmp.Or(o.RebuildRate, defaultRebuildRate)
	a := &Array{
		options:      o,
		memory:       semaphore.NewWeighted(writeMemory),
		links:        map[*link]struct{}{},
		lastReported: map[eventKey]time.Time{},
		witnessed:    o.Fresh,
	}
	a.wake.checkpointer, a.wake.supervisor, a.wake.maintainer = make(signal, 1), make(signal, 1), make(signal, 1)
	a.background, a.stop = context.WithCancel(context.Background())
	a.stopWatch = a.startWatchdog()
	return a
}

// adoptLabel makes l the array's state.
func (a *Array) adoptLabel(l *format.Label, s *space) {
	a.id, a.label, a.voting = l.Array, *l, Level(s.Level) == Vote
	a.label.Roster, a.label.Bad, a.label.Clean, a.wasClean = nil, nil, false, l.Clean
	a.space.Store(s)
	a.slots, a.backlogs = make([]overlay, s.Slots), make([]backlog, s.Slots)
	for _, b := range l.Bad {
		a.slots[b.Slot].markBad(b.Start, b.End)
	}
}

// start begins the background work of an array that has opened.
func (a *Array) start() {
	if a.options.manual {
		return
	}
	a.mendDue.Store(true)
	// Members that are here but behind get their slots back before any spare can.
	for _, m := range a.roll() {
		switch now := a.state(m); {
		case now.offer.Disk == nil || a.view.Load().failure != nil:
		case now.mayReturn():
			if done := a.reserveProbe(m); done != nil {
				_ = a.probe(a.background, m, false, done) // Status has the reason
			}
		case now.offer.Reopen != nil && now.link == nil && now.leaving == nil:
			m.offer.Disk = nil
			_ = now.offer.Disk.Close() // so that it can be pulled
		}
	}
	a.assignSpares()
	a.workers.Go(a.runCheckpointer)
	a.workers.Go(a.runSupervisor)
	a.workers.Go(a.runMaintainer)
}

// abandon gives up on an array that did not open, and leaves its disks to the caller.
func (a *Array) abandon() {
	a.stop()
	a.stopWatch()
}

// Size is the array's length in bytes.
func (a *Array) Size() int64 { return a.space.Load().size() }

// begin checks a client's call, and notes it for the pacer.
func (a *Array) begin(ctx context.Context, off, n int64) error {
	if !a.busy.Load() {
		a.busy.Store(true)
	}
	return cmp.Or(disk.Check(ctx, off, n, a.Size()), a.unreadable)
}

// Flush makes every acknowledged write durable, by syncing the members' logs in parallel.
func (a *Array) Flush(ctx context.Context) error {
	if err := a.begin(ctx, 0, 0); err != nil {
		return err
	}
	// A write that failed with the array may yet be replayed, so no flush can vouch for what was read since.
	if a.durable.Load() >= a.appended.Load() {
		return a.view.Load().failure
	}
	return a.flush()
}

// flush syncs every member that has been written to.
func (a *Array) flush() error {
	upTo := a.appended.Load()
	v := a.view.Load()
	if v.failure != nil {
		return v.failure
	}
	g := newGroup()
	defer g.release()
	for _, w := range v.writers {
		if w.link.dirty() {
			g.add(w.link).flush = true
		}
	}
	if err := a.run(g); err != nil {
		return err
	}
	for {
		if old := a.durable.Load(); old >= upTo || a.durable.CompareAndSwap(old, upTo) {
			return nil
		}
	}
}

var errClosed = fmt.Errorf("%w: the array is closed", disk.ErrLink)

// Close writes the log home, then closes every member. It reports an error if
// acknowledged writes may not be durable.
func (a *Array) Close() (err error) {
	a.closeOnce.Do(func() {
		a.stop()
		a.workers.Wait()
		a.adminMu.Lock()

		// Whatever else fails, the next Open finds the data in the log.
		if a.durable.Load() < a.appended.Load() {
			err = a.flush()
		}
		if err == nil && a.drain() == nil {
			_ = a.update(2, func() { a.label.Clean = true })
		}
		a.labelMu.Lock()
		a.mu.Lock()
		failed := a.failure != nil
		a.failure = errClosed
		a.mu.Unlock()
		a.publish()
		a.labelMu.Unlock()
		a.adminMu.Unlock()

		if closeErr := a.closeMembers(); !failed {
			err = errors.Join(err, closeErr)
		}
		a.stopWatch()
	})
	return err
}
