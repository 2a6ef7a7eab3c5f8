// Package orf predicts that a drive will fail within days, from its daily SMART
// values and error counters, with an online random forest (Xiong's ORF).
//
// Train builds a Set with one Model for each drive model. A Model scores a
// Drive's samples as they come and, through Learn, goes on learning from them.
// Without data to train on, start from a Starter model's CopyFor.
package orf

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

// Config holds a model's settings. Start from Default or Paper.
type Config struct {
	// Days is the horizon: a sample is positive if its drive fails within it.
	Days int
	// FalseAlarms is the share of healthy drives that may ever raise an alarm.
	FalseAlarms float64
	// Attrs are the attributes to use, of those that the data has.
	Attrs []health.Attr
	Seed  int64

	Trees, MaxDepth int
	// LambdaP and LambdaN are how often a tree takes a positive and a negative sample, on average.
	LambdaP, LambdaN float64
	// A leaf with more than MinSamples splits on the best of Tests random tests, if
	// the Gini gain exceeds MinGain and each side has at least MinLeaf.
	Tests                        int
	MinSamples, MinGain, MinLeaf float64
	// A tree is replaced once it has taken more than MinAge samples and its
	// out-of-bag error, averaged over both classes, exceeds MaxOOBError.
	MinAge, MaxOOBError float64

	// The rest extend the paper.

	// DriveShare is the share of drives that each tree may learn from. The other
	// trees judge a drive as if it were new, which calibrates the alarm fairly.
	DriveShare float64
	// Trends adds features for how fast the error counts rise.
	Trends bool
	// Focus weights more heavily the days on which a healthy drive has new errors.
	Focus bool
	// Replay keeps a bounded sample of the past, and regrows trees from it in turn.
	Replay bool
	// Latch makes a drive's score the highest risk that it has had.
	Latch bool
}

// Default returns the tuned settings.
func Default() Config {
	return Config{
		Days: 7, FalseAlarms: 0.01, Seed: 1,
		Attrs: attrs(
			[]uint8{5, 9, 10, 183, 184, 187, 188, 189, 193, 194, 196, 197, 198, 199},
			[]uint8{1, 3, 5, 7, 187}, counters...),
		Trees: 100, MaxDepth: 10, LambdaP: 1, LambdaN: 0.02,
		Tests: 20, MinSamples: 200, MinLeaf: 15, MinAge: 2000, MaxOOBError: 0.47,
		DriveShare: 0.6, Trends: true, Focus: true, Replay: true, Latch: true,
	}
}

// Paper returns the published settings. The paper gives no limits for replacing a tree.
func Paper() Config {
	ids := []uint8{1, 5, 7, 9, 12, 183, 184, 187, 189, 193, 197, 198, 199}
	return Config{
		Days: 7, FalseAlarms: 0.01, Seed: 1, Attrs: attrs(ids, ids),
		Trees: 30, MaxDepth: 64, LambdaP: 1, LambdaN: 0.02,
		Tests: 5000, MinSamples: 200, MinGain: 0.1, MinAge: 2000, MaxOOBError: 0.47,
		DriveShare: 1,
	}
}

var counters = []health.Attr{
	health.AbortedCommands, health.MediumErrors, health.LinkFailures,
	health.ParityErrors, health.HardwareErrors, health.SMARTWarnings,
}

func attrs(raw, normalized []uint8, more ...health.Attr) []health.Attr {
	var all []health.Attr
	for _, id := range raw {
		all = append(all, health.Raw(id))
	}
	for _, id := range normalized {
		all = append(all, health.Normalized(id))
	}
	return append(all, more...)
}

const (
	maxDays  = 60
	maxTrees = 1000
	maxTests = 100_000
	maxAttrs = int(health.SMARTWarnings) + 1
)

// Check returns an error that names each setting which is out of range.
func (c Config) Check() error {
	var errs []error
	within := func(name string, v, lo, hi float64) {
		if !(v >= lo && v <= hi) {
			errs = append(errs, fmt.Errorf("%s is %g, and must be from %g to %g", name, v, lo, hi))
		}
	}
	within("days", float64(c.Days), 1, maxDays)
	within("the false alarm rate", c.FalseAlarms, 0, 0.5)
	within("the number of attributes", float64(len(c.Attrs)), 1, float64(maxAttrs))
	within("the seed", float64(c.Seed), 0, math.MaxInt64)
	within("the number of trees", float64(c.Trees), 1, maxTrees)
	within("the depth", float64(c.MaxDepth), 1, math.MaxUint8)
	within("lambda-p", c.LambdaP, 1e-6, 100)
	within("lambda-n", c.LambdaN, 1e-6, 100)
	within("the number of tests", float64(c.Tests), 1, maxTests)
	within("min-samples", c.MinSamples, 1, 1e9)
	within("min-gain", c.MinGain, 0, 0.5)
	within("min-leaf", c.MinLeaf, 0, 1e9)
	within("min-age", c.MinAge, 0, 1e15)
	within("max-oob-error", c.MaxOOBError, 0, 1)
	within("drive-share", c.DriveShare, 0.05, 1)
	return errors.Join(errs...)
}

// Uses reports whether a is among c.Attrs.
func (c Config) Uses(a health.Attr) bool { return slices.Contains(c.Attrs, a) }

func (c Config) params() forest.Params {
	return forest.Params{
		Trees: c.Trees, Tests: c.Tests, MaxDepth: c.MaxDepth,
		MinSamples: c.MinSamples, MinLeaf: c.MinLeaf, MinGain: c.MinGain,
		MaxOOBError: c.MaxOOBError, MinAge: c.MinAge, GroupShare: c.DriveShare, Seed: c.Seed,
	}
}
