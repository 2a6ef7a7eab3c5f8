// Package policy decides which drives to replace before they fail, and when.
// It keeps no state: the same facts give the same decisions.
package policy

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/rate"
)

// CapPeriod is the time over which Policy.MaxReplacements applies.
const CapPeriod = 7 * 24 * time.Hour

// Policy holds the admin's choices.
type Policy struct {
	Mode Mode
	// HorizonDays is the remaining life at or below which a drive is replaced.
	HorizonDays float64
	// AlarmDays is the number of days in a row that make an alarm persistent.
	AlarmDays int
	// MaxReplacements caps those started in CapPeriod. Zero means 2, or 2% of the drives if that is more.
	MaxReplacements int
	// Windows, if there are any, are when replacements may start.
	Windows []Window
}

// Drive is what is known of one drive in service.
type Drive struct {
	// Array names the group that shares spares, and replaces one drive at a time.
	Array   string
	AgeDays float64
	// Counters are the errors charged to the drive, and Rates the models that may judge them.
	Counters health.Values
	Rates    []rate.Model
	// Failing holds the drive's reasons, if it says that it is failing.
	Failing []string
	// Alarm names the values behind the forest's alarm, if there is one. It has been
	// raised on AlarmDays days in a row. It is acted on only if AlarmTrusted.
	Alarm        string
	AlarmDays    int
	AlarmTrusted bool
	Risk         float64
	// Blocked says why the drive may not be replaced, if so: its identity may be in doubt.
	Blocked string
	// Replacing is set while the drive is being copied to a spare.
	Replacing bool
}

// Array is the state of a group of drives.
type Array struct {
	Spares int
	// Busy is set while it rebuilds or replaces a drive, or lacks one: a real failure comes first.
	Busy bool
}

// Decision is the plan for one drive.
type Decision struct {
	Action Action
	// Reasons say what is wrong, and then why nothing is done yet.
	Reasons []string
	// RemainingDays is the lowest estimate, or nil if no counter gives one.
	RemainingDays *float64
	// Rank orders the drives, the worst being 0.
	Rank int
}

// urgency orders the grounds for a decision.
type urgency int

const (
	sound urgency = iota
	suspect
	unproven // a persistent alarm from a model that may only advise
	wornOut
	alarmed
	failing
)

// Decide returns a decision for each drive. started holds the times at which earlier replacements began.
func (p Policy) Decide(now time.Time, drives []Drive, arrays map[string]Array, started []time.Time) []Decision {
	decisions, urgencies, order := make([]Decision, len(drives)), make([]urgency, len(drives)), make([]int, len(drives))
	for i := range drives {
		decisions[i], urgencies[i] = p.judge(&drives[i])
		order[i] = i
	}
	never := new(math.Inf(1))
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Or(
			cmp.Compare(urgencies[b], urgencies[a]),
			cmp.Compare(*cmp.Or(decisions[a].RemainingDays, never), *cmp.Or(decisions[b].RemainingDays, never)),
			cmp.Compare(drives[b].Risk, drives[a].Risk))
	})
	s := schedule{Policy: p, now: now, arrays: arrays, taken: map[string]bool{}, limit: cmp.Or(p.MaxReplacements, max(2, len(drives)/50))}
	for _, t := range started {
		if now.Sub(t) < CapPeriod {
			s.used++
		}
	}
	for rank, i := range order {
		action, why := s.act(&drives[i], urgencies[i])
		d := &decisions[i]
		if d.Action, d.Rank = action, rank; why != "" {
			d.Reasons = append(d.Reasons, why)
		}
	}
	return decisions
}

func (p Policy) judge(d *Drive) (out Decision, u urgency) {
	note := func(level urgency, format string, args ...any) {
		u, out.Reasons = max(u, level), append(out.Reasons, fmt.Sprintf(format, args...))
	}
	if len(d.Failing) > 0 {
		note(failing, "the drive says that it is failing: %s", strings.Join(d.Failing, "; "))
	}
	switch {
	case d.Alarm == "":
	case d.AlarmDays == 0:
		note(suspect, "an earlier failure alarm: %s", d.Alarm)
	case d.AlarmDays < max(1, p.AlarmDays):
		note(suspect, "failure alarm, on %d of the %d days in a row that it takes to act: %s", d.AlarmDays, p.AlarmDays, d.Alarm)
	case d.AlarmTrusted:
		note(alarmed, "failure alarm on %d days in a row: %s", d.AlarmDays, d.Alarm)
	default:
		note(unproven, "failure alarm on %d days in a row: %s", d.AlarmDays, d.Alarm)
	}
	for _, m := range d.Rates {
		count, _ := d.Counters.Get(m.Counter)
		days, ok := m.Remaining(count, d.AgeDays)
		if !ok {
			continue
		}
		if out.RemainingDays == nil || days < *out.RemainingDays {
			out.RemainingDays = &days
		}
		level, side := suspect, "beyond"
		if days <= p.HorizonDays {
			level, side = wornOut, "within"
		}
		note(level, "%s %.0f at an age of %.0f days leaves %.0f days, %s the horizon of %g",
			m.Counter, count, d.AgeDays, max(0, days), side, p.HorizonDays)
	}
	return out, u
}

// schedule hands out the replacements of one round, worst drive first.
type schedule struct {
	Policy
	now         time.Time
	arrays      map[string]Array
	taken       map[string]bool
	used, limit int
}

func (s *schedule) act(d *Drive, u urgency) (Action, string) {
	array := s.arrays[d.Array]
	switch {
	case d.Replacing:
		return Replacing, ""
	case s.Mode == Off:
		return None, ""
	case u == sound:
		return None, ""
	case u == suspect:
		return Watch, d.Blocked
	case d.Blocked != "":
		return Advised, d.Blocked
	case u == unproven:
		return Advised, "the forest has seen too little of this drive model to act by itself"
	case s.Mode != Auto:
		return Advised, "the mode is advise"
	case array.Spares == 0:
		return NoSpare, "its array has no spare: add one, or replace it with a new disk"
	case array.Busy || s.taken[d.Array]:
		return Wait, "its array is busy with another drive"
	case s.used >= s.limit:
		return Wait, fmt.Sprintf("the cap of %d replacements in 7 days is reached", s.limit)
	case len(s.Windows) > 0 && !slices.ContainsFunc(s.Windows, func(w Window) bool { return w.contains(s.now) }):
		return Wait, "it is outside the maintenance windows"
	}
	s.taken[d.Array] = true
	s.used++
	return Replace, ""
}
