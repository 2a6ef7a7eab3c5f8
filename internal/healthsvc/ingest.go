package healthsvc

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const (
	maxText    = 255
	maxReasons = 16
	// maxHours is an age that no drive has reached: 30 years.
	maxHours = 30 * 365 * 24
)

func serialKey(serial string) string { return strings.ToUpper(strings.TrimSpace(serial)) }

// roster finds members by id and by serial number.
type roster struct {
	byID     map[string]healthapi.Member
	bySerial map[string][]healthapi.Member
}

func newRoster(members []healthapi.Member, s *state, now time.Time) roster {
	r := roster{map[string]healthapi.Member{}, map[string][]healthapi.Member{}}
	for _, m := range members {
		r.byID[m.ID] = m
		if key := serialKey(cmp.Or(m.Serial, s.peek(m, now).Serial)); key != "" && m.State != stateRetired && m.State != stateFailed {
			r.bySerial[key] = append(r.bySerial[key], m)
		}
	}
	return r
}

// match returns the reading's member, or why there is none.
func (r roster) match(reading *healthapi.Reading) (m healthapi.Member, problem string) {
	if reading.Member != "" {
		if m, ok := r.byID[reading.Member]; ok {
			return m, ""
		}
		return m, "no such member"
	}
	switch found := r.bySerial[serialKey(reading.Serial)]; {
	case serialKey(reading.Serial) == "":
		return m, "no serial number"
	case len(found) == 0:
		return m, healthapi.NoSuchSerial
	case len(found) > 1:
		return m, "several members have the serial number"
	default:
		return found[0], ""
	}
}

// Ingest takes in readings, and has saved them when it returns. Only the leader may be asked.
func (s *Service) Ingest(ctx context.Context, readings []healthapi.Reading) (healthapi.IngestResult, error) {
	result := healthapi.IngestResult{Skipped: map[string]int{}}
	members, err := s.members(ctx)
	if err != nil {
		return result, err
	}
	err = s.update(ctx, members, func(now time.Time) error {
		roster := newRoster(members, s.state, now)
		readings = slices.Clone(readings)
		for i := range readings {
			readings[i].Time = cmp.Or(readings[i].Time, now).UTC()
		}
		slices.SortStableFunc(readings, func(a, b healthapi.Reading) int { return a.Time.Compare(b.Time) })
		for i := range readings {
			m, problem := roster.match(&readings[i])
			if problem == "" {
				problem = s.admit(m, &readings[i], now)
			}
			if problem != "" {
				result.Skipped[problem]++
				continue
			}
			if err := s.take(m, &readings[i], now); err != nil {
				return err
			}
			result.Accepted++
		}
		return nil
	})
	return result, err
}

// admit settles whose history the reading belongs to, or says why it is no use.
func (s *Service) admit(m healthapi.Member, reading *healthapi.Reading, now time.Time) (problem string) {
	if s.state.tooNew(drivePrefix + m.ID) {
		return recordTooNew
	}
	r, serial, polled := s.state.edit(m.ID), serialKey(reading.Serial), reading.Member != ""
	switch {
	case len(reading.Serial) > maxText || len(reading.Model) > maxText:
		return "serial number or model longer than 255 bytes"
	case reading.Time.Year() <= 1970 || reading.Time.Year() >= 2200:
		return "impossible date"
	case !slices.Contains([]smart.Status{"", smart.Passed, smart.Failing, smart.Standby, smart.Unknown}, smart.Status(reading.Status)):
		return "unknown status"
	case serial == "":
		return ""
	case m.Serial != "" && serialKey(m.Serial) != serial:
		r.Mismatch = reading.Serial
		return "the device's serial number is not the one in the YAML"
	case r.Serial != "" && serialKey(r.Serial) != serial && !r.Taken.IsZero():
		// The label was copied to another drive, which has a past of its own.
		fresh := newRecord(m, now)
		fresh.Charged, fresh.Counted = r.Charged, r.Counted
		r.end(endRemoved, now)
		past := fmt.Sprintf("%s/%s", m.ID, r.Serial)
		s.state.drives[past], s.state.drives[m.ID], s.state.dirty[past] = r, fresh, true
		r = fresh
	case reading.Time.Before(r.Taken) && !polled:
		return "older than the drive's latest reading"
	}
	if r.Serial = reading.Serial; polled {
		r.Mismatch = ""
	}
	return ""
}

func (s *Service) take(m healthapi.Member, reading *healthapi.Reading, now time.Time) error {
	r := s.state.drives[m.ID]
	r.takeStatus(smart.Status(reading.Status), reading.Reasons)
	next := sample{Day: health.DayOf(reading.Time), SMART: true, Values: map[string]float64{}}
	for name, v := range reading.Values {
		if a, ok := health.ParseAttr(name); ok && v >= 0 && v < 1e19 {
			next.Values[a.String()] = a.Unpack("", v)
		}
	}
	if len(next.Values) > 0 || reading.Status == string(smart.Passed) || reading.Status == string(smart.Failing) {
		r.Taken, r.Received = reading.Time, now.UTC()
	}
	if hours, ok := next.Values[health.PowerOnHours.String()]; ok && hours <= maxHours {
		if !r.Dated {
			r.EntryHours = hours
		}
		r.Hours, r.HoursAt, r.Dated = hours, now.UTC(), true
	}
	if len(next.Values) == 0 || r.End != "" {
		return nil
	}
	model := cmp.Or(reading.Model, r.Model)
	if old := r.Today; old != nil && (!old.SMART || next.Day < old.Day || orf.Family(model) != orf.Family(r.Model)) {
		r.forget() // its days were counted by another clock, or for another forest
	} else if old != nil && next.Day == old.Day {
		for name, v := range old.Values {
			if _, ok := next.Values[name]; !ok {
				next.Values[name] = v
			}
		}
	}
	r.Model = model
	addCounters(next.Values, r.Charged)
	return s.learner.feed(m.ID, r, next)
}

func (r *record) takeStatus(status smart.Status, reasons []string) {
	// A failing drive that then says nothing hasn't got better.
	if status == "" || r.Status == smart.Failing && status != smart.Passed && status != smart.Failing {
		return
	}
	r.Status, r.Reasons = status, nil
	for _, reason := range reasons[:min(len(reasons), maxReasons)] {
		r.Reasons = append(r.Reasons, strings.ToValidUTF8(reason[:min(len(reason), maxText)], ""))
	}
	if status == smart.Failing && len(r.Reasons) == 0 {
		r.Reasons = []string{"its SMART status is failing"}
	}
	if status == smart.Passed {
		r.Warned = min(r.Warned, r.warning())
	}
}
