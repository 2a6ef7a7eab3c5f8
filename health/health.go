// Package health defines what is observed of a drive. Its subpackages read such
// observations (drivestats, smart), model them (lifetime, rate, orf) and turn
// the predictions into decisions (policy). None of them knows about arrays.
package health

import "time"

// Day counts days since 1970-01-01, in UTC.
type Day int32

const secondsPerDay = 24 * 60 * 60

// DayOf returns the day on which t falls.
func DayOf(t time.Time) Day { return Day(t.Truncate(24*time.Hour).Unix() / secondsPerDay) }

// Time returns the start of the day.
func (d Day) Time() time.Time { return time.Unix(int64(d)*secondsPerDay, 0).UTC() }

// String returns the date as YYYY-MM-DD.
func (d Day) String() string { return d.Time().Format(time.DateOnly) }

// Value is one attribute's value, already unpacked.
type Value struct {
	Attr  Attr
	Value float64
}

// Values holds the attributes that were reported. One that is absent is unknown, not zero.
type Values []Value

// Get returns a's value, and whether it is known.
func (vs Values) Get(a Attr) (float64, bool) {
	for _, v := range vs {
		if v.Attr == a {
			return v.Value, true
		}
	}
	return 0, false
}

// Sample is one drive on one day.
type Sample struct {
	Day    Day
	Serial string
	Model  string
	// Failed is set on the day of the drive's failure.
	Failed bool
	Values Values
}

// Lifetime is the span over which one drive was watched. Ages may be in any one unit.
type Lifetime struct {
	Model string
	// Entry is the age at first sight, and Exit the age at failure or last sight.
	Entry, Exit float64
	Failed      bool
	// Removed marks a drive that left service without failing.
	Removed bool
	// Values are the last that it reported.
	Values Values
}
