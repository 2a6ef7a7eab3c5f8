package orf

import (
	"cmp"
	"iter"
	"math"
	"slices"

	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

const (
	// settledDays is how long a drive must have been watched to count as healthy in
	// Calibrate. Newer ones have had little chance to alarm, and would lower the threshold.
	settledDays = 60
	maxPeaks    = 1 << 16
)

// calibration is the alarm's threshold and what it rests on.
type calibration struct {
	threshold float32
	basis     int // the healthy drives behind threshold
	// peaks are the worst days of the riskiest of the healthy drives seen in
	// training. They let the threshold follow the forest as it changes.
	peaks   []forest.Sample
	healthy int
}

// enoughHealthy is the number of drives among which two false alarms are allowed.
func (m *Model) enoughHealthy() int { return int(2 / max(m.cfg.FalseAlarms, 1e-4)) }

// Calibrate sets the threshold so that Config.FalseAlarms of the healthy drives
// have ever been above it: those given, and those that the model was trained on.
// While they are too few to tell, the threshold stays as it is.
func (m *Model) Calibrate(drives iter.Seq[*Drive]) {
	peaks := worstDays(drives, settledDays)
	healthy := m.alarm.healthy + len(peaks)
	// A few hundred drives shouldn't overrule thousands, unless the trees are now theirs too.
	better := healthy >= m.alarm.basis/2 || m.remembered >= enoughFailures
	if m.own > 0 && healthy >= m.enoughHealthy() && better {
		m.setThreshold(append(peaks, m.alarm.peaks...), healthy)
	}
}

func worstDays(drives iter.Seq[*Drive], days int32) (peaks []forest.Sample) {
	for d := range drives {
		if !d.failed && d.healthyDays >= days {
			peaks = append(peaks, forest.Sample{X: d.worst, Group: d.group, Weight: max(d.lately[0], d.lately[1])})
		}
	}
	return peaks
}

// setThreshold sorts peaks, riskiest first. A peak's Weight is a risk that its drive
// is known to have had: today's forest may find another of its days worse than the one kept.
func (m *Model) setThreshold(peaks []forest.Sample, healthy int) {
	if len(peaks) == 0 {
		return
	}
	for i, p := range peaks {
		peaks[i].Weight = max(p.Weight, m.forest.ScoreUnseen(p.X, p.Group))
	}
	slices.SortFunc(peaks, func(a, b forest.Sample) int {
		return cmp.Or(cmp.Compare(b.Weight, a.Weight), cmp.Compare(a.Group, b.Group))
	})
	// One standard error short, so that the rate holds on other drives too.
	expected := m.cfg.FalseAlarms * float64(healthy)
	allowed := max(0, int(expected-math.Sqrt(expected)))
	m.alarm.threshold, m.alarm.basis = peaks[min(allowed, len(peaks)-1)].Weight, healthy
	for i := range peaks {
		peaks[i].Weight = 0
	}
}
