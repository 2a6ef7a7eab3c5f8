package healthsvc

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const (
	// outageWindow is how long link errors wait to see whether the node's other drives have them too.
	outageWindow = time.Minute
	// failureSettles is how long a member must stay failed to count as a failed drive.
	failureSettles = 10 * time.Minute
	// goneAfter is how long a drive must be out of sight to count as removed.
	goneAfter = 30 * day
)

// The members' states that matter here.
const (
	stateActive     = "active"
	stateSpare      = "spare"
	stateRebuilding = "rebuilding"
	stateFailed     = "failed"
	stateRetired    = "retired"
)

func inService(m healthapi.Member) bool {
	return m.State == stateActive || m.State == stateSpare || m.State == stateRebuilding
}

// observe takes the members' counters and states into their histories.
func (s *Service) observe(ctx context.Context, members []healthapi.Member, now time.Time) {
	members = slices.DeleteFunc(slices.Clone(members), func(m healthapi.Member) bool { return s.state.tooNew(drivePrefix + m.ID) })
	s.charge(members, now)
	for _, m := range members {
		if err := s.follow(m, now); err != nil {
			s.log.Warn("learning from a drive", "volume", m.Volume, "member", m.Name, "error", err)
		}
		s.countWarning(ctx, m)
	}
	for id, r := range s.state.drives {
		if r.End == "" && now.Sub(r.Seen) > goneAfter {
			s.state.edit(id).end(endRemoved, r.Seen)
		}
	}
}

// outageCounters are those that a dead link, controller or node raises on sound drives.
func outageCounters(c *disk.Counters) [3]*uint64 {
	return [3]*uint64{&c.LinkFailures, &c.AbortedCommands, &c.HardwareErrors}
}

func linkErrorsRose(before, after disk.Counters) bool {
	for i, n := range outageCounters(&after) {
		if *n > *outageCounters(&before)[i] {
			return true
		}
	}
	return false
}

// charge decides which new errors are the drives' own.
func (s *Service) charge(members []healthapi.Member, now time.Time) {
	present, troubled := map[string]int{}, map[string]int{}
	for _, m := range members {
		r := s.state.drives[m.ID]
		if r.End != "" {
			continue
		}
		if c := r.charges(m.Counters); c != r.Charged {
			s.state.edit(m.ID)
			r.Charged, r.ChargedAt = c, now.UTC()
		}
		if present[m.Node]++; linkErrorsRose(r.Counted, m.Counters) {
			troubled[m.Node]++
			if r.rising.IsZero() {
				r.rising = now
			}
		}
	}
	// Once one drive's wait is over, an outage excuses all that shared it.
	outage := map[string]bool{}
	due := func(r *record) bool { return !r.rising.IsZero() && now.Sub(r.rising) >= outageWindow }
	for _, m := range members {
		if n := troubled[m.Node]; n >= 2 && (2*n >= present[m.Node] || n >= 4) && due(s.state.drives[m.ID]) {
			outage[m.Node] = true
		}
	}
	for _, m := range members {
		if r := s.state.drives[m.ID]; due(r) || outage[m.Node] && !r.rising.IsZero() {
			s.state.edit(m.ID).settle(m, outage[m.Node], now)
		}
	}
}

func (r *record) settle(m healthapi.Member, outage bool, now time.Time) {
	before := r.Charged
	for i, n := range outageCounters(&m.Counters) {
		charged, counted := outageCounters(&r.Charged)[i], *outageCounters(&r.Counted)[i]
		// Across a network a drive's timeouts can't be told from the link's.
		if excused := outage || m.Remote && charged != &r.Charged.HardwareErrors; !excused && *n > counted {
			*charged += *n - counted
		}
	}
	if r.Counted, r.rising = m.Counters, (time.Time{}); r.Charged != before {
		r.ChargedAt = now.UTC()
	}
}

// follow moves one drive's history on.
func (s *Service) follow(m healthapi.Member, now time.Time) error {
	r := s.state.drives[m.ID]
	switch {
	case inService(m):
		return s.serve(m, now)
	case r.End != "":
	case m.State == stateRetired:
		s.state.edit(m.ID).end(endRemoved, now)
	case m.State != stateFailed:
	case r.Down.IsZero():
		s.state.edit(m.ID).Down = now.UTC()
	case now.Sub(r.Down) >= failureSettles:
		// Without an error of its own, it was an admin or an outage that failed it.
		if s.state.edit(m.ID); r.Down.Sub(r.ChargedAt) > day && r.warning() < 2 {
			r.end(endRemoved, r.Down)
			return nil
		}
		// The errors that killed it belong in its last sample.
		err := s.feedCounters(m.ID, r, r.Down)
		if err == nil {
			err = s.learner.fail(m.ID, r)
		}
		r.end(endFailed, r.Down)
		return err
	}
	return nil
}

func (s *Service) serve(m healthapi.Member, now time.Time) error {
	r := s.state.drives[m.ID]
	if r.End != "" || !r.Down.IsZero() || now.Sub(r.Seen) >= day {
		s.state.edit(m.ID)
		r.End, r.Down, r.Seen = "", time.Time{}, now.UTC()
	}
	return s.feedCounters(m.ID, r, now)
}

// feedCounters puts the drive's counters into its present sample.
func (s *Service) feedCounters(id string, r *record, now time.Time) error {
	next := sample{Day: health.DayOf(now), Values: map[string]float64{}}
	if r.Today != nil {
		maps.Copy(next.Values, r.Today.Values)
		if next.SMART = r.Today.SMART; next.SMART || next.Day < r.Today.Day {
			next.Day = r.Today.Day
		}
	}
	addCounters(next.Values, r.Charged)
	if r.Today != nil && next.Day == r.Today.Day && maps.Equal(next.Values, r.Today.Values) {
		return nil
	}
	return s.learner.feed(id, s.state.edit(id), next)
}

func addCounters(values map[string]float64, c disk.Counters) {
	for _, v := range healthapi.CounterValues(c) {
		values[v.Attr.String()] = v.Value
	}
}

// countWarning counts a SMART warning once, however often the drive repeats it.
func (s *Service) countWarning(ctx context.Context, m healthapi.Member) {
	r := s.state.drives[m.ID]
	if r.warning() <= r.Warned || !inService(m) {
		return
	}
	if err := s.host.CountSMARTWarning(ctx, m); err != nil {
		s.log.Warn("counting a SMART warning", "volume", m.Volume, "member", m.Name, "error", err)
		return
	}
	s.state.edit(m.ID).Warned = r.warning()
	s.host.Emit(healthapi.Event{Kind: "smart_warning", Volume: m.Volume, Member: m.Name, Message: strings.Join(r.Reasons, "; ")})
}
