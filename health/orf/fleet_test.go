package orf

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
)

// simulated is a Source. One drive in ten fails, four in five of those after
// five days of new pending sectors. Healthy drives get a few now and then.
type simulated struct {
	seed         uint64
	drives, days int
}

const firstDay health.Day = 18262 // 2020-01-01

func (simulated) Models() []string { return []string{"SIM1000-AB1234"} }

func (simulated) Attrs(string) []health.Attr { return []health.Attr{10, 194, 197, 198} }

func (f simulated) Replay(fn func(*health.Sample) error) error {
	rng := rand.New(rand.NewPCG(f.seed, 0))
	pending := make([]float64, f.drives)
	for day := range f.days {
		for i := range f.drives {
			left := f.days
			if i%10 == 0 {
				left = 10 + i*7919%(f.days-11) - day
			}
			switch {
			case left < 0:
				continue
			case left < 5 && i%50 != 0:
				pending[i] += float64(20 + rng.IntN(100))
			case rng.IntN(500) == 0:
				pending[i] += float64(1 + rng.IntN(8))
			}
			s := sampleOf(day, pending[i])
			s.Serial, s.Failed = fmt.Sprint(f.seed, "-", i), left == 0
			s.Values = append(s.Values, health.Value{Attr: 194, Value: float64(20 + rng.IntN(10))})
			if err := fn(s); err != nil {
				return err
			}
		}
	}
	return nil
}

func sampleOf(day int, pending float64) *health.Sample {
	return &health.Sample{
		Day: firstDay + health.Day(day), Serial: "one", Model: "SIM1000-AB1234",
		Values: health.Values{{Attr: 10}, {Attr: 197, Value: pending}, {Attr: 198, Value: pending}},
	}
}

func small() Config {
	cfg := Default()
	cfg.Trees = 24
	return cfg
}

func trained(t testing.TB, cfg Config) *Model {
	t.Helper()
	set, _, err := Train(t.Context(), simulated{1, 600, 60}, cfg)
	if err != nil {
		t.Fatal(err)
	}
	return set[0]
}
