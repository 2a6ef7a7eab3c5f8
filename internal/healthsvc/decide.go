package healthsvc

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// retryAfter spaces out the tries of a replacement that would not start.
const retryAfter = 5 * time.Minute

// plan is the decision on one member.
type plan struct {
	member healthapi.Member
	record *record
	policy.Decision
}

func arrayKey(m healthapi.Member) string { return m.Volume + "\x00" + m.Array }

// plans decides on each member in service, and returns them worst first.
func (s *state) plans(settings healthapi.Settings, members []healthapi.Member, now time.Time) []plan {
	roster, rates, hold := newRoster(members, s, now), s.fleetFit(now).rates, s.hold(now)
	arrays, copying := map[string]policy.Array{}, map[string]bool{}
	for _, m := range members {
		a := arrays[arrayKey(m)]
		if m.State == stateSpare && s.peek(m, now).Status != smart.Failing {
			a.Spares++
		}
		a.Busy = a.Busy || m.Degraded || m.State == stateRebuilding
		arrays[arrayKey(m)] = a
		if m.State == stateRebuilding && m.Replaces != "" {
			copying[arrayKey(m)+"\x00"+m.Replaces] = true
		}
	}
	var plans []plan
	var drives []policy.Drive
	for _, m := range members {
		if !inService(m) {
			continue
		}
		r := s.peek(m, now)
		d := policy.Drive{
			Array: arrayKey(m), AgeDays: r.hours(now) / 24, Counters: healthapi.CounterValues(r.charges(m.Counters)), Rates: rates,
			Blocked: cmp.Or(roster.doubt(m, r), hold), Replacing: copying[arrayKey(m)+"\x00"+m.Name],
		}
		if m.State != stateActive {
			d.Blocked = cmp.Or(d.Blocked, "it is not an active member, so it is not replaced by itself")
		}
		if r.Status == smart.Failing {
			d.Failing = r.Reasons
		}
		if p := s.prediction(r, now); p != nil {
			d.Alarm, d.AlarmDays, d.AlarmTrusted, d.Risk = p.Alarm, p.Streak, p.Trusted, p.Score
		}
		plans, drives = append(plans, plan{member: m, record: r}), append(drives, d)
	}
	rules := policy.Policy{
		Mode: settings.Mode, HorizonDays: settings.Horizon.Days(), AlarmDays: settings.AlarmDays,
		MaxReplacements: settings.MaxReplacements, Windows: settings.Windows,
	}
	for i, d := range rules.Decide(now, drives, arrays, s.started.Times) {
		plans[i].Decision = d
	}
	slices.SortFunc(plans, func(a, b plan) int { return cmp.Compare(a.Rank, b.Rank) })
	return plans
}

// doubt says why the member's identity is uncertain, if it is.
func (ro roster) doubt(m healthapi.Member, r *record) string {
	serial := cmp.Or(m.Serial, r.Serial)
	if r.Mismatch != "" && m.Serial != "" && serialKey(r.Mismatch) != serialKey(m.Serial) {
		return fmt.Sprintf("its identity is in doubt: the YAML says serial %q, and the device %q", serial, r.Mismatch)
	}
	for _, other := range ro.bySerial[serialKey(serial)] {
		if other.ID != m.ID {
			return fmt.Sprintf("its identity is in doubt: %s of %s also has serial %q", other.Name, other.Volume, serial)
		}
	}
	return ""
}

// act starts the replacements that are due, and announces each decision that has changed.
func (s *Service) act(ctx context.Context, members []healthapi.Member, now time.Time) error {
	for _, p := range s.state.plans(s.settings(), members, now) {
		if s.state.tooNew(drivePrefix + p.member.ID) {
			continue
		}
		before := cmp.Or(p.record.Action, policy.None)
		switch p.Action {
		case policy.Replace:
			if err := s.replace(ctx, p, now); err != nil {
				return err
			}
		case before, policy.Replacing: // the array announces a copy's progress
		case policy.None:
			s.announce(p, "health_cleared", "no sign of trouble now")
		default:
			s.announce(p, "health_"+string(p.Action), strings.Join(p.Reasons, "; "))
		}
	}
	return nil
}

func (s *Service) announce(p plan, kind, message string) {
	s.state.edit(p.member.ID).Action = p.Action
	s.host.Emit(healthapi.Event{Kind: kind, Volume: p.member.Volume, Member: p.member.Name, Message: message})
}

func (s *Service) replace(ctx context.Context, p plan, now time.Time) error {
	last, tried := s.retry[p.member.ID]
	if now.Before(last) {
		return nil
	}
	// It counts against the cap before it starts, so that no crash can get around the cap.
	recent := slices.DeleteFunc(s.state.started.Times, func(t time.Time) bool { return now.Sub(t) >= policy.CapPeriod })
	s.state.started.Times = append(recent, now.UTC())
	if err := s.save(ctx, now); err != nil {
		return err
	}
	if err := s.host.Replace(ctx, p.member); err != nil {
		s.state.started.Times, s.retry[p.member.ID] = s.state.started.Times[:len(recent)], now.Add(retryAfter)
		if !tried {
			s.announce(p, "health_error", fmt.Sprintf("could not start a replacement, and will try again: %v; %s", err, strings.Join(p.Reasons, "; ")))
		}
		return nil
	}
	delete(s.retry, p.member.ID)
	s.announce(p, "health_replace", "copying it to a spare: "+strings.Join(p.Reasons, "; "))
	return nil
}
