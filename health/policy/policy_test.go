package policy

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/rate"
)

var (
	auto   = Policy{Mode: Auto, HorizonDays: 60, AlarmDays: 2}
	friday = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)
)

func worn(array string, counter health.Attr, count, age float64) Drive {
	medium, _ := rate.Paper(health.MediumErrors)
	return Drive{Array: array, AgeDays: age, Counters: health.Values{{Attr: counter, Value: count}}, Rates: []rate.Model{medium}}
}

func window(t *testing.T, text string) (w Window) {
	t.Helper()
	if err := w.UnmarshalText([]byte(text)); err != nil {
		t.Fatal(err)
	}
	return w
}

func TestOneDrive(t *testing.T) {
	bad := worn("", health.MediumErrors, 10, 150)
	spare := Array{Spares: 1}
	with := func(change func(*Policy)) Policy { p := auto; change(&p); return p }
	for name, c := range map[string]struct {
		policy Policy
		drive  Drive
		array  Array
		want   Action
		reason string
	}{
		"the paper's example": {auto, bad, spare, Replace, "medium_errors 10 at an age of 150 days leaves 34 days"},
		"beyond the horizon":  {auto, worn("", health.MediumErrors, 10, 100), spare, Watch, "84 days, beyond"},
		"age alone":           {auto, worn("", health.MediumErrors, 0, 9000), spare, None, ""},
		"the lowest bin":      {auto, worn("", health.MediumErrors, 1, 9000), spare, None, ""},
		"an unproven counter": {auto, worn("", health.LinkFailures, 500, 900), spare, None, ""},
		"failing":             {auto, Drive{Failing: []string{"worn out"}}, spare, Replace, "worn out"},
		"a new alarm":         {auto, Drive{Alarm: "x 5", AlarmDays: 1, AlarmTrusted: true}, spare, Watch, "x 5"},
		"a persistent alarm":  {auto, Drive{Alarm: "x 5", AlarmDays: 2, AlarmTrusted: true}, spare, Replace, "x 5"},
		"an untrusted model":  {auto, Drive{Alarm: "x 5", AlarmDays: 9}, spare, Advised, "too little"},
		"blocked":             {auto, Drive{Failing: []string{"x"}, Blocked: "twins"}, spare, Advised, "twins"},
		"no spare":            {auto, bad, Array{}, NoSpare, "no spare"},
		"busy":                {auto, bad, Array{Spares: 1, Busy: true}, Wait, "busy"},
		"advise":              {with(func(p *Policy) { p.Mode = Advise }), bad, spare, Advised, "advise"},
		"off":                 {with(func(p *Policy) { p.Mode = Off }), bad, spare, None, ""},
		"window shut":         {with(func(p *Policy) { p.Windows = []Window{window(t, "Sat 00:00-24:00 UTC")} }), bad, spare, Wait, "window"},
		"window open":         {with(func(p *Policy) { p.Windows = []Window{window(t, "11:00-13:00 UTC")} }), bad, spare, Replace, ""},
	} {
		d := c.policy.Decide(friday, []Drive{c.drive}, map[string]Array{"": c.array}, nil)[0]
		if d.Action != c.want || !strings.Contains(strings.Join(d.Reasons, "; "), c.reason) {
			t.Errorf("%s: got %s, %q", name, d.Action, d.Reasons)
		}
	}
}

func actions(ds []Decision) (all []Action) {
	for _, d := range ds {
		all = append(all, d.Action)
	}
	return all
}

func TestWorstFirstAndOneAtATime(t *testing.T) {
	drives := []Drive{
		worn("a", health.MediumErrors, 10, 150), worn("a", health.MediumErrors, 90, 150),
		worn("b", health.MediumErrors, 900, 150), {Array: "b", Failing: []string{"x"}},
	}
	got := actions(auto.Decide(friday, drives, map[string]Array{"a": {Spares: 2}, "b": {Spares: 2}}, nil))
	if want := []Action{Wait, Replace, Wait, Replace}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMassAlarmsHitTheCap(t *testing.T) {
	var drives []Drive
	arrays := map[string]Array{}
	for i := range 200 {
		drives = append(drives, Drive{Array: fmt.Sprint(i), Failing: []string{"x"}})
		arrays[fmt.Sprint(i)] = Array{Spares: 1}
	}
	started := []time.Time{friday.Add(-CapPeriod), friday.Add(-time.Hour)}
	for limit, want := range map[int]int{0: 3, 1: 0, 10: 9} {
		p := auto
		p.MaxReplacements = limit
		got := slices.DeleteFunc(actions(p.Decide(friday, drives, arrays, started)), func(a Action) bool { return a != Replace })
		if len(got) != want {
			t.Errorf("a cap of %d started %d, want %d", limit, len(got), want)
		}
	}
}

func TestWindows(t *testing.T) {
	w := window(t, "fri-Mon, wednesday 22:00-05:00 UTC")
	for hours, want := range map[int]bool{-10: false, 9: false, 10: true, 16: true, 17: false, 86: true, 110: false, 134: true} {
		if at := friday.Add(time.Duration(hours) * time.Hour); w.contains(at) != want {
			t.Errorf("%s: want %v", at.Format(time.RFC1123), want)
		}
	}
	for _, text := range []string{"", "Sat", "2-6", "02:00", "02:00-02:00", "Caturday 02:00-03:00", "02:00-25:00", "02:00-03:00 Nowhere/Land"} {
		if err := new(Window).UnmarshalText([]byte(text)); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
