package orf

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestLabelsGoByDays(t *testing.T) {
	for name, c := range map[string]struct {
		days   []int
		failOn int // -1 if it is merely removed
		want   string
	}{
		"daily":               {[]int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}, 9, "---+++++++"},
		"removed":             {[]int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}, -1, "---"},
		"a gap":               {[]int{0, 1, 2, 60, 61}, 61, "---++"},
		"silent, then failed": {[]int{0, 1, 2}, 8, "--+"},
		"repeats":             {[]int{0, 0, 3, 2, 3}, 3, "++"},
	} {
		m, _ := newModel("", small())
		d, got := new(Drive), ""
		label := func(s forest.Sample, _ forest.Stratum) { got += map[bool]string{true: "+", false: "-"}[s.Positive] }
		for _, day := range c.days {
			m.enqueue(d, sampleOf(day, 0), label)
		}
		if c.failOn >= 0 {
			m.fail(d, firstDay+health.Day(c.failOn), label)
			m.fail(d, firstDay+health.Day(c.failOn), label)
		}
		if got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestMissingIsNotZero(t *testing.T) {
	s := schema{attrs: []health.Attr{197}, trends: true}
	features := func(days ...health.Values) []byte {
		h, x := history{calm: longAgo}, make([]byte, s.width())
		for _, values := range days {
			s.advance(&h, values, 1, x)
		}
		return x
	}
	zero, many := health.Values{{Attr: 197}}, health.Values{{Attr: 197, Value: 80}}
	if slices.Equal(features(nil), features(zero)) {
		t.Error("missing looks like zero")
	}
	if steady := features(many, many, many); !slices.Equal(features(many, nil, many), steady) || !slices.Equal(features(nil, nil, many), steady) {
		t.Error("a value that came back looks like a rise")
	}
}

func TestLearnsASimulatedFleet(t *testing.T) {
	for name, cfg := range map[string]Config{"default": small(), "paper": Paper()} {
		cfg.MinGain = min(cfg.MinGain, 0.02)
		all, err := Evaluate(t.Context(), simulated{testenv.Seed(t), 2000, 60}, cfg, EvalOptions{Set: Set{trained(t, cfg)}, Streak: 2})
		if err != nil {
			t.Fatal(err)
		}
		// A fifth of the failures give no sign, so much more than 80% would be a leak.
		e := all[0]
		if e.Failed != 200 || e.Healthy != 1800 || e.Alarm.Detection < 0.75 || e.Score.Detection > 0.86 || e.Alarm.FalseAlarms > 0.035 {
			t.Errorf("%s: %+v", name, e)
		}
		if e.Persistent.Detection < 0.7 || e.Persistent.FalseAlarms > e.Alarm.FalseAlarms || name == "default" && e.Alarm.LeadDays[1] != 4 {
			t.Errorf("%s: %+v", name, e)
		}
	}
}

func TestOnlineLearningCalibratesItself(t *testing.T) {
	all, err := Evaluate(t.Context(), simulated{2, 1000, 160}, small(), EvalOptions{TestShare: 0.4, Monthly: true})
	if err != nil {
		t.Fatal(err)
	}
	months := all[0].Months
	if len(months) != 3 || months[0].Month != "2020-04" {
		t.Fatalf("got %+v", months)
	}
	for _, m := range months[:2] {
		if m.OnlineAlarm.Detection < 0.5 || m.OnlineAlarm.FalseAlarms > 0.02 {
			t.Errorf("got %+v", m)
		}
	}
}

func TestAlarmNamesItsValuesAndStands(t *testing.T) {
	m, d := trained(t, small()), new(Drive)
	for day, pending := range []float64{0, 0, 90, 180} {
		if p := m.Score(d, sampleOf(day, pending)); p.Alarm != (pending > 0) || p.Streak != int32(pending/90) {
			t.Fatalf("day %d: %+v", day, p)
		}
	}
	if reason := d.last.Reason; !strings.Contains(reason, "smart_197_raw 180 (up") || !strings.HasSuffix(reason, "on 2020-01-04") {
		t.Errorf("reason %q", reason)
	}
	if p := m.Score(d, sampleOf(300, 0)); !p.Alarm || p.Streak != 0 || p.Risk >= p.Score {
		t.Errorf("long after: %+v", p)
	}
}

func TestOnlyItsOwnDriveModelIsTrusted(t *testing.T) {
	set, err := Starter()
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]bool{"ST4000DM000-1F2168": true, "st3000dm001": true, "ST4000DM004-2CV104": false, "": false} {
		m, exact := set.For(name)
		c, err := m.CopyFor(name)
		if err != nil || exact != want || c.Info().Trusted != want || c.Info().Threshold != m.Info().Threshold {
			t.Errorf("%q: exact %v, %+v, %v", name, exact, c.Info(), err)
		}
	}
}

