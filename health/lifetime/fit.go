package lifetime

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/vlsd-storage/vlsd/health"
)

// minFailures is the fewest failures to which a curve is fitted.
const minFailures = 5

// Why there is no fit.
var (
	ErrTooFew    = errors.New("too few failures to fit a curve")
	ErrNoMaximum = errors.New("the data don't determine this curve")
)

// Data is a set of lifetimes, prepared for fitting.
type Data struct {
	// Drives and Failures count those that were watched for some time. Excluded counts the rest.
	Drives, Failures, Excluded int
	// Exposure is the total time watched.
	Exposure float64
	ages     []age
}

// age is all that happened at one age.
type age struct {
	t, log                float64
	failed, left, entered float64
}

// Prepare groups the lifetimes by age.
func Prepare(drives []health.Lifetime) *Data {
	d := new(Data)
	byAge := map[float64]*age{}
	at := func(t float64) *age {
		a := byAge[t]
		if a == nil {
			a = &age{t: t, log: math.Log(t)}
			byAge[t] = a
		}
		return a
	}
	for _, l := range drives {
		if !(l.Entry >= 0 && l.Exit > l.Entry) || math.IsInf(l.Exit, 0) {
			d.Excluded++
			continue
		}
		d.Drives++
		if l.Failed {
			d.Failures++
			at(l.Exit).failed++
		} else {
			at(l.Exit).left++
		}
		if l.Entry > 0 {
			at(l.Entry).entered++
		}
	}
	for _, t := range slices.Sorted(maps.Keys(byAge)) {
		a := byAge[t]
		d.ages = append(d.ages, *a)
		d.Exposure += t * (a.failed + a.left - a.entered)
	}
	return d
}

// Interval is a 95% interval: its lower and upper end.
type Interval [2]float64

// Fit is a curve fitted by maximum likelihood. Its intervals are Wald's, on the log scale.
type Fit struct {
	Curve
	ShapeInterval Interval `json:"shape_interval"`
	ScaleInterval Interval `json:"scale_interval"`
	MTTF          float64  `json:"mttf"`
	MTTFInterval  Interval `json:"mttf_interval"`
	LogLikelihood float64  `json:"loglik"`
	AIC           float64  `json:"aic"`
	// covariance is that of μ and ln σ.
	covariance symmetric
}

// symmetric is the matrix [[a b] [b c]].
type symmetric struct{ a, b, c float64 }

func (m symmetric) inverse() (inv symmetric, positive bool) {
	det := m.a*m.c - m.b*m.b
	return symmetric{m.c / det, -m.b / det, m.a / det}, m.a > 0 && det > 0
}

// likelihood is the log-likelihood at a point, with its gradient and negated Hessian in μ and ln σ.
type likelihood struct {
	value, dMu, dSigma float64
	information        symmetric
}

func (d *Data) likelihood(f Family, mu, logSigma float64) (l likelihood) {
	sigma := math.Exp(logSigma)
	add := func(n, z float64, t term) {
		l.value += n * t.value
		l.dMu -= n * t.slope / sigma
		l.dSigma -= n * t.slope * z
		l.information.a -= n * t.bend / (sigma * sigma)
		l.information.b -= n * (t.bend*z + t.slope) / sigma
		l.information.c -= n * (t.bend*z + t.slope) * z
	}
	for _, a := range d.ages {
		z := (a.log - mu) / sigma
		if a.failed > 0 {
			add(a.failed, z, f.logDensity(z))
			l.value -= a.failed * (logSigma + a.log)
			l.dSigma -= a.failed
		}
		// A drive that entered late is known to have survived until then, which divides its likelihood.
		if n := a.left - a.entered; n != 0 {
			add(n, z, f.logSurvival(z))
		}
	}
	return l
}

