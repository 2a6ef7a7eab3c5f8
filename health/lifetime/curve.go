// Package lifetime fits survival curves to drives of which most are still
// running and many were already old when first seen, and forecasts failures.
// Times are in any one unit.
package lifetime

import (
	"math"

	"gonum.org/v1/gonum/stat/distuv"
)

// Family is a kind of curve.
type Family string

// The families.
const (
	Exponential Family = "exponential"
	Weibull     Family = "weibull"
	LogNormal   Family = "lognormal"
)

// Families lists them all.
func Families() []Family { return []Family{Exponential, Weibull, LogNormal} }

// Curve is a distribution of lifetimes. An exponential's Shape is 1. A
// log-normal's Shape is σ, and its Scale exp(μ).
type Curve struct {
	Family Family  `json:"-"`
	Shape  float64 `json:"shape"`
	Scale  float64 `json:"scale"`
}

// location returns the centre and spread of the logarithm of a lifetime.
func (c Curve) location() (mu, sigma float64) {
	if c.Family == LogNormal {
		return math.Log(c.Scale), c.Shape
	}
	return math.Log(c.Scale), 1 / c.Shape
}

func curveAt(f Family, mu, logSigma float64) Curve {
	if f == LogNormal {
		return Curve{f, math.Exp(logSigma), math.Exp(mu)}
	}
	return Curve{f, math.Exp(-logSigma), math.Exp(mu)}
}

func (c Curve) logSurvival(t float64) float64 {
	if t <= 0 {
		return 0
	}
	mu, sigma := c.location()
	return c.Family.logSurvival((math.Log(t) - mu) / sigma).value
}

// Survival returns the share of drives that outlive t.
func (c Curve) Survival(t float64) float64 { return math.Exp(c.logSurvival(t)) }

// Hazard returns the failure rate of drives of age t, per unit of time.
func (c Curve) Hazard(t float64) float64 {
	mu, sigma := c.location()
	return -c.Family.logSurvival((math.Log(t)-mu)/sigma).slope / (sigma * t)
}

// Mean returns the mean time to failure.
func (c Curve) Mean() float64 {
	if c.Family == LogNormal {
		return c.Scale * math.Exp(c.Shape*c.Shape/2)
	}
	return c.Scale * math.Gamma(1+1/c.Shape)
}

// term is a function of the standardised log age z, with its first two derivatives.
type term struct{ value, slope, bend float64 }

func (f Family) logDensity(z float64) term {
	if f == LogNormal {
		return term{distuv.UnitNormal.LogProb(z), -z, -1}
	}
	e := math.Exp(z)
	return term{z - e, 1 - e, -e}
}

func (f Family) logSurvival(z float64) term {
	if f != LogNormal {
		e := math.Exp(z)
		return term{-e, -e, -e}
	}
	var value, hazard float64
	if z < 30 {
		value = math.Log(math.Erfc(z/math.Sqrt2) / 2)
		hazard = math.Exp(distuv.UnitNormal.LogProb(z) - value)
	} else { // erfc would soon underflow
		hazard = z + 1/(z+2/(z+3/z))
		value = distuv.UnitNormal.LogProb(z) - math.Log(hazard)
	}
	return term{value, -hazard, -hazard * (hazard - z)}
}
