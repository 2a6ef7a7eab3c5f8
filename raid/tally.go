package raid

import (
	"errors"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	// A member is failed when this many blocks go bad within a minute. A wrong
	// checksum counts a sixteenth: the drive itself may be sound.
	errorRateLimit = 1024
	mismatchWeight = 16

	rememberedBlocks = 1 << 15
)

// A tally counts one member's errors.
type tally struct {
	mu       sync.Mutex
	counters disk.Counters
	unsaved  bool
	counted  map[int64]struct{} // bad blocks, so that each counts once
	recent   int
	since    time.Time
}

func (t *tally) add(err error) {
	if err == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n := uint64(1)
	if e, ok := errors.AsType[*disk.Error](err); ok && isDamage(err) && !errors.Is(err, disk.ErrNoSpace) {
		// Only the ends of a range are known to be bad. The blocks between them
		// are counted when they are read one by one.
		n = t.firstSeen(e.Off/block) + t.firstSeen((e.Off+max(e.Len, 1)-1)/block)
	}
	before := t.counters
	t.counters.Add(err, n)
	if t.counters == before {
		return
	}
	t.unsaved = true
	if time.Since(t.since) > time.Minute {
		t.recent, t.since = 0, time.Now()
	}
	switch {
	case errors.Is(err, disk.ErrCorrupt):
		t.recent += int(n)
	case isDamage(err):
		t.recent += int(n) * mismatchWeight
	}
}

func (t *tally) firstSeen(b int64) uint64 {
	if _, seen := t.counted[b]; seen {
		return 0
	}
	if t.counted == nil || len(t.counted) >= rememberedBlocks {
		t.counted = map[int64]struct{}{}
	}
	t.counted[b] = struct{}{}
	return 1
}

// mismatch counts a block whose contents the array itself found wrong.
func (t *tally) mismatch(off int64) {
	t.add(&disk.Error{Class: disk.ErrCorrupt, Off: off, Len: block})
}

func (t *tally) warn() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counters.SMARTWarnings++
	t.unsaved = true
}

// excessive reports, once, that the error rate has been exceeded.
func (t *tally) excessive() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	over := t.recent > errorRateLimit*mismatchWeight
	if over {
		t.recent = 0
	}
	return over
}

func (t *tally) snapshot() (c disk.Counters, unsaved bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counters, t.unsaved
}

func (t *tally) save() disk.Counters {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsaved = false
	return t.counters
}
