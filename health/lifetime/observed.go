package lifetime

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Step is a point at which the observed survival falls.
type Step struct{ Age, Survival float64 }

// Span returns the ages between which the observed survival means something. It
// starts once a tenth as many drives are watched as ever were at one age: among
// the first few, each failure would shift the whole curve.
func (d *Data) Span() (from, to float64) {
	if len(d.ages) == 0 {
		return 0, 0
	}
	atRisk, peak := d.fromNew(), d.fromNew()
	for _, a := range d.ages {
		atRisk += a.entered - a.failed - a.left
		peak = max(peak, atRisk)
	}
	atRisk = d.fromNew()
	for _, a := range d.ages {
		if atRisk >= peak/10 {
			break
		}
		from, atRisk = a.t, atRisk+a.entered-a.failed-a.left
	}
	return from, d.ages[len(d.ages)-1].t
}

func (d *Data) fromNew() float64 {
	n := float64(d.Drives)
	for _, a := range d.ages {
		n -= a.entered
	}
	return n
}

// KaplanMeier returns the survival after each age at which a drive failed, among
// drives that reached the age from.
func (d *Data) KaplanMeier(from float64) []Step {
	var steps []Step
	atRisk, survival := d.fromNew(), 1.0
	for _, a := range d.ages {
		if a.failed > 0 && a.t > from {
			survival *= 1 - a.failed/atRisk
			steps = append(steps, Step{a.t, survival})
		}
		atRisk += a.entered - a.failed - a.left
	}
	return steps
}

// Regression is a curve fitted as a straight line on its probability plot.
type Regression struct {
	Curve
	// AIC is n(ln(2π·Se/n) + 1) + 2(p + 2), where Se sums the squared errors in
	// survival. It compares regressions with each other, and not with a Fit.
	AIC float64 `json:"aic"`
}

// Regress fits a family to the steps by least squares, on the axes that make it a line.
func Regress(f Family, steps []Step) (Regression, error) {
	var x, y []float64
	var used []Step
	for _, s := range steps {
		if s.Survival <= 0 || s.Survival >= 1 || s.Age <= 0 {
			continue
		}
		used = append(used, s)
		switch f {
		case Exponential:
			x, y = append(x, s.Age), append(y, -math.Log(s.Survival))
		case Weibull:
			x, y = append(x, math.Log(s.Age)), append(y, math.Log(-math.Log(s.Survival)))
		case LogNormal:
			x, y = append(x, math.Log(s.Age)), append(y, distuv.UnitNormal.Quantile(1-s.Survival))
		}
	}
	if len(x) < minFailures-1 {
		return Regression{}, fmt.Errorf("%w: the plot has %d points", ErrTooFew, len(x))
	}
	intercept, slope := stat.LinearRegression(x, y, nil, f == Exponential)
	r, p := Regression{Curve: curveAt(f, -intercept/slope, -math.Log(slope))}, 2.0
	if f == Exponential {
		r.Curve, p = Curve{f, 1, 1 / slope}, 1
	}
	squares, n := math.SmallestNonzeroFloat32, float64(len(used))
	for _, s := range used {
		miss := s.Survival - r.Survival(s.Age)
		squares += miss * miss
	}
	r.AIC = n*(math.Log(2*math.Pi*squares/n)+1) + 2*(p+2)
	if !(r.Scale+r.Shape+math.Abs(r.AIC) < math.MaxFloat64) {
		return Regression{}, ErrNoMaximum
	}
	return r, nil
}
