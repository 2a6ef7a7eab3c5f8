package healthsvc

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// Report describes every member, worst first, and then those out of service.
func (s *Service) Report(ctx context.Context) (healthapi.Report, error) {
	members, err := s.members(ctx)
	if err != nil {
		return healthapi.Report{}, err
	}
	settings := s.settings()
	report := healthapi.Report{Mode: settings.Mode, HorizonDays: settings.Horizon.Days(), Members: []healthapi.MemberReport{}}
	err = s.read(ctx, func(st *state, now time.Time) {
		plans := st.plans(settings, members, now)
		for _, m := range members {
			if !inService(m) {
				plans = append(plans, plan{m, st.peek(m, now), policy.Decision{Action: policy.None}})
			}
		}
		for _, p := range plans {
			report.Members = append(report.Members, st.report(p, now))
		}
		report.Survival = st.fleetFit(now).survival
	})
	return report, err
}

func (s *state) report(p plan, now time.Time) healthapi.MemberReport {
	m, r := p.member, p.record
	out := healthapi.MemberReport{
		Volume: m.Volume, Name: m.Name, Node: m.Node, State: m.State, Serial: cmp.Or(m.Serial, r.Serial), Model: r.Model,
		AgeDays: r.hours(now) / 24, Counters: m.Counters, SMART: string(r.status(now)), SMARTTime: r.Taken,
		RemainingDays: p.RemainingDays, Action: p.Action, Reasons: append([]string{}, p.Reasons...),
	}
	if prediction := s.prediction(r, now); prediction != nil {
		out.Risk, out.Threshold, out.Alarm = new(prediction.Score), new(prediction.Threshold), prediction.Alarm != ""
	}
	if (r.Status == smart.Passed || r.Status == smart.Unknown) && len(r.Reasons) > 0 && inService(m) {
		out.Reasons = append(out.Reasons, "SMART: "+strings.Join(r.Reasons, "; "))
	}
	if s.tooNew(drivePrefix + m.ID) {
		out.Reasons = append(out.Reasons, recordTooNew)
	}
	return out
}
