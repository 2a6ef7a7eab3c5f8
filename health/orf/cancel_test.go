package orf

import (
	"context"
	"errors"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
)

// counted is a Source that calls each after every sample of every pass.
type counted struct {
	Source
	each func()
}

func (c counted) Replay(fn func(*health.Sample) error) error {
	return c.Source.Replay(func(s *health.Sample) error {
		defer c.each()
		return fn(s)
	})
}

func TestLongJobsEndWithTheirContext(t *testing.T) {
	cfg, fleet := small(), simulated{1, 200, 30}
	cfg.Trees = 4
	pass := 0
	_ = fleet.Replay(func(*health.Sample) error { pass++; return nil })
	for name, c := range map[string]struct {
		passes int
		run    func(context.Context, Source) error
	}{
		"train":  {2, func(ctx context.Context, src Source) error { _, _, err := Train(ctx, src, cfg); return err }},
		"select": {1, func(ctx context.Context, src Source) error { _, _, err := Select(ctx, src, cfg); return err }},
		"evaluate": {4, func(ctx context.Context, src Source) error {
			_, err := Evaluate(ctx, src, cfg, EvalOptions{TestShare: 0.5, Monthly: true})
			return err
		}},
	} {
		stops := []int{pass} // when the trees are grown
		for i := range c.passes {
			stops = append(stops, i*pass+100)
		}
		for _, stop := range stops {
			ctx, cancel := context.WithCancel(t.Context())
			n := 0
			err := c.run(ctx, counted{fleet, func() {
				if n++; n == stop {
					cancel()
				}
			}})
			if cancel(); !errors.Is(err, context.Canceled) || n > stop+4*checkEvery {
				t.Errorf("%s, cancelled at sample %d, went on to %d: %v", name, stop, n, err)
			}
		}
	}
}
