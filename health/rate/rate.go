// Package rate is the rate-process model of Hiwatashi, Iwamura and Arai: the
// logarithm of a drive's mean life falls in line with that of an error counter.
package rate

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/lifetime"
)

// lowestBin is the highest count in the bin that also holds the drives without errors.
const lowestBin = 1

// Model says that ln(mean life in days) = M - N·ln(count).
type Model struct {
	Counter health.Attr `json:"-"`
	N       float64     `json:"n"`
	M       float64     `json:"m"`
}

// Paper returns the published constants for medium errors, aborted commands or
// link failures. They come from an unusually bad batch of drives.
func Paper(counter health.Attr) (Model, bool) {
	switch counter {
	case health.MediumErrors:
		return Model{counter, 0.6649, 6.744}, true
	case health.AbortedCommands:
		return Model{counter, 0.1410, 7.169}, true
	case health.LinkFailures:
		return Model{counter, 0.2776, 6.535}, true
	}
	return Model{}, false
}

// MeanLife returns the mean life, in days, of drives with the given count. A count of zero stands for the middle of its bin.
func (m Model) MeanLife(count float64) float64 {
	return math.Exp(m.M - m.N*math.Log(max(count, lowestBin/2.0)))
}

// Remaining returns the days left to a drive, which are negative if it has outlived
// its mean. ok is false for a count of 0 or 1, where only age would be speaking.
func (m Model) Remaining(count, ageDays float64) (days float64, ok bool) {
	return m.MeanLife(count) - ageDays, count > lowestBin
}

// Bin is the drives whose count is from Low to High.
type Bin struct {
	Low      float64 `json:"low"`
	High     float64 `json:"high"`
	Drives   int     `json:"drives"`
	Failures int     `json:"failures"`
	// MeanLife is in days. It is zero if no drive failed, and the bin then takes no part.
	MeanLife float64 `json:"mean_life_days,omitempty"`
}

// Fit is a Model found from a fleet.
type Fit struct {
	Model
	// R is Pearson's correlation, and T and P its test.
	R float64 `json:"r"`
	T float64 `json:"t"`
	P float64 `json:"p"`
	// Significant is set if life falls as the count rises, at the 5% level.
	Significant bool  `json:"significant"`
	Bins        []Bin `json:"bins"`
}

// ErrTooFewBins means that a line can't be tested.
var ErrTooFewBins = errors.New("too few bins have a failure")

// significance returns the t statistic and two-sided P of a correlation r among n points.
func significance(r float64, n int) (t, p float64) {
	t = math.Abs(r) * math.Sqrt(float64(n-2)/max(1-r*r, 1e-12))
	return t, 2 * distuv.StudentsT{Sigma: 1, Nu: float64(n - 2)}.Survival(t)
}

// FitFleet bins the drives by their last count (0-1, 2-3, 4-7, ...), finds each
// bin's mean life under the fleet's Weibull shape, and fits the line. perDay is
// the number of the drives' age units in a day.
func FitFleet(drives []health.Lifetime, counter health.Attr, shape, perDay float64) (Fit, error) {
	fit := Fit{Model: Model{Counter: counter}, Bins: bins(drives, counter, shape, perDay)}
	var x, y []float64
	for _, b := range fit.Bins {
		if b.MeanLife > 0 {
			x, y = append(x, math.Log((b.Low+b.High)/2)), append(y, math.Log(b.MeanLife))
		}
	}
	if len(x) < 3 {
		return Fit{}, fmt.Errorf("%w: %d, where 3 are needed", ErrTooFewBins, len(x))
	}
	intercept, slope := stat.LinearRegression(x, y, nil, false)
	fit.M, fit.N = intercept, -slope
	if fit.R = stat.Correlation(x, y, nil); math.IsNaN(fit.R) { // every bin lives equally long
		fit.R = 0
	}
	fit.T, fit.P = significance(fit.R, len(x))
	fit.Significant = fit.R < 0 && fit.P <= 0.05
	return fit, nil
}

func bins(drives []health.Lifetime, counter health.Attr, shape, perDay float64) []Bin {
	type sum struct {
		Bin
		exposure float64
	}
	sums := map[int]sum{}
	for _, d := range drives {
		count, known := d.Values.Get(counter)
		if !known || !(d.Exit > d.Entry) {
			continue
		}
		k := max(1, bits.Len64(uint64(count)))
		s := sums[k]
		if s.Drives++; d.Failed {
			s.Failures++
		}
		s.exposure += math.Pow(d.Exit/perDay, shape) - math.Pow(d.Entry/perDay, shape)
		sums[k] = s
	}
	var all []Bin
	for _, k := range slices.Sorted(maps.Keys(sums)) {
		s := sums[k]
		if s.High = math.Exp2(float64(k)) - 1; k > 1 {
			s.Low = math.Exp2(float64(k - 1))
		}
		// The paper's drives were all of one age, so it could invert one survival
		// figure. This is the likeliest scale for drives of any ages.
		scale := math.Pow(s.exposure/float64(s.Failures), 1/shape)
		if mean := (lifetime.Curve{Family: lifetime.Weibull, Shape: shape, Scale: scale}).Mean(); mean < math.MaxFloat64 {
			s.MeanLife = mean
		}
		all = append(all, s.Bin)
	}
	return all
}
