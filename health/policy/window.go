package policy

import (
	"fmt"
	"strings"
	"time"
)

// Window is a weekly span in which replacements may start, written as days, hours
// and a time zone, of which the days and the zone are optional: "02:00-06:00",
// "Sat,Sun 00:00-24:00", "Mon-Fri 22:00-05:00 Europe/Berlin". A span that passes
// midnight belongs to the day on which it starts. The default zone is the local one.
type Window struct {
	text     string
	days     [7]bool
	from, to int // minutes after midnight
	zone     *time.Location
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Window) UnmarshalText(text []byte) error {
	parsed := Window{text: string(text), zone: time.Local}
	bad := fmt.Errorf("window %q is not like \"Mon-Fri 22:00-05:00\" or \"02:00-06:00 UTC\"", text)
	fields := strings.Fields(strings.ReplaceAll(parsed.text, ", ", ","))
	days := "sun-sat"
	if len(fields) > 0 && !strings.Contains(fields[0], ":") {
		days, fields = fields[0], fields[1:]
	}
	if len(fields) == 0 || len(fields) > 2 || !parsed.setDays(days) {
		return bad
	}
	from, to, _ := strings.Cut(fields[0], "-")
	parsed.from, parsed.to = minutes(from), minutes(to)
	if parsed.from < 0 || parsed.from == 24*60 || parsed.to < 0 || parsed.from == parsed.to {
		return bad
	}
	if len(fields) == 2 {
		var err error
		if parsed.zone, err = time.LoadLocation(fields[1]); err != nil {
			return fmt.Errorf("window %q: %w", text, err)
		}
	}
	*w = parsed
	return nil
}

func (w *Window) setDays(list string) bool {
	for item := range strings.SplitSeq(strings.ToLower(list), ",") {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, last := weekday(from), weekday(to)
		if first < 0 || last < 0 {
			return false
		}
		for d := first; d != last; d = (d + 1) % 7 {
			w.days[d] = true
		}
		w.days[last] = true
	}
	return true
}

func weekday(name string) int {
	for d := range 7 {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(time.Weekday(d).String()), name) {
			return d
		}
	}
	return -1
}

func minutes(clock string) int {
	if clock == "24:00" {
		return 24 * 60
	}
	t, err := time.Parse("15:04", clock)
	if err != nil {
		return -1
	}
	return t.Hour()*60 + t.Minute()
}

// MarshalText implements encoding.TextMarshaler.
func (w Window) MarshalText() ([]byte, error) { return []byte(w.text), nil }

// String returns the window as it was written.
func (w Window) String() string { return w.text }

func (w Window) contains(t time.Time) bool {
	if w.zone == nil {
		return false
	}
	t = t.In(w.zone)
	today, now := t.Weekday(), t.Hour()*60+t.Minute()
	if w.from < w.to {
		return w.days[today] && now >= w.from && now < w.to
	}
	return w.days[today] && now >= w.from || w.days[(today+6)%7] && now < w.to
}
