package orf

import (
	"context"
	"maps"
	"slices"

	"github.com/vlsd-storage/vlsd/health"
)

// frozenAfter is the number of months from which the frozen model learns.
const frozenAfter = 3

// Month compares two models on the test drives in one month, by each day's own
// risk. Each has its threshold set to give Config.FalseAlarms in that month.
type Month struct {
	Month   string `json:"month"`
	Failed  int    `json:"failed_drives"`
	Healthy int    `json:"healthy_drives"`
	// Online and Frozen are the shares of failed drives detected.
	Online float64 `json:"online"`
	Frozen float64 `json:"frozen"`
	// OnlineAlarm and FrozenAlarm are the results at the models' own thresholds.
	OnlineAlarm Result `json:"online_alarm"`
	FrozenAlarm Result `json:"frozen_alarm"`
}

// monthTrial follows one test drive under both models.
type monthTrial struct {
	drives [2]Drive
	// waiting holds the latest risks, each as a multiple of its model's threshold.
	waiting [][2]point
	// peaks are the highest among the days known to be healthy, by month.
	peaks map[int][2]float32
}

// race is the state of a month-by-month evaluation. Models index as online, frozen.
type race struct {
	cfg    Config
	models [2]*Model
	train  fleet
	test   map[string]*monthTrial
	failed map[int][][2]float32
	today  health.Day
	start  health.Day
	month  int
}

func monthOf(d health.Day) int {
	year, month, _ := d.Time().Date()
	return year*12 + int(month) - 1
}

func monthly(ctx context.Context, src Source, family string, cfg Config, isTest func(string) bool) ([]Month, error) {
	familyOf, attrs := families(src, cfg)
	cfg.Attrs = attrs[family]
	online, err := newModel(family, cfg)
	if err != nil {
		return nil, err
	}
	r := &race{cfg: cfg, models: [2]*Model{online}, train: fleet{}, test: map[string]*monthTrial{}, failed: map[int][][2]float32{}}
	err = replay(ctx, src, func(s *health.Sample) error {
		if familyOf[s.Model] != family {
			return nil
		}
		if err := r.turn(s.Day); err != nil {
			return err
		}
		if isTest(s.Serial) {
			r.score(s)
		} else {
			online.Learn(r.train.drive(s.Serial), s)
		}
		return nil
	})
	return r.months(), err
}

// turn starts a new day, if it is one.
func (r *race) turn(day health.Day) (err error) {
	if day == r.today {
		return nil
	}
	if r.today == 0 {
		r.start = day
	}
	r.today, r.month = day, monthOf(day)
	r.models[0].Calibrate(maps.Values(r.train))
	if r.models[1] == nil && !day.Time().Before(r.start.Time().AddDate(0, frozenAfter, 0)) {
		r.models[1], err = r.models[0].CopyFor(r.models[0].name)
	}
	return err
}

func (r *race) score(s *health.Sample) {
	t := r.test[s.Serial]
	if t == nil {
		t = &monthTrial{peaks: map[int][2]float32{}}
		r.test[s.Serial] = t
	}
	if r.models[1] == nil {
		for i := range t.drives { // only their trends matter yet
			if days := t.drives[i].begin(s); days > 0 {
				r.models[0].schema.advance(&t.drives[i].history, s.Values, days, r.models[0].scratch)
			}
		}
		return
	}
	var now [2]point
	for i, m := range r.models {
		now[i] = point{s.Day, m.Score(&t.drives[i], s).Risk / max(m.alarm.threshold, 1e-9)}
	}
	for len(t.waiting) > 0 && int(s.Day-t.waiting[0][0].day) >= r.cfg.Days {
		month := monthOf(t.waiting[0][0].day)
		t.peaks[month], t.waiting = higher(t.peaks[month], t.waiting[0]), t.waiting[1:]
	}
	if t.waiting = append(t.waiting, now); s.Failed {
		var top [2]float32
		for _, w := range t.waiting {
			top = higher(top, w)
		}
		r.failed[r.month] = append(r.failed[r.month], top)
		delete(r.test, s.Serial)
	}
}

func higher(top [2]float32, p [2]point) [2]float32 {
	return [2]float32{max(top[0], p[0].value), max(top[1], p[1].value)}
}

func (r *race) months() []Month {
	healthy := map[int][][2]float32{}
	for _, t := range r.test {
		for month, top := range t.peaks {
			healthy[month] = append(healthy[month], top)
		}
	}
	var all []Month
	for _, n := range slices.Sorted(maps.Keys(healthy)) {
		m := Month{
			Month:  r.start.Time().AddDate(0, n-monthOf(r.start), 1-r.start.Time().Day()).Format("2006-01"),
			Failed: len(r.failed[n]), Healthy: len(healthy[n]),
		}
		measure := func(model int) (float64, Result) {
			good, bad := column(healthy[n], model), column(r.failed[n], model)
			return shareAbove(bad, limit(good, r.cfg.FalseAlarms)), Result{Detection: shareAbove(bad, 1), FalseAlarms: shareAbove(good, 1)}
		}
		m.Online, m.OnlineAlarm = measure(0)
		m.Frozen, m.FrozenAlarm = measure(1)
		all = append(all, m)
	}
	return all
}

func column(rows [][2]float32, i int) []float32 {
	values := make([]float32, len(rows))
	for j, row := range rows {
		values[j] = row[i]
	}
	return values
}
