// Package smart reads what smartctl --json says of ATA, SAS and NVMe drives.
package smart

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/text"
)

// Status is a drive's own verdict.
type Status string

// The verdicts. Only Failing is bad news.
const (
	Passed  Status = "passed"
	Failing Status = "failing"
	Standby Status = "standby"
	Unknown Status = "unknown"
)

// Report is one run of smartctl on one drive. Fields that it didn't give are zero.
type Report struct {
	Serial, Model string
	Time          time.Time
	Status        Status
	// Reasons explain a Status other than Passed, or warn of less than failure.
	Reasons []string
	// Values hold SAS and NVMe figures under the ATA attribute that means the same.
	Values health.Values
}

// maxSize is the most that Parse reads.
const maxSize = 4 << 20

// Bits of smartctl's exit status.
const (
	exitBadCommand = 1 << 0
	exitNoOpen     = 1 << 1 // also a drive in standby
	exitFailing    = 1 << 3
)

type output struct {
	Smartctl struct {
		ExitStatus int `json:"exit_status"`
		Messages   []struct {
			String string `json:"string"`
		} `json:"messages"`
		Version json.RawMessage `json:"version"`
	} `json:"smartctl"`
	Device    json.RawMessage `json:"device"`
	Devices   json.RawMessage `json:"devices"`
	Serial    string          `json:"serial_number"`
	Model     string          `json:"model_name"`
	SCSIModel string          `json:"scsi_model_name"`
	LocalTime struct {
		Unix int64 `json:"time_t"`
	} `json:"local_time"`
	Status struct {
		Passed *bool `json:"passed"`
		SCSI   struct {
			Text string `json:"ie_string"`
			ASC  int    `json:"asc"`
		} `json:"scsi"`
	} `json:"smart_status"`
	PowerOn struct {
		Hours *float64 `json:"hours"`
	} `json:"power_on_time"`
	PowerCycles *float64 `json:"power_cycle_count"`
	Temperature struct {
		Current float64 `json:"current"`
	} `json:"temperature"`
	ATA struct {
		Table []ataAttribute `json:"table"`
	} `json:"ata_smart_attributes"`
	NVMe *nvmeLog `json:"nvme_smart_health_information_log"`
	scsiLogs
}

// Parse reads the output of one run, of up to 4 MiB.
func Parse(r io.Reader) (Report, error) {
	data, err := io.ReadAll(io.LimitReader(text.Decode(r), maxSize+1))
	if err != nil {
		return Report{}, err
	}
	if len(data) > maxSize {
		return Report{}, errors.New("more than 4 MiB is too long for smartctl's output")
	}
	if !utf8.Valid(data) {
		return Report{}, errors.New("not the output of smartctl --json: it is not UTF-8")
	}
	var o output
	if err := json.Unmarshal(data, &o); err != nil {
		return Report{}, fmt.Errorf("not the output of smartctl --json%s: %w", line(data, err), err)
	}
	if o.Devices != nil {
		return Report{}, errors.New("this is a list of devices from smartctl --scan: run smartctl --json --all on each")
	}
	if o.LocalTime.Unix >= 1<<33 {
		return Report{}, fmt.Errorf("local_time.time_t %d is not a time in seconds", o.LocalTime.Unix)
	}
	report := o.report()
	if o.Device == nil && o.Smartctl.Version == nil && report.Serial == "" && o.Status.Passed == nil && len(report.Values) == 0 {
		return Report{}, errors.New("not the output of smartctl --json: it has no smartctl, device or serial_number field")
	}
	return report, nil
}

func line(data []byte, err error) string {
	var offset int64
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = syntax.Offset
	} else if kind, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = kind.Offset
	}
	return fmt.Sprintf(", at line %d", 1+bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n")))
}

func (o *output) report() Report {
	r := Report{Serial: strings.TrimSpace(o.Serial), Model: strings.TrimSpace(cmp.Or(o.Model, o.SCSIModel)), Status: Unknown}
	if t := o.LocalTime.Unix; t > 0 {
		r.Time = time.Unix(t, 0).UTC()
	}
	// smartctl knows which drives count their age in minutes, so its figure comes first.
	r.set(health.PowerOnHours, o.PowerOn.Hours)
	for _, a := range o.ATA.Table {
		a.addTo(&r)
	}
	o.addSCSI(&r)
	r.set(powerCycles, o.PowerCycles)
	if o.Temperature.Current > 0 { // a volume that has no sensor says 0
		r.set(temperature, &o.Temperature.Current)
	}
	switch passed := o.Status.Passed; {
	case passed != nil && *passed:
		r.Status = Passed
	case passed != nil && o.Status.SCSI.ASC == scsiWarning:
		r.Status = Passed
		r.Reasons = append(r.Reasons, cmp.Or(o.Status.SCSI.Text, "the drive gives a warning"))
	case passed != nil, o.Smartctl.ExitStatus&exitFailing != 0:
		r.Status = Failing
		r.Reasons = append(r.Reasons, cmp.Or(o.Status.SCSI.Text, "its overall SMART assessment is FAILED"))
	default:
		o.explainSilence(&r)
	}
	if o.NVMe != nil {
		o.NVMe.addTo(&r)
	}
	return r
}

func (o *output) explainSilence(r *Report) {
	for _, m := range o.Smartctl.Messages {
		r.Reasons = append(r.Reasons, m.String)
		if strings.HasPrefix(m.String, "Device is in ") && strings.Contains(m.String, " mode") {
			r.Status = Standby
		}
	}
	switch {
	case len(r.Reasons) > 0:
	case o.Smartctl.ExitStatus&(exitBadCommand|exitNoOpen) != 0:
		r.Reasons = []string{"smartctl could not open the device"}
	default:
		r.Reasons = []string{"the device gave no SMART assessment"}
	}
}

// set adds a value that is known, unless the attribute already has one.
func (r *Report) set(a health.Attr, v *float64) {
	if _, have := r.Values.Get(a); v != nil && *v >= 0 && !have {
		r.Values = append(r.Values, health.Value{Attr: a, Value: *v})
	}
}
