package smart

import (
	"fmt"
	"strconv"

	"github.com/vlsd-storage/vlsd/health"
)

// The ATA attributes that SAS and NVMe figures are filed under.
const (
	reallocated   health.Attr = 5
	powerCycles   health.Attr = 12
	uncorrectable health.Attr = 187
	loadCycles    health.Attr = 193
	temperature   health.Attr = 194
	pending       health.Attr = 197
)

// scsiWarning is the sense code for a condition such as heat, which predicts no failure.
const scsiWarning = 0x0b

type ataAttribute struct {
	ID         uint8    `json:"id"`
	Name       string   `json:"name"`
	Value      *float64 `json:"value"`
	Threshold  int      `json:"thresh"`
	WhenFailed string   `json:"when_failed"`
	Raw        struct {
		// Value has up to 56 bits, which a float64 would round.
		Value *uint64 `json:"value"`
	} `json:"raw"`
}

func (a *ataAttribute) addTo(r *Report) {
	if a.ID == 0 {
		return
	}
	if a.Raw.Value != nil {
		raw := health.Raw(a.ID)
		r.set(raw, new(raw.Unpack(r.Model, float64(*a.Raw.Value&(1<<48-1)))))
	}
	r.set(health.Normalized(a.ID), a.Value)
	if a.WhenFailed == "now" && a.Value != nil {
		r.Reasons = append(r.Reasons, fmt.Sprintf("attribute %d %s is %.0f, at or below its limit of %d", a.ID, a.Name, *a.Value, a.Threshold))
	}
}

type scsiLogs struct {
	GrownDefects   *float64 `json:"scsi_grown_defect_list"`
	PendingDefects struct {
		Count *float64 `json:"count"`
	} `json:"scsi_pending_defects"`
	Errors struct {
		Read   scsiErrors `json:"read"`
		Write  scsiErrors `json:"write"`
		Verify scsiErrors `json:"verify"`
	} `json:"scsi_error_counter_log"`
	Cycles struct {
		Start *float64 `json:"accumulated_start_stop_cycles"`
		Load  *float64 `json:"accumulated_load_unload_cycles"`
	} `json:"scsi_start_stop_cycle_counter"`
}

type scsiErrors struct {
	Uncorrected *float64 `json:"total_uncorrected_errors"`
}

func (s *scsiLogs) addSCSI(r *Report) {
	r.set(reallocated, s.GrownDefects)
	r.set(pending, s.PendingDefects.Count)
	r.set(powerCycles, s.Cycles.Start)
	r.set(loadCycles, s.Cycles.Load)
	sum, known := 0.0, false
	for _, e := range []scsiErrors{s.Errors.Read, s.Errors.Write, s.Errors.Verify} {
		if e.Uncorrected != nil {
			sum, known = sum+min(*e.Uncorrected, 1e19), true
		}
	}
	if known {
		r.set(uncorrectable, &sum)
	}
}

type nvmeLog struct {
	CriticalWarning uint8    `json:"critical_warning"`
	MediaErrors     *float64 `json:"media_errors"`
	PowerOnHours    *float64 `json:"power_on_hours"`
	PowerCycles     *float64 `json:"power_cycles"`
}

const nvmeTemperature = 1 << 1

var nvmeWarnings = []string{
	"its spare capacity is below the limit",
	"its temperature is out of range",
	"its reliability is degraded",
	"its media is read-only",
	"its volatile memory backup has failed",
	"its persistent memory region is read-only",
}

func (n *nvmeLog) addTo(r *Report) {
	r.set(uncorrectable, n.MediaErrors)
	r.set(health.PowerOnHours, n.PowerOnHours)
	r.set(powerCycles, n.PowerCycles)
	if n.CriticalWarning == 0 {
		return
	}
	// smartctl fails a drive that is merely hot. Its spare, in the same box, would be too.
	r.Status, r.Reasons = Passed, nil
	if n.CriticalWarning != nvmeTemperature {
		r.Status = Failing
	}
	for bit := range 8 {
		switch {
		case n.CriticalWarning>>bit&1 == 0:
		case bit < len(nvmeWarnings):
			r.Reasons = append(r.Reasons, nvmeWarnings[bit])
		default:
			r.Reasons = append(r.Reasons, "it raises critical warning bit "+strconv.Itoa(bit))
		}
	}
}
