package raid

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

// A link is an open member disk. It times every call and counts every error.
type link struct {
	disk  disk.Disk
	tally atomic.Pointer[tally]

	window atomic.Pointer[window]
	aged   []*window // the watchdog's own
	// hung is closed while a call is past the timeout.
	hung      atomic.Pointer[chan struct{}]
	abandoned atomic.Int32 // writes that nobody waits for, and that may still land
	calls     atomic.Int32
	out       atomic.Bool // it has left the array, and its contents go stale

	readTime, writeTime atomic.Int64 // moving averages
	lastSlow            atomic.Int64 // offset of the last read that was given up on
	doubted             atomic.Bool  // a read suggests that it is gone
	probing             atomic.Bool
	refusals            atomic.Int64 // quiet reads that failed in a way that no crash explains

	written, synced atomic.Uint64
	flushMu         sync.Mutex
	flushError      atomic.Pointer[error] // sticky: what it was given may be lost

	connected atomic.Bool // a member has had it
	nextLabel int         // the copy to overwrite next; under labelMu
}

var (
	errOut     = fmt.Errorf("%w: the member has left the array", disk.ErrLink)
	errTimeout = fmt.Errorf("%w: no answer within the timeout", disk.ErrAborted)
	errSlow    = fmt.Errorf("%w: the member is slow", disk.ErrAborted)
	errLate    = fmt.Errorf("%w: the deadline has passed", disk.ErrAborted)
)

func (a *Array) newLink(d disk.Disk, t *tally) *link {
	l := &link{disk: d}
	l.tally.Store(t)
	l.window.Store(l.newWindow())
	hung := make(chan struct{})
	l.hung.Store(&hung)
	l.written.Store(1) // an earlier process may have left writes unflushed
	a.mu.Lock()
	a.links[l] = struct{}{}
	a.mu.Unlock()
	return l
}

func (l *link) isHung() bool {
	select {
	case <-*l.hung.Load():
		return true
	default:
		return l.abandoned.Load() > 0
	}
}

// enter starts a call, or returns nil if the link is out.
func (l *link) enter() *window {
	l.calls.Add(1)
	if l.out.Load() {
		l.calls.Add(-1)
		return nil
	}
	for {
		w := l.window.Load()
		w.calls.Add(1)
		if l.window.Load() == w {
			return w
		}
		w.calls.Add(-1)
	}
}

func (l *link) leave(w *window) {
	w.calls.Add(-1)
	l.calls.Add(-1)
}

var clockStart = time.Now()

// sample folds the time since start into a moving average. Large transfers say
// little about latency.
func sample(average *atomic.Int64, start time.Duration, n int) {
	if n <= defaultChunk {
		// It at most quadruples, so that a call which merely waited for a CPU counts for little.
		old, took := average.Load(), int64(time.Since(clockStart)-start)
		average.Store((old + min(took, 7*old+int64(20*time.Microsecond))) / 2)
	}
}

// distant is the latency above which calls are worth running side by side.
const distant = int64(300 * time.Microsecond)

// A patience says how long a read may take, and whether its errors count.
type patience uint8

const (
	hasty   patience = iota // give up early, so that the caller can read around it
	patient                 // wait for the timeout
	quiet                   // as patient, but a crash may have torn the range
)

func (l *link) read(p []byte, off int64, how patience, deadline time.Time) error {
	if err := l.flushError.Load(); err != nil {
		return errOut
	}
	w := l.enter()
	if w == nil {
		return errOut
	}
	defer l.leave(w)
	ctx := w.contexts[how]
	if !deadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	start := time.Since(clockStart)
	err := l.disk.Read(ctx, p, off)
	if err == nil || ctx.Err() != nil {
		sample(&l.readTime, start, len(p))
	}
	switch {
	case err == nil:
	case w.contexts[patient].Err() != nil:
		return errTimeout
	case w.contexts[how].Err() != nil:
		l.lastSlow.Store(off)
		l.doubted.Store(true)
		return errSlow
	case ctx.Err() != nil:
		return errLate
	case !isDamage(err):
		l.doubted.Store(true)
		l.tally.Load().add(err)
	case how != quiet:
		l.tally.Load().add(err)
	case !errors.Is(err, disk.ErrCorrupt):
		l.refusals.Add(1)
	}
	return err
}

