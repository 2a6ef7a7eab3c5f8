package raid

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// A writer is a member that is given a slot's writes.
type writer struct {
	link   *link
	member *member
	slot   int
	joined int // tells one stay in a slot from the next
}

// A view is the membership that the labels durably hold, as I/O needs it.
type view struct {
	readers  []*link  // by slot; nil where no member is active
	writers  []writer // the active members, then the targets
	targets  []writer // members that are being rebuilt
	lost     layout.Set
	writable layout.Set
	behind   bool  // some member will need to know what was written
	failure  error // set if the array takes no writes

	slow    atomic.Uint64 // slots to read around
	distant atomic.Bool   // latency, not the CPU, limits reads
}

// publish lets I/O see the roster. The caller holds labelMu.
func (a *Array) publish() {
	slots := a.space.Load().Slots
	v := &view{readers: make([]*link, slots), lost: layout.Range(0, slots), failure: a.failure}
	for _, m := range a.members {
		if m.Slot == format.NoSlot {
			continue
		}
		v.behind = v.behind || m.Role != format.Active
		if m.link == nil {
			continue
		}
		w := writer{m.link, m, m.Slot, m.joined}
		v.writable |= layout.One(m.Slot)
		if m.Role != format.Active {
			v.targets = append(v.targets, w)
			continue
		}
		v.writers = append(v.writers, w)
		if m.link.flushError.Load() == nil || a.failure == nil {
			v.readers[m.Slot] = m.link
			v.lost &^= layout.One(m.Slot)
		}
	}
	v.writers = append(v.writers, v.targets...)
	v.rankSpeeds()
	a.view.Store(v)

	// A link goes out only now, so that a read which finds it out finds a newer view.
	for _, m := range a.members {
		if m.leaving != nil && !m.leaving.out.Load() {
			a.release(m)
		}
	}
	a.wake.supervisor.send()
	a.wake.maintainer.send()
}

// source returns the member whose log speaks for a slot, or nil.
func (v *view) source(slot int) *link {
	for _, w := range v.writers {
		if w.slot == slot {
			return w.link
		}
	}
	return nil
}

// A member is slow when its reads take this long, and this many times those of a typical peer.
const (
	slowLatency = int64(20 * time.Millisecond)
	slowFactor  = 8
)

func (v *view) rankSpeeds() {
	var buffer [format.MaxSlots]int64
	times := buffer[:0]
	for _, l := range v.readers {
		if l != nil {
			times = append(times, l.readTime.Load())
		}
	}
	if len(times) == 0 {
		return
	}
	slices.Sort(times)
	typical := times[(len(times)-1)/2]
	var slow layout.Set
	for slot, l := range v.readers {
		if l != nil && (l.isHung() || l.readTime.Load() > max(slowLatency, slowFactor*typical)) {
			slow |= layout.One(slot)
		}
	}
	v.slow.Store(uint64(slow))
	v.distant.Store(times[len(times)/2] > distant)
}
