package raid

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

// A window is the calls on a link that began between two ticks of the watchdog.
// They share their contexts, so that timing a call allocates nothing.
type window struct {
	contexts      [3]context.Context // by patience
	hurry, expire context.CancelFunc
	calls         atomic.Int32
	age           time.Duration
}

func (l *link) newWindow() *window {
	w := &window{}
	w.contexts[quiet], w.expire = context.WithCancel(context.Background())
	w.contexts[patient] = disk.WithObserver(w.contexts[quiet], func(err error) { l.tally.Load().add(err) })
	w.contexts[hasty], w.hurry = context.WithCancel(w.contexts[patient])
	return w
}

// startWatchdog times the links until the function that it returns is called.
func (a *Array) startWatchdog() (stop func()) {
	tick := min(max(a.options.Timeout/16, time.Millisecond), 100*time.Millisecond)
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		var links []*link
		for {
			select {
			case <-quit:
				return
			case <-ticker.C:
			}
			a.mu.Lock()
			links = slices.AppendSeq(links[:0], maps.Keys(a.links))
			a.mu.Unlock()
			for _, l := range links {
				if l.age(tick, a.options.Timeout) {
					a.wake.supervisor.send()
				}
			}
			if v := a.view.Load(); v != nil {
				v.rankSpeeds()
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}

// age advances the link's clock, and reports whether a call has just timed out.
// Counting ticks means that a paused process blames no member when it resumes.
func (l *link) age(tick, timeout time.Duration) (timedOut bool) {
	overdue := false
	l.aged = slices.DeleteFunc(l.aged, func(w *window) bool {
		if w.calls.Load() == 0 {
			return true
		}
		w.age += tick
		if w.age >= min(timeout/4, time.Second) {
			w.hurry()
		}
		if w.age >= timeout {
			overdue = true
			w.expire()
		}
		return false
	})
	if w := l.window.Load(); w.calls.Load() > 0 {
		l.window.Store(l.newWindow())
		l.aged = append(l.aged, w)
	}

	hung := *l.hung.Load()
	select {
	case <-hung:
		if !overdue {
			fresh := make(chan struct{})
			l.hung.Store(&fresh)
		}
	default:
		if overdue {
			l.tally.Load().add(errTimeout)
			close(hung)
			return true
		}
	}
	return false
}
