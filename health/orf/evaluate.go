package orf

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/vlsd-storage/vlsd/health"
)

// Result is how one way of raising alarms did, counted by drive.
type Result struct {
	// Detection is the share of failed drives with an alarm in their last Config.Days days.
	Detection float64 `json:"detection"`
	// FalseAlarms is the share of healthy drives with any alarm before their last days.
	FalseAlarms float64 `json:"false_alarms"`
	// LeadDays holds the quartiles of the time from a detected drive's first alarm to its failure.
	LeadDays []int `json:"lead_days,omitempty"`
}

// Evaluation is how a model did on drives that it never saw.
type Evaluation struct {
	DriveModel string `json:"model"`
	Failed     int    `json:"failed_drives"`
	Healthy    int    `json:"healthy_drives"`
	// Score, Risk and Counters each have their threshold set on these drives, to give
	// Config.FalseAlarms. Counters is the largest of raw SMART 5, 187, 197 and 198.
	Score    Result `json:"score"`
	Risk     Result `json:"unlatched"`
	Counters Result `json:"counter_rule"`
	// Alarm is the model's own alarm. Persistent is a streak of EvalOptions.Streak, which is
	// acted on at once, and so detects a failure however long before it comes.
	Alarm      Result  `json:"own_alarm"`
	Persistent Result  `json:"persistent_alarm"`
	Months     []Month `json:"months,omitempty"`
}

// EvalOptions says how to evaluate.
type EvalOptions struct {
	// TestShare of the drives are held out, chosen by serial number and Config.Seed.
	TestShare float64
	// Set, if given, is tested on all the drives, and nothing is trained.
	Set Set
	// Streak is the number of days in a row that make an alarm persistent.
	Streak int
	// Monthly also follows a model that learns as the days pass, beside one frozen after three months.
	Monthly bool
}

// subset is the part of a source whose drives keep accepts.
type subset struct {
	Source
	keep func(serial string) bool
}

func (s subset) Replay(fn func(*health.Sample) error) error {
	return s.Source.Replay(func(sample *health.Sample) error {
		if !s.keep(sample.Serial) {
			return nil
		}
		return fn(sample)
	})
}

func heldOut(seed int64, share float64) func(serial string) bool {
	held := map[string]bool{}
	return func(serial string) bool {
		is, ok := held[serial]
		if !ok {
			sum := sha256.Sum256(fmt.Appendf(nil, "%d/%s", seed, serial))
			is = float64(binary.LittleEndian.Uint32(sum[:])) < share*(1<<32)
			held[serial] = is
		}
		return is
	}
}

// Evaluate splits the drives, trains on one part and tests on the other. Each
// test drive is scored in date order, from its own past alone. It returns ctx's
// error if ctx ends first.
func Evaluate(ctx context.Context, src Source, cfg Config, o EvalOptions) ([]Evaluation, error) {
	set, test := o.Set, src
	isTest := heldOut(cfg.Seed, o.TestShare)
	if set == nil {
		if !(o.TestShare > 0 && o.TestShare < 1) {
			return nil, fmt.Errorf("the share of test drives is %g, and must be between 0 and 1", o.TestShare)
		}
		var err error
		if set, _, err = Train(ctx, subset{src, func(serial string) bool { return !isTest(serial) }}, cfg); err != nil {
			return nil, err
		}
		test = subset{src, isTest}
	}
	trials, err := try(ctx, test, set, cfg, o)
	if err != nil {
		return nil, err
	}
	var all []Evaluation
	for _, family := range slices.Sorted(maps.Keys(trials)) {
		if _, exact := set.For(family); !exact && o.Set == nil {
			continue
		}
		e := judge(slices.Collect(maps.Values(trials[family])), cfg)
		e.DriveModel = family
		if o.Monthly && o.Set == nil {
			if e.Months, err = monthly(ctx, src, family, cfg, isTest); err != nil {
				return nil, err
			}
		}
		all = append(all, e)
	}
	if len(all) == 0 {
		return nil, errors.New("there are no drives to test on")
	}
	return all, nil
}

// The signals that a trial records.
const (
	byScore = iota
	byRisk
	byCounters
	byAlarm
	byStreak
	signals
)

