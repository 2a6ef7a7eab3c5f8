package journal

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
)

// severities gives the kinds that are more than news.
var severities = map[string]api.Severity{
	"array_failed":      api.Critical,
	"data_lost":         api.Critical,
	"no_space":          api.Critical,
	"quorum_lost":       api.Critical,
	"volume_failed":     api.Critical,
	"block_repaired":    api.Warning,
	"health_advise":     api.Warning,
	"health_error":      api.Warning,
	"health_no_spare":   api.Warning,
	"health_replace":    api.Warning,
	"health_wait":       api.Warning,
	"member_failed":     api.Warning,
	"member_missing":    api.Warning,
	"no_spare":          api.Warning,
	"node_down":         api.Warning,
	"replace_cancelled": api.Warning,
	"smart_warning":     api.Warning,
}

var logLevels = map[api.Severity]slog.Level{api.Warning: slog.LevelWarn, api.Critical: slog.LevelError}

// perBlock holds the kinds that one bad disk can raise by the million. They
// are thinned, so that they don't push the rest of the history out.
var perBlock = map[string]bool{"block_repaired": true, "data_lost": true, "no_space": true}

const (
	floodWindow = time.Minute
	floodBurst  = 10
)

type floodKey struct{ kind, volume, member string }

type flood struct {
	since time.Time
	count int
	last  api.Event
}

// floods counts the per-block events of each member over a window.
type floods map[floodKey]*flood

// admit reports whether e is to be kept, and otherwise counts it.
func (fs floods) admit(e api.Event, now time.Time) bool {
	if !perBlock[e.Kind] {
		return true
	}
	key := floodKey{e.Kind, e.Volume, e.Member}
	f := fs[key]
	if f == nil {
		f = &flood{since: now}
		fs[key] = f
	}
	f.count++
	f.last = e
	return f.count <= floodBurst
}

// expire ends the windows that began by cutoff, and sums up what they held back.
func (fs floods) expire(cutoff time.Time) []api.Event {
	var sums []api.Event
	for key, f := range fs {
		if f.since.After(cutoff) {
			continue
		}
		delete(fs, key)
		if f.count > floodBurst {
			f.last.Message = fmt.Sprintf("%d more like this, the last: %s", f.count-floodBurst, f.last.Message)
			sums = append(sums, f.last)
		}
	}
	return sums
}
