package main

import (
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestSuccessRates(t *testing.T) {
	e := experiment{batches: 3, seed: testenv.Seed(t)}
	for _, c := range []struct {
		subject     subject
		ber         float64
		least, most float64
	}{
		{retried(256), 1e-4, 0.99, 1}, // where the paper never recovers
		{retried(0), 1e-4, 0, 0.08},
		{retried(15), 1e-5, 0.99, 1},
		{voted(3, "block"), 1e-4, 0, 0.1},
		{voted(5, "bit"), 1e-4, 0.99, 1},
	} {
		o, err := e.measure(t.Context(), c.subject, c.ber)
		if err != nil || o.wrong > 0 || o.rate() < c.least || o.rate() > c.most {
			t.Errorf("%s at %g: %+v, %v; theory gives %.4f", c.subject.graph, c.ber, o, err, c.subject.theory(c.ber))
		}
	}
}
