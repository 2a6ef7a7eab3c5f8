package orf

import (
	"context"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

// checkEvery is how many samples pass between looks at the context.
const checkEvery = 256

// replay is src.Replay until ctx ends.
func replay(ctx context.Context, src Source, fn func(*health.Sample) error) error {
	n := 0
	return src.Replay(func(s *health.Sample) error {
		if n%checkEvery == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		n++
		return fn(s)
	})
}

// regrow replaces n trees, one at a time so that ctx can end it.
func regrow(ctx context.Context, f *forest.Forest, n int, samples []forest.Sample) error {
	for i := 0; i < n && ctx.Err() == nil; i++ {
		f.Regrow(1, samples)
	}
	return ctx.Err()
}
