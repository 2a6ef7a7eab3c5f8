package orf

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

const rankSumLevel = 0.01

// Selection is the outcome of feature selection for one drive model.
type Selection struct {
	DriveModel string `json:"model"`
	// Detection is the out-of-bag rate with every attribute that passed the rank-sum test.
	Detection  float64     `json:"detection"`
	Attributes []Candidate `json:"attributes"`
}

// Candidate is the verdict on one attribute.
type Candidate struct {
	Attribute string `json:"attribute"`
	// P and ChangeP are the rank-sum test's, for the value and for its rise per day.
	P       float64  `json:"p"`
	ChangeP *float64 `json:"change_p,omitempty"`
	// Loss is the detection lost when it alone is left out; nil if the test had already dropped it.
	Loss *float64 `json:"loss,omitempty"`
	Kept bool     `json:"kept"`
}

// ranks counts each value of one feature among negative and positive samples.
type ranks [2][256]float64

// p is the two-sided P of Wilcoxon's rank-sum test, by the normal approximation
// with the correction for ties. Missing values take no part.
func (r *ranks) p() float64 {
	var n, positives, sum, ties float64
	for v := 1; v < len(r[0]); v++ {
		t := r[0][v] + r[1][v]
		sum += r[1][v] * (n + (t+1)/2)
		n, positives, ties = n+t, positives+r[1][v], ties+t*t*t-t
	}
	variance := positives * (n - positives) / 12 * (n + 1 - ties/(n*(n-1)))
	if !(variance > 1e-6*n) {
		return 1
	}
	return math.Erfc(math.Abs(sum-positives*(n+1)/2) / math.Sqrt(2*variance))
}

// Select chooses among cfg.Attrs for each drive model. A rank-sum test at 1% drops
// those that are alike before a failure and otherwise. The rest are then left out
// one at a time, least useful first, and stay out if detection doesn't suffer.
// It returns ctx's error if ctx ends first.
func Select(ctx context.Context, src Source, cfg Config) ([]Selection, []Untrained, error) {
	cfg.Replay, cfg.DriveShare = true, min(cfg.DriveShare, Default().DriveShare)
	c, err := newClass(src, cfg)
	if err != nil {
		return nil, nil, err
	}
	counts := map[*trainee][]ranks{}
	for _, t := range c.trainees {
		all := make([]ranks, len(t.scratch))
		counts[t], t.watch = all, func(s forest.Sample) {
			class := 0
			if s.Positive {
				class = 1
			}
			for f, v := range s.X {
				all[f][class][v]++
			}
		}
	}
	if err := c.study(ctx); err != nil {
		return nil, nil, err
	}
	if len(c.trainees) == 0 {
		return nil, c.untrained, nothingToLearn(c.untrained)
	}
	var all []Selection
	for _, family := range slices.Sorted(maps.Keys(c.trainees)) {
		t := c.trainees[family]
		all = append(all, t.choose(ctx, counts[t]))
		if err := ctx.Err(); err != nil {
			return nil, nil, err
		}
	}
	return all, c.untrained, nil
}

// choose gives a result that means nothing if ctx has ended.
func (t *trainee) choose(ctx context.Context, counts []ranks) Selection {
	sel := Selection{DriveModel: t.name}
	features := map[string][]int{}
	at := t.schema.start()
	for _, a := range t.schema.attrs {
		c := Candidate{Attribute: a.String(), P: counts[at].p()}
		if t.schema.span(a) > 1 {
			c.ChangeP = new(counts[at+1].p())
		}
		c.Kept = c.P < rankSumLevel || c.ChangeP != nil && *c.ChangeP < rankSumLevel
		for range t.schema.span(a) {
			features[c.Attribute] = append(features[c.Attribute], at)
			at++
		}
		sel.Attributes = append(sel.Attributes, c)
	}
	samples := t.recall()
	without := func(attribute string) float64 {
		var use []int
		for _, c := range sel.Attributes {
			if c.Kept && c.Attribute != attribute {
				use = append(use, features[c.Attribute]...)
			}
		}
		return t.detection(ctx, samples, use)
	}
	sel.Detection = without("")
	for i, c := range sel.Attributes {
		if c.Kept {
			sel.Attributes[i].Loss = new(sel.Detection - without(c.Attribute))
		}
	}
	slices.SortStableFunc(sel.Attributes, func(a, b Candidate) int {
		none := new(math.Inf(-1))
		return cmp.Compare(*cmp.Or(b.Loss, none), *cmp.Or(a.Loss, none))
	})
	// Two copies of one attribute each lose nothing alone, so each drop is tried anew.
	for i, c := range slices.Backward(sel.Attributes) {
		if c.Kept && i > 0 && without(c.Attribute) >= sel.Detection {
			sel.Attributes[i].Kept = false
		}
	}
	return sel
}

// detection grows a forest on some of the features, and measures it on the
// remembered samples, each by the trees that never saw its drive.
func (t *trainee) detection(ctx context.Context, samples []forest.Sample, features []int) float64 {
	if len(features) == 0 {
		return 0
	}
	f := forest.New(t.cfg.params())
	f.Restrict(features)
	if regrow(ctx, f, t.cfg.Trees, samples) != nil {
		return 0
	}
	failed, healthy := map[uint32]float32{}, map[uint32]float32{}
	for _, s := range samples {
		top := healthy
		if s.Positive {
			top = failed
		}
		top[s.Group] = max(top[s.Group], f.ScoreUnseen(s.X, s.Group))
	}
	// Drives without a remembered sample are the quiet ones, and count as scoring zero.
	good := slices.Collect(maps.Values(healthy))
	good = append(good, make([]float32, max(0, len(t.drives)-t.own-len(good)))...)
	return shareAbove(slices.Collect(maps.Values(failed)), limit(good, t.cfg.FalseAlarms))
}