func TestNothingToLearn(t *testing.T) {
	none := subset{simulated{1, 20, 30}, func(serial string) bool { return !strings.HasSuffix(serial, "0") }}
	if _, _, err := Train(t.Context(), none, small()); !errors.Is(err, ErrNothingToLearn) || !strings.Contains(err.Error(), "none of its drives failed") {
		t.Error(err)
	}
}

func TestRankSum(t *testing.T) {
	// 1 2 2 3 against 2 3 3 4 5: U is 17 against a mean of 10, and the ties make the variance 140/9.
	var r ranks
	r[0][0], r[0][1], r[0][2], r[0][3] = 99, 1, 2, 1
	r[1][2], r[1][3], r[1][4], r[1][5] = 1, 2, 1, 1
	if got, want := r.p(), math.Erfc(7/math.Sqrt(2*140.0/9)); math.Abs(got-want) > 1e-12 {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSelectKeepsOneOfTwoCopies(t *testing.T) {
	all, _, err := Select(t.Context(), simulated{1, 600, 60}, small())
	if err != nil {
		t.Fatal(err)
	}
	kept := slices.DeleteFunc(all[0].Attributes, func(c Candidate) bool { return !c.Kept })
	if len(kept) != 1 || kept[0].Attribute != "smart_197_raw" && kept[0].Attribute != "smart_198_raw" {
		t.Errorf("kept %+v", kept)
	}
}

// TestRealFleets pools several splits in the long run, since one has only some 50 or 100 failures.
func TestRealFleets(t *testing.T) {
	for _, c := range []struct {
		file        string
		splits      int64
		least, most float64
		long        bool
	}{
		{"st3000dm001-2013", 1, 0.12, 0.4, false},
		{"st3000dm001-2013", 10, 0.23, 0.4, true},
		{"st4000dm000-2018", 2, 0.45, 0.65, true},
	} {
		t.Run(c.file, func(t *testing.T) {
			if c.long {
				testenv.Long(t)
			}
			rows, err := drivestats.ReadDaily(t.Context(), []string{testenv.Data(t, "smart-daily/"+c.file+".csv.gz")}, drivestats.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer rows.Close()
			var forest, counters, falseAlarms float64
			for split := range c.splits {
				cfg := Default()
				cfg.Seed = split + 1
				all, err := Evaluate(t.Context(), rows, cfg, EvalOptions{TestShare: 0.3})
				if err != nil {
					t.Fatal(err)
				}
				n := float64(c.splits)
				forest, counters, falseAlarms = forest+all[0].Score.Detection/n, counters+all[0].Counters.Detection/n, falseAlarms+all[0].Alarm.FalseAlarms/n
			}
			if forest < c.least || forest > c.most || forest <= counters || falseAlarms > 0.015 {
				t.Errorf("detection %.3f against the counter rule's %.3f; own false alarms %.4f", forest, counters, falseAlarms)
			}
		})
	}
}