// isDamage reports whether a read error is about some blocks, not the whole member.
func isDamage(err error) bool {
	return err != nil && !errors.Is(err, disk.ErrLink) && !errors.Is(err, disk.ErrAborted)
}

// readChecked reads metadata until ok accepts it, and reports whether it did.
// Where reads differ from each other it takes their bitwise majority, so that an
// array opens on noisy members with no checksum layer. Damage is no error.
func (l *link) readChecked(p []byte, off int64, how patience, ok func([]byte) bool) (bool, error) {
	err := l.read(p, off, how, time.Time{})
	if err == nil && ok(p) {
		return true, nil
	}
	var reads [5][]byte
	for i := range reads {
		reads[i] = bufpool.Get(len(p))
		defer bufpool.Put(reads[i])
	}
	for try := 0; err == nil && try < 4; try++ {
		for i := 0; err == nil && i < len(reads); i++ {
			if err = l.read(reads[i], off, how, time.Time{}); err == nil && bytes.Equal(reads[i], p) {
				return false, nil
			}
		}
		if err == nil && bitMajority(p, reads[:], 3) && ok(p) {
			return true, nil
		}
	}
	if isDamage(err) {
		p[0] = 0xff // whatever is there, it is not blank
		return false, nil
	}
	return false, err
}

// readFramed reads a structure that states its own length, up to limit.
func (l *link) readFramed(off int64, limit int, length func([]byte) int, ok func([]byte) bool) (first []byte, err error) {
	first = make([]byte, block)
	found, err := l.readChecked(first, off, quiet, ok)
	if n := length(first); !found && err == nil && n > block && n <= limit {
		_, err = l.readChecked(make([]byte, n), off, quiet, ok)
	}
	return first, err
}

// change makes one write or zeroing. Callers go through a group, which can stop
// waiting for it.
func (l *link) change(s *segment) error {
	w := l.enter()
	if w == nil {
		return errOut
	}
	defer l.leave(w)
	ctx := w.contexts[patient]
	var err error
	if s.data == nil {
		err = l.disk.Zero(ctx, s.off, s.zeros, s.flags)
	} else {
		start := time.Since(clockStart)
		err = l.disk.Write(ctx, s.data, s.off)
		sample(&l.writeTime, start, len(s.data))
	}
	l.written.Add(1)
	return l.counted(ctx, err)
}

func (l *link) counted(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return errTimeout // the watchdog has counted it
	}
	l.tally.Load().add(err)
	return err
}

func (l *link) dirty() bool { return l.synced.Load() < l.written.Load() || l.flushError.Load() != nil }

// flush syncs what has been written. Flushes take turns, so that none can succeed
// after one has failed.
func (l *link) flush() error {
	want := l.written.Load()
	l.flushMu.Lock()
	defer l.flushMu.Unlock()
	if err := l.flushError.Load(); err != nil {
		return *err
	}
	if l.synced.Load() >= want {
		return nil
	}
	w := l.enter()
	if w == nil {
		return errOut
	}
	defer l.leave(w)
	want = l.written.Load()
	ctx := w.contexts[patient]
	if err := l.counted(ctx, l.disk.Flush(ctx)); err != nil {
		sticky := fmt.Errorf("flush failed: %w", err)
		l.flushError.Store(&sticky)
		return sticky
	}
	l.synced.Store(want)
	return nil
}

// do makes some other call under the timeout.
func (l *link) do(f func(context.Context) error) error {
	w := l.enter()
	if w == nil {
		return errOut
	}
	defer l.leave(w)
	return l.counted(w.contexts[patient], f(w.contexts[patient]))
}
