package healthsvc

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const (
	day = 24 * time.Hour
	// staleAfter is how long a reading speaks for its drive.
	staleAfter = 7 * day
)

// How a drive's service ended.
const (
	endFailed  = "failed"
	endRemoved = "removed"
)

// record is the history of one drive. It is stored as JSON.
type record struct {
	Serial string `json:"serial,omitempty"`
	Model  string `json:"model,omitempty"`
	// Mismatch is the serial number that the device gave, if the YAML gives another.
	Mismatch string `json:"mismatch,omitempty"`

	// The drive was Hours old at HoursAt. It counts from when it joined its array, until Dated by SMART.
	Hours      float64   `json:"hours"`
	HoursAt    time.Time `json:"hours_at"`
	Dated      bool      `json:"dated,omitempty"`
	EntryHours float64   `json:"entry_hours"`
	// Seen is when it was last in service, to within a day.
	Seen time.Time `json:"seen"`
	// Down is when it was first found failed.
	Down time.Time `json:"down,omitzero"`
	End  string    `json:"end,omitempty"`

	Status  smart.Status `json:"status,omitempty"`
	Reasons []string     `json:"reasons,omitempty"`
	// Taken is the latest reading's own time, and Received when it came.
	Taken    time.Time `json:"taken,omitzero"`
	Received time.Time `json:"received,omitzero"`
	// Warned is the level of the SMART warning that was last counted.
	Warned int `json:"warned,omitempty"`

	// Charged are the errors that were the drive's own, out of the Counted ones.
	Charged   disk.Counters `json:"charged"`
	Counted   disk.Counters `json:"counted"`
	ChargedAt time.Time     `json:"charged_at,omitzero"`

	// Track is the forest's orf.Drive up to the day before Today, whose sample may still change.
	Track      []byte      `json:"track,omitempty"`
	Today      *sample     `json:"today,omitempty"`
	Prediction *prediction `json:"prediction,omitempty"`

	// Action is the decision that was last announced.
	Action policy.Action `json:"action,omitempty"`

	// rising is when link errors that are not yet Counted were first seen.
	rising time.Time
}

type sample struct {
	Day health.Day `json:"day"`
	// SMART is set if readings give the days. Otherwise the clock does, and the values are only the counters.
	SMART  bool               `json:"smart,omitempty"`
	Values map[string]float64 `json:"values"`
}

type prediction struct {
	Score     float64 `json:"score"`
	Threshold float64 `json:"threshold"`
	Alarm     string  `json:"alarm,omitempty"`
	Streak    int     `json:"streak,omitempty"`
	Trusted   bool    `json:"trusted,omitempty"`
}

func newRecord(m healthapi.Member, now time.Time) *record {
	r := &record{Serial: m.Serial, HoursAt: cmp.Or(m.Added, now).UTC(), Seen: now.UTC()}
	r.EntryHours = r.hours(now)
	return r
}

// hours returns the drive's age, which stops when its service ends.
func (r *record) hours(now time.Time) float64 {
	if r.End != "" {
		now = r.Seen
	}
	return r.Hours + max(0, now.Sub(r.HoursAt).Hours())
}

func (r *record) end(how string, at time.Time) {
	r.End, r.Seen, r.Action = how, at.UTC(), ""
	r.forget()
}

func (r *record) forget() { r.Track, r.Today, r.Prediction = nil, nil, nil }

// status is the drive's own verdict. Good news goes stale, and bad news doesn't.
func (r *record) status(now time.Time) smart.Status {
	if r.Status == "" || r.Status == smart.Passed && now.Sub(r.Received) > staleAfter {
		return smart.Unknown
	}
	return r.Status
}

// warning is 2 for a failing drive, 1 for one that passes with a complaint, and otherwise 0.
func (r *record) warning() int {
	switch {
	case r.Status == smart.Failing:
		return 2
	case r.Status == smart.Passed && len(r.Reasons) > 0:
		return 1
	}
	return 0
}

// charges returns the drive's own errors, given its member's present counters.
// Those that no outage can cause are charged at once.
func (r *record) charges(present disk.Counters) disk.Counters {
	c := r.Charged
	c.MediumErrors, c.ParityErrors, c.SMARTWarnings = present.MediumErrors, present.ParityErrors, present.SMARTWarnings
	return c
}

func (s *sample) values() health.Values {
	var values health.Values
	for _, name := range slices.Sorted(maps.Keys(s.Values)) {
		if a, ok := health.ParseAttr(name); ok {
			values = append(values, health.Value{Attr: a, Value: s.Values[name]})
		}
	}
	return values
}
