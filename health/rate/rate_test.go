package rate

import (
	"errors"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestWorkedExample(t *testing.T) {
	m, _ := Paper(health.MediumErrors)
	days, ok := m.Remaining(10, 150)
	if !ok || math.Abs(m.MeanLife(10)-183.6) > 0.05 || math.Abs(days-33.6) > 0.05 {
		t.Errorf("mean life %v, remaining %v, %v", m.MeanLife(10), days, ok)
	}
	if _, ok := m.Remaining(1, 5000); ok {
		t.Error("one error gave an estimate")
	}
}

func TestPublishedSignificance(t *testing.T) {
	for _, c := range []struct {
		r    float64
		bins int
		t, p float64
	}{{-0.7555, 11, 3.460, 0.00717}, {-0.9616, 4, 4.955, 0.0384}, {-0.7879, 7, 2.861, 0.0354}} {
		if gotT, gotP := significance(c.r, c.bins); math.Abs(gotT/c.t-1) > 1e-3 || math.Abs(gotP/c.p-1) > 2e-3 {
			t.Errorf("%+v: t %v, P %v", c, gotT, gotP)
		}
	}
}

func TestFitFleetRecoversTheConstants(t *testing.T) {
	const shape = 1.508
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	fleet := func(truth Model) (drives []health.Lifetime) {
		for count, middle := range map[float64]float64{0: 0.5, 3: 2.5, 4: 5.5, 15: 11.5, 20: 23.5} {
			for range 10000 {
				life := truth.MeanLife(middle) / math.Gamma(1+1/shape) * math.Pow(rng.ExpFloat64(), 1/shape)
				drives = append(drives, health.Lifetime{
					Exit: 24 * min(life, 400), Failed: life < 400, Values: health.Values{{Attr: truth.Counter, Value: count}},
				})
			}
		}
		return drives
	}
	truth, _ := Paper(health.MediumErrors)
	drives := fleet(truth)
	fit, err := FitFleet(drives, truth.Counter, shape, 24)
	if err != nil || !fit.Significant || math.Abs(fit.N-truth.N) > 0.03 || math.Abs(fit.M-truth.M) > 0.07 {
		t.Errorf("got %+v, %v", fit, err)
	}
	if _, err := FitFleet(drives, health.LinkFailures, shape, 24); !errors.Is(err, ErrTooFewBins) {
		t.Errorf("a counter that is missing: %v", err)
	}
	backwards := Model{truth.Counter, -0.3, 6}
	if fit, err := FitFleet(fleet(backwards), truth.Counter, shape, 24); err != nil || fit.Significant {
		t.Errorf("errors that lengthen life: %+v, %v", fit, err)
	}
}
