// Package forest is an online random forest for two classes, one of them rare,
// over vectors of byte-sized features.
package forest

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Params shapes the trees. orf.Config documents each field.
type Params struct {
	Trees, Tests, MaxDepth       int
	MinSamples, MinLeaf, MinGain float64
	MaxOOBError, MinAge          float64
	GroupShare                   float64
	Seed                         int64
}

// Sample is one labelled vector.
type Sample struct {
	X        []byte
	Positive bool
	// Group ties together samples that aren't independent: those of one drive.
	Group uint32
	// Weight is how many times a tree takes the sample, on average.
	Weight float32
}

// Forest is not safe for concurrent use.
type Forest struct {
	p      Params
	trees  []*tree
	rng    *rand.Rand
	draws  []int
	voters []*tree
	split  splitter
	// planted numbers the trees ever made, and so seeds them.
	planted int64
	// Replaced counts the trees given up for their out-of-bag error.
	Replaced int64
}

// oobThinning is how many negative samples pass for each one that measures the trees.
const oobThinning = 16

// New returns a forest of blank trees.
func New(p Params) *Forest {
	f := &Forest{p: p}
	f.start()
	for range p.Trees {
		f.trees = append(f.trees, f.blank())
	}
	return f
}

func (f *Forest) start() {
	f.rng = rand.New(rand.NewPCG(uint64(f.p.Seed), uint64(f.planted)))
	f.draws = make([]int, f.p.Trees)
	f.split = splitter{p: &f.p, rng: f.rng}
}

func (f *Forest) blank() *tree {
	f.planted++
	return &tree{salt: f.rng.Uint32(), born: f.planted, nodes: []node{leafNode(0, 0)}, leaves: []leaf{{}}}
}

// inBag reports whether t may learn from the group.
func (f *Forest) inBag(t *tree, group uint32) bool {
	h := (uint64(t.salt)<<32 | uint64(group)) * 0x9e3779b97f4a7c15
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	return float64(h>>32) < f.p.GroupShare*(1<<32)
}

// Score returns the mean estimate that x is positive, among the trees that have learnt anything.
func (f *Forest) Score(x []byte) float32 {
	voters := 0
	for _, t := range f.trees {
		if t.age > 0 {
			voters++
		}
	}
	return sumLeaves(f.trees, x) / float32(max(voters, 1)) // a blank tree adds nothing
}

// ScoreUnseen is Score by only those trees that never learn from the group, if there are any.
func (f *Forest) ScoreUnseen(x []byte, group uint32) float32 {
	f.voters = f.voters[:0]
	for _, t := range f.trees {
		if t.age > 0 && !f.inBag(t, group) {
			f.voters = append(f.voters, t)
		}
	}
	if len(f.voters) == 0 {
		return f.Score(x)
	}
	return sumLeaves(f.voters, x) / float32(len(f.voters))
}

// Contributions says how far the tests of each feature moved x's score.
func (f *Forest) Contributions(x []byte) []float32 {
	moved := make([]float32, len(x))
	for _, t := range f.trees {
		for n := t.nodes[0]; !n.isLeaf(); {
			next := t.nodes[n.child(x)]
			moved[n.feature] += (next.p - n.p) / float32(len(f.trees))
			n = next
		}
	}
	return moved
}

// Learn gives s to each tree a Poisson number of times. A tree that draws zero
// is tested on it instead, and is replaced once it is old and often wrong: by
// one grown from what recall returns, which may be nothing.
func (f *Forest) Learn(s Sample, recall func() []Sample) {
	// One Poisson draw dealt out among the trees equals one draw for each.
	total := poisson(f.rng, float64(s.Weight)*float64(len(f.trees)))
	measure := s.Positive || f.rng.IntN(oobThinning) == 0
	if total == 0 && !measure {
		return
	}
	clear(f.draws)
	for range total {
		f.draws[f.rng.IntN(len(f.trees))]++
	}
	if total > 0 {
		s.X = slices.Clone(s.X)
	}
	for i, t := range f.trees {
		switch {
		case f.draws[i] > 0 && f.inBag(t, s.Group):
			s.Weight = float32(f.draws[i])
			t.learn(s, &f.split)
		case measure:
			t.test(s)
			if t.age > f.p.MinAge && t.oobError() > f.p.MaxOOBError {
				f.trees[i] = f.grow(recall())
				f.Replaced++
			}
		}
	}
}

// Regrow replaces the n oldest trees by ones grown from the samples.
func (f *Forest) Regrow(n int, samples []Sample) {
	for range min(n, len(f.trees)) {
		oldest := 0
		for i, t := range f.trees {
			if t.born < f.trees[oldest].born {
				oldest = i
			}
		}
		f.trees[oldest] = f.grow(samples)
	}
}

func (f *Forest) grow(samples []Sample) *tree {
	t := f.blank()
	bag := make([]Sample, 0, len(samples))
	for _, s := range samples {
		if f.inBag(t, s.Group) {
			bag = append(bag, s)
		}
	}
	t.leaves[0].counts = tally(bag)
	t.age = t.leaves[0].total()
	t.leaves[0].prior = float32(t.leaves[0].pos / max(t.age, 1))
	t.nodes[0].p = t.leaves[0].estimate()
	t.growFrom(0, bag, &f.split)
	return t
}

// Restrict limits new tests to the given features; nil lifts the limit.
func (f *Forest) Restrict(features []int) { f.split.features = features }

// Nodes counts the nodes of all trees.
func (f *Forest) Nodes() int {
	n := 0
	for _, t := range f.trees {
		n += len(t.nodes)
	}
	return n
}

// poisson counts unit-rate arrivals up to mean, which is exact and can't underflow.
func poisson(rng *rand.Rand, mean float64) int {
	n := 0
	for t := rng.ExpFloat64(); t < math.Min(mean, 1e6); t += rng.ExpFloat64() {
		n++
	}
	return n
}