type point struct {
	day   health.Day
	value float32
}

// trace keeps what is needed to judge one signal of one drive at any threshold.
type trace struct {
	records []point // each value that was higher than all before it
	recent  []point // the last days
}

func (t *trace) add(day health.Day, value float32, days int) {
	if n := len(t.records); n == 0 || value > t.records[n-1].value {
		t.records = append(t.records, point{day, value})
	}
	t.recent = append(slices.DeleteFunc(t.recent, func(p point) bool { return int(day-p.day) >= days }), point{day, value})
}

// highest returns the highest value on or before a day, or -1 if there is none.
func highest(points []point, until health.Day) float32 {
	top := float32(-1)
	for _, p := range points {
		if p.day <= until {
			top = max(top, p.value)
		}
	}
	return top
}

type trial struct {
	traces [signals]trace
	last   health.Day
	failed bool
}

func try(ctx context.Context, test Source, set Set, cfg Config, o EvalOptions) (map[string]map[string]*trial, error) {
	familyOf, _ := families(test, cfg)
	trials := map[string]map[string]*trial{}
	scorer := NewScorer(set)
	err := replay(ctx, test, func(s *health.Sample) error {
		family := familyOf[s.Model]
		if trials[family] == nil {
			trials[family] = map[string]*trial{}
		}
		t := trials[family][s.Serial]
		if t == nil {
			t = new(trial)
			trials[family][s.Serial] = t
		}
		p := scorer.Score(s)
		values := [signals]float32{byScore: p.Score, byRisk: p.Risk, byStreak: float32(p.Streak)}
		for _, a := range []health.Attr{5, 187, 197, 198} {
			v, _ := s.Values.Get(a)
			values[byCounters] = max(values[byCounters], float32(v))
		}
		if p.Alarm {
			values[byAlarm] = 1
		}
		values[byStreak] = max(0, values[byStreak]-float32(max(o.Streak, 1)-1), highest(t.traces[byStreak].records, s.Day))
		for i, v := range values {
			t.traces[i].add(s.Day, v, cfg.Days)
		}
		t.last, t.failed = s.Day, s.Failed
		return nil
	})
	return trials, err
}

// limit returns the lowest threshold that at most the given share of values exceed. It sorts them.
func limit(values []float32, share float64) float32 {
	if len(values) == 0 {
		return math.MaxFloat32
	}
	slices.SortFunc(values, func(a, b float32) int { return cmp.Compare(b, a) })
	return values[int(share*float64(len(values)))]
}

func shareAbove(values []float32, threshold float32) float64 {
	n := 0
	for _, v := range values {
		if v > threshold {
			n++
		}
	}
	return float64(n) / float64(max(1, len(values)))
}

func judge(trials []*trial, cfg Config) (e Evaluation) {
	for signal, r := range [signals]*Result{&e.Score, &e.Risk, &e.Counters, &e.Alarm, &e.Persistent} {
		var healthy, failed []float32
		for _, t := range trials {
			if tr := t.traces[signal]; t.failed {
				failed = append(failed, highest(tr.recent, t.last))
			} else if v := highest(tr.records, t.last-health.Day(cfg.Days)); v >= 0 {
				healthy = append(healthy, v)
			}
		}
		threshold := float32(0)
		if signal < byAlarm {
			threshold = limit(healthy, cfg.FalseAlarms)
		}
		e.Failed, e.Healthy = len(failed), len(healthy)
		*r = Result{shareAbove(failed, threshold), shareAbove(healthy, threshold), leadDays(trials, signal, threshold)}
	}
	return e
}

func leadDays(trials []*trial, signal int, threshold float32) []int {
	var leads []int
	for _, t := range trials {
		if tr := t.traces[signal]; t.failed && highest(tr.recent, t.last) > threshold {
			first := slices.IndexFunc(tr.records, func(p point) bool { return p.value > threshold })
			leads = append(leads, int(t.last-tr.records[first].day))
		}
	}
	if len(leads) == 0 {
		return nil
	}
	slices.Sort(leads)
	return []int{leads[len(leads)/4], leads[len(leads)/2], leads[len(leads)*3/4]}
}