// Fit fits one family. Its error is ErrTooFew, with under five failures, or ErrNoMaximum.
func (d *Data) Fit(f Family) (Fit, error) {
	if d.Failures < minFailures {
		return Fit{}, fmt.Errorf("%w: %d, where %d are needed", ErrTooFew, d.Failures, minFailures)
	}
	mu, logSigma := math.Log(d.Exposure/float64(d.Failures)), 0.0
	fit, parameters, ok := Fit{covariance: symmetric{a: 1 / float64(d.Failures)}}, 1.0, true
	if f != Exponential {
		if mu, logSigma, ok = d.maximise(f, mu); !ok {
			return Fit{}, ErrNoMaximum
		}
	}
	l := d.likelihood(f, mu, logSigma)
	if f != Exponential {
		parameters = 2
		fit.covariance, ok = l.information.inverse()
	}
	fit.Curve, fit.LogLikelihood, fit.AIC = curveAt(f, mu, logSigma), l.value, 2*parameters-2*l.value
	fit.MTTF = fit.Mean()
	const h = 1e-6
	cov, slope := fit.covariance, math.Log(curveAt(f, mu, logSigma+h).Mean()/fit.MTTF)/h
	fit.ShapeInterval, fit.ScaleInterval = wald(fit.Shape, cov.c), wald(fit.Scale, cov.a)
	fit.MTTFInterval = wald(fit.MTTF, cov.a+2*slope*cov.b+slope*slope*cov.c)
	if top := max(fit.ShapeInterval[1], fit.ScaleInterval[1], fit.MTTFInterval[1], math.Abs(fit.AIC)); !ok || !(top < math.MaxFloat64) {
		return Fit{}, ErrNoMaximum
	}
	return fit, nil
}

func wald(estimate, logVariance float64) Interval {
	factor := math.Exp(distuv.UnitNormal.Quantile(0.975) * math.Sqrt(logVariance))
	return Interval{estimate / factor, estimate * factor}
}

// maximise is Newton's method, damped after Levenberg wherever a full step would go downhill.
func (d *Data) maximise(f Family, mu float64) (bestMu, logSigma float64, ok bool) {
	l, damping := d.likelihood(f, mu, 0), 0.0
	for range 500 {
		m := l.information
		if inv, positive := m.inverse(); positive {
			// What a full step would still gain.
			if l.dMu*(inv.a*l.dMu+inv.b*l.dSigma)+l.dSigma*(inv.b*l.dMu+inv.c*l.dSigma) < 1e-9 {
				return mu, logSigma, math.Abs(logSigma) < 6
			}
		}
		inv, positive := symmetric{m.a + damping, m.b, m.c + damping}.inverse()
		if positive {
			toMu, toSigma := mu+inv.a*l.dMu+inv.b*l.dSigma, logSigma+inv.b*l.dMu+inv.c*l.dSigma
			// Rounding may hide the last, tiny gains.
			if next := d.likelihood(f, toMu, toSigma); next.value >= l.value-1e-13*math.Abs(l.value) {
				mu, logSigma, l, damping = toMu, toSigma, next, damping/10
				continue
			}
		}
		damping = max(4*damping, 1e-3)
	}
	return 0, 0, false
}

// Best returns the fit with the lowest AIC.
func (d *Data) Best() (Fit, error) {
	best, err := d.Fit(Exponential)
	for _, f := range Families()[1:] {
		if fit, err := d.Fit(f); err == nil && fit.AIC < best.AIC {
			best = fit
		}
	}
	return best, err
}

// Rate returns the failures per unit of time, with its exact Poisson interval.
func (d *Data) Rate() (float64, Interval) {
	if d.Exposure <= 0 {
		return 0, Interval{}
	}
	n := float64(d.Failures)
	interval := Interval{0, distuv.ChiSquared{K: 2*n + 2}.Quantile(0.975) / 2 / d.Exposure}
	if n > 0 {
		interval[0] = distuv.ChiSquared{K: 2 * n}.Quantile(0.025) / 2 / d.Exposure
	}
	return n / d.Exposure, interval
}

// Phase places a Weibull fit on the bathtub curve: "early" failures, "wear-out",
// or "random" if the shape's interval includes 1.
func (f Fit) Phase() string {
	switch {
	case f.ShapeInterval[1] < 1:
		return "early"
	case f.ShapeInterval[0] > 1:
		return "wear-out"
	}
	return "random"
}
