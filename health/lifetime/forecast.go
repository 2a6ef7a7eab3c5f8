package lifetime

import (
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Expected returns how many running drives of the given ages will fail within the period, on average.
func (c Curve) Expected(ages []float64, period float64) float64 {
	sum := 0.0
	for _, a := range ages {
		sum += c.failsWithin(a, period)
	}
	return sum
}

func (c Curve) failsWithin(age, period float64) float64 {
	p := -math.Expm1(c.logSurvival(age+period) - c.logSurvival(age))
	if math.IsNaN(p) { // so old that both survivals are zero
		return 1
	}
	return max(0, min(1, p))
}

// Forecast is the number of failures to come.
type Forecast struct {
	Expected float64 `json:"expected"`
	// Low and High bound the 95% prediction interval.
	Low  int `json:"low"`
	High int `json:"high"`
	// Spares is the stock that suffices 19 times out of 20.
	Spares int `json:"spares"`
}

// Forecast predicts the failures among running drives of the given ages. Its
// interval allows both for chance and for the uncertainty of the fit.
func (f Fit) Forecast(ages []float64, period float64) Forecast {
	const draws, maxGroups = 4000, 64
	sorted := slices.Sorted(slices.Values(ages))
	var groups [][2]float64 // mean age and size
	for group := range slices.Chunk(sorted, len(sorted)/maxGroups+1) {
		groups = append(groups, [2]float64{stat.Mean(group, nil), float64(len(group))})
	}
	rng := rand.New(rand.NewPCG(1, 1))
	mu, sigma := f.location()
	cov := f.covariance
	counts := make([]float64, draws)
	for i := range counts {
		u, v := rng.NormFloat64(), rng.NormFloat64()
		along := cov.b / math.Sqrt(cov.a)
		c := curveAt(f.Family, mu+math.Sqrt(cov.a)*u, math.Log(sigma)+along*u+math.Sqrt(max(0, cov.c-along*along))*v)
		for _, g := range groups {
			counts[i] += binomial(rng, g[1], c.failsWithin(g[0], period))
		}
	}
	slices.Sort(counts)
	quantile := func(p float64) int { return int(stat.Quantile(p, stat.Empirical, counts, nil)) }
	return Forecast{f.Expected(ages, period), quantile(0.025), quantile(0.975), quantile(0.95)}
}

func binomial(rng *rand.Rand, n, p float64) float64 {
	if p == 0 || p == 1 {
		return n * p
	}
	return distuv.Binomial{N: n, P: p, Src: rng}.Rand()
}
