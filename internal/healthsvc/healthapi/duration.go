package healthapi

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	day     = 24 * time.Hour
	longest = 200 * 365 * day
)

// Duration is a positive span of time, written as Go does or in days, weeks or
// years: 90s, 12h, 60d, 2w, 1.5y.
type Duration time.Duration

// ParseDuration reads a Duration's spelling, and also allows zero.
func ParseDuration(s string) (time.Duration, error) {
	text := strings.ToLower(strings.ReplaceAll(s, " ", ""))
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day, "y": 365 * day} {
		if number, ok := strings.CutSuffix(text, suffix); ok {
			if n, err := strconv.ParseFloat(number, 64); err == nil && n >= 0 && n <= float64(longest/unit) {
				return time.Duration(n * float64(unit)), nil
			}
		}
	}
	if d, err := time.ParseDuration(text); err == nil && d >= 0 {
		return d, nil
	}
	return 0, fmt.Errorf("%q is not a length of time such as 30s, 12h, 60d or 2y", s)
}

// Days returns d in days.
func (d Duration) Days() float64 { return float64(d) / float64(day) }

// String returns the spelling that UnmarshalText reads.
func (d Duration) String() string {
	if t := time.Duration(d); t%day == 0 {
		return strconv.FormatInt(int64(t/day), 10) + "d"
	}
	return time.Duration(d).String()
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	t, err := ParseDuration(string(text))
	if err != nil {
		return err
	}
	if t < time.Millisecond {
		return fmt.Errorf("%q is too short: give at least 1ms", text)
	}
	*d = Duration(t)
	return nil
}
