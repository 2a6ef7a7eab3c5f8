// Package soak qualifies a layout. It builds a volume's graph on simulated
// drives and runs a verified workload under a seeded schedule of faults, crashes
// and repairs.
//
// A run is a series of lives. Each makes a new volume, takes it through rounds
// that stay within its redundancy, where any error is a violation, and ends
// with one that goes beyond, where only wrong bytes are.
package soak

import (
	"context"
	"fmt"
	"time"

	"github.com/vlsd-storage/vlsd/internal/config"
)

const (
	// RoundsPerLife is how many rounds a volume has before it is made afresh.
	RoundsPerLife = 10
	// mostViolations ends a run that would only repeat itself.
	mostViolations = 10
)

// Options bound a run. At least one of Rounds and Duration must be set.
type Options struct {
	Seed     uint64
	Rounds   int           // for each volume
	Duration time.Duration // no round starts after this
	// Log, if set, is given each round's plan as it starts.
	Log func(line string)

	sabotage func(*drives) // for tests: breaks the drives' promises
}

// A Report counts what a run did. Faults is by kind.
type Report struct {
	Seed       uint64           `json:"seed"`
	Seconds    float64          `json:"seconds"`
	Rounds     int              `json:"rounds"`
	Beyond     int              `json:"rounds_beyond_redundancy"`
	Operations int64            `json:"operations"`
	Errors     int64            `json:"expected_errors"` // at a crash, on full disks, or beyond the redundancy
	Verified   int64            `json:"bytes_verified"`
	Faults     map[string]int64 `json:"faults"`
	Crashes    map[string]int64 `json:"crashes"`
	Repairs    map[string]int64 `json:"repairs"`
	Violations []Violation      `json:"violations"`
}

func newReport(seed uint64) *Report {
	return &Report{
		Seed: seed, Violations: []Violation{},
		Faults: map[string]int64{}, Crashes: map[string]int64{}, Repairs: map[string]int64{},
	}
}

// A Violation is a broken promise. A run of that volume alone, with this seed,
// has the same schedule from its first round.
type Violation struct {
	Volume  string `json:"volume"`
	Seed    uint64 `json:"seed"`
	Round   int    `json:"round"`
	Plan    string `json:"plan"`
	Message string `json:"message"`
}

func (v Violation) String() string {
	return fmt.Sprintf("volume %s, seed %d, round %d (%s): %s", v.Volume, v.Seed, v.Round, v.Plan, v.Message)
}

// Run soaks the volumes in turn. It never opens a path or URI that they name.
// An error means that the run could not go on, not that a promise was broken.
func Run(ctx context.Context, volumes []*config.Volume, o Options) (report Report, err error) {
	report = *newReport(o.Seed)
	if len(volumes) == 0 || o.Rounds <= 0 && o.Duration <= 0 {
		return report, fmt.Errorf("there is nothing to soak")
	}
	began := time.Now()
	defer func() { report.Seconds = time.Since(began).Seconds() }()
	more := func() bool {
		return ctx.Err() == nil && len(report.Violations) < mostViolations && (o.Duration <= 0 || time.Since(began) < o.Duration)
	}
	for cycle := 0; more() && (o.Rounds <= 0 || cycle*RoundsPerLife < o.Rounds); cycle++ {
		for _, v := range volumes {
			spec := scratchSpec(v)
			rounds := schedule(spec, o.Seed+uint64(cycle))
			if o.Rounds > 0 {
				rounds = rounds[:min(len(rounds), o.Rounds-cycle*RoundsPerLife)]
			}
			l := &life{spec: spec, seed: o.Seed + uint64(cycle), options: o, report: &report}
			if err := l.run(ctx, rounds, more); err != nil {
				return report, fmt.Errorf("volume %s: %w", v.Name, err)
			}
		}
	}
	return report, ctx.Err()
}
