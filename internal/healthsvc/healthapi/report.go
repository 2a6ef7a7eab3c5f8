package healthapi

import (
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/health/smart"
)

// Report is the state of every drive, worst first.
type Report struct {
	Mode        policy.Mode    `json:"mode"`
	HorizonDays float64        `json:"horizon_days"`
	Members     []MemberReport `json:"members"`
	Survival    Survival       `json:"survival"`
}

// MemberReport is one member's health. A nil number is unknown, not zero.
type MemberReport struct {
	Volume   string        `json:"volume"`
	Name     string        `json:"name"`
	Node     string        `json:"node,omitempty"`
	State    string        `json:"state"`
	Serial   string        `json:"serial,omitempty"`
	Model    string        `json:"model,omitempty"`
	AgeDays  float64       `json:"age_days"`
	Counters disk.Counters `json:"counters"`
	// SMART is the drive's own verdict: passed, failing, standby or unknown.
	SMART     string    `json:"smart"`
	SMARTTime time.Time `json:"smart_time,omitzero"`
	// RemainingDays is the rate-process estimate; nil while no counter gives one.
	RemainingDays *float64 `json:"remaining_days"`
	// Risk is the forest's score from 0 to 1; it alarms above Threshold.
	Risk      *float64      `json:"risk"`
	Threshold *float64      `json:"threshold"`
	Alarm     bool          `json:"alarm"`
	Action    policy.Action `json:"action"`
	Reasons   []string      `json:"reasons"`
}

// Survival is the share of the fleet's drives that outlive each age.
type Survival struct {
	Drives   int `json:"drives"`
	Failures int `json:"failures"`
	// Observed holds the corners of the Kaplan-Meier steps, from (0, 1) to the oldest age seen.
	Observed []Point `json:"observed"`
	// Fitted samples the best fitted curve; empty while failures are too few.
	Fitted []Point `json:"fitted"`
	// Note names the fit, or says why there is none.
	Note string `json:"note"`
}

// Point is one point of a survival curve.
type Point struct {
	AgeDays  float64 `json:"age_days"`
	Survival float64 `json:"survival"`
}

// Reading is what one drive said of itself at one time, by smartctl or in a CSV row.
type Reading struct {
	// Member is set by the poller, which knows whose drive it asked; otherwise Serial decides.
	Member string    `json:"member,omitempty"`
	Serial string    `json:"serial,omitempty"`
	Model  string    `json:"model,omitempty"`
	Time   time.Time `json:"time,omitzero"` // zero: now
	// Status is passed, failing, standby or unknown.
	Status  string   `json:"status,omitempty"`
	Reasons []string `json:"reasons,omitempty"`
	// Values are keyed by column name, such as smart_5_raw.
	Values map[string]float64 `json:"values,omitempty"`
}

// NewReading returns a reading of the values.
func NewReading(serial, model string, at time.Time, values health.Values) Reading {
	r := Reading{Serial: serial, Model: model, Time: at, Values: map[string]float64{}}
	for _, v := range values {
		r.Values[v.Attr.String()] = v.Value
	}
	return r
}

// SMARTReading returns the reading in a run of smartctl.
func SMARTReading(report smart.Report) Reading {
	r := NewReading(report.Serial, report.Model, report.Time, report.Values)
	r.Status, r.Reasons = string(report.Status), report.Reasons
	return r
}

// NoSuchSerial is the reason for skipping a reading of a drive that isn't ours.
const NoSuchSerial = "no member in service has the serial number"

// IngestRequest brings SMART readings.
type IngestRequest struct {
	Readings []Reading `json:"readings"`
}

// IngestResult says what became of a batch of readings.
type IngestResult struct {
	Accepted int `json:"accepted"`
	// Skipped counts the other readings by reason.
	Skipped map[string]int `json:"skipped,omitempty"`
}

// Fleet lists every drive that the fleet has or had.
type Fleet struct {
	Drives []Lifetime `json:"drives"`
	// TooNew counts those left out, because a newer vlsd wrote their records.
	TooNew int `json:"too_new,omitempty"`
}

// Lifetime is one drive that the fleet has or had.
type Lifetime struct {
	Serial     string        `json:"serial_number"`
	Model      string        `json:"model"`
	EntryHours float64       `json:"entry_hours"`
	Hours      float64       `json:"power_on_hours"`
	Failed     bool          `json:"failure"`
	Removed    bool          `json:"removed"`
	Counters   disk.Counters `json:"counters"`
}

// CounterValues lists the six counters.
func CounterValues(c disk.Counters) health.Values {
	values := make(health.Values, 6)
	for i, n := range []uint64{c.AbortedCommands, c.MediumErrors, c.LinkFailures, c.ParityErrors, c.HardwareErrors, c.SMARTWarnings} {
		values[i] = health.Value{Attr: health.AbortedCommands + health.Attr(i), Value: float64(n)}
	}
	return values
}
