package healthsvc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/lifetime"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/health/rate"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const (
	// refitEvery is how long a fit serves while no drive joins or fails.
	refitEvery  = 10 * time.Minute
	curvePoints = 100
)

// fleetFit is what the fleet's own lifetimes say.
type fleetFit struct {
	at       time.Time
	census   [3]int // drives, failures, and drives whose real age is known
	rates    []rate.Model
	survival healthapi.Survival
}

func (s *state) fleetFit(now time.Time) *fleetFit {
	census := [3]int{len(s.drives)}
	for _, r := range s.drives {
		if r.End == endFailed {
			census[1]++
		}
		if r.Dated {
			census[2]++
		}
	}
	if s.fit.census == census && now.Sub(s.fit.at).Abs() < refitEvery {
		return &s.fit
	}
	var drives []health.Lifetime
	for _, l := range s.lifetimes(now) {
		// At least a second, so that a drive that has just joined counts.
		exit := max(l.Hours, l.EntryHours+1.0/3600)
		drives = append(drives, health.Lifetime{Entry: l.EntryHours / 24, Exit: exit / 24, Failed: l.Failed, Values: healthapi.CounterValues(l.Counters)})
	}
	data := lifetime.Prepare(drives)
	s.fit = fleetFit{at: now, census: census, rates: rates(drives, data), survival: survival(data)}
	return &s.fit
}

// rates returns the paper's model for medium errors unless the fleet gives a
// significant one, and the fleet's for each other counter where it does.
func rates(drives []health.Lifetime, data *lifetime.Data) []rate.Model {
	medium, _ := rate.Paper(health.MediumErrors)
	models := []rate.Model{medium}
	weibull, err := data.Fit(lifetime.Weibull)
	if err != nil {
		return models
	}
	for counter := health.AbortedCommands; counter <= health.SMARTWarnings; counter++ {
		switch fit, err := rate.FitFleet(drives, counter, weibull.Shape, 1); {
		case err != nil || !fit.Significant:
		case counter == health.MediumErrors:
			models[0] = fit.Model
		default:
			models = append(models, fit.Model)
		}
	}
	return models
}

func survival(data *lifetime.Data) healthapi.Survival {
	out := healthapi.Survival{
		Drives: data.Drives, Failures: data.Failures,
		Observed: []healthapi.Point{{Survival: 1}}, Fitted: []healthapi.Point{},
	}
	from, to := data.Span()
	steps, level := data.KaplanMeier(from), 1.0
	for group := range slices.Chunk(steps, len(steps)/curvePoints+1) {
		step := group[len(group)-1]
		out.Observed = append(out.Observed, healthapi.Point{AgeDays: step.Age, Survival: level}, healthapi.Point{AgeDays: step.Age, Survival: step.Survival})
		level = step.Survival
	}
	out.Observed = append(out.Observed, healthapi.Point{AgeDays: to, Survival: level})
	fit, err := data.Best()
	if err != nil {
		out.Note = err.Error()
		return out
	}
	out.Note = fmt.Sprintf("%s fit: shape %.3g, scale %.0f days", fit.Family, fit.Shape, fit.Scale)
	for i := range curvePoints + 1 {
		age := from + (to-from)*float64(i)/curvePoints
		out.Fitted = append(out.Fitted, healthapi.Point{AgeDays: age, Survival: 1 - fit.Expected([]float64{from}, age-from)})
	}
	return out
}

func (s *state) lifetimes(now time.Time) []healthapi.Lifetime {
	all := []healthapi.Lifetime{}
	for _, id := range slices.Sorted(maps.Keys(s.drives)) {
		r := s.drives[id]
		l := healthapi.Lifetime{
			Serial: r.Serial, Model: orf.Family(r.Model), EntryHours: r.EntryHours, Hours: r.hours(now),
			Failed: r.End == endFailed, Removed: r.End == endRemoved, Counters: r.Charged,
		}
		if l.Serial == "" {
			l.Serial = id
		}
		all = append(all, l)
	}
	return all
}

// Fleet returns every drive that the fleet has or had, with the errors charged to it.
func (s *Service) Fleet(ctx context.Context) (fleet healthapi.Fleet, err error) {
	err = s.read(ctx, func(st *state, now time.Time) {
		fleet = healthapi.Fleet{Drives: st.lifetimes(now), TooNew: st.countTooNew(drivePrefix)}
	})
	return fleet, err
}
