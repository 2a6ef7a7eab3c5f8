package forest

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func params(t *testing.T) (Params, *rand.Rand) {
	seed := testenv.Seed(t)
	return Params{
		Trees: 10, Tests: 200, MaxDepth: 8, MinSamples: 200, MinGain: 0.1,
		MaxOOBError: 0.47, MinAge: 500, GroupShare: 1, Seed: int64(seed >> 1),
	}, rand.New(rand.NewPCG(seed, 1))
}

func nothing() []Sample { return nil }

// teach shows that the class is whether the second feature is high, or else low.
func teach(f *Forest, rng *rand.Rand, n int, highIsPositive bool) {
	for range n {
		x := []byte{byte(rng.IntN(256)), byte(rng.IntN(256))}
		f.Learn(Sample{X: x, Positive: x[1] > 127 == highIsPositive, Weight: 1}, nothing)
	}
}

func TestALeafWaitsForEnoughSamplesAndGain(t *testing.T) {
	p, rng := params(t)
	f := New(p)
	if teach(f, rng, 120, true); f.Nodes() != p.Trees {
		t.Error("split early")
	}
	teach(f, rng, 1000, true)
	if high, low := f.Score([]byte{9, 250}), f.Score([]byte{9, 5}); high < 0.9 || low > 0.1 {
		t.Errorf("scores %v and %v", high, low)
	}
	if moved := f.Contributions([]byte{9, 250}); moved[1] < 0.3 || moved[0] > 0.1 {
		t.Errorf("contributions %v", moved)
	}
	f = New(p)
	for range 2000 {
		f.Learn(Sample{X: []byte{byte(rng.IntN(4))}, Positive: rng.IntN(2) == 0, Weight: 1}, nothing)
	}
	if f.Nodes() != p.Trees {
		t.Error("split on noise")
	}
}

func TestTreesTakeSamplesAtTheirRate(t *testing.T) {
	p, _ := params(t)
	f := New(p)
	for range 200000 {
		f.Learn(Sample{X: []byte{1}, Weight: 0.02}, nothing)
	}
	for _, tree := range f.trees {
		if math.Abs(tree.age-4000) > 400 {
			t.Errorf("a tree took %v samples, want about 4000", tree.age)
		}
	}
}

func TestOutdatedTreesAreReplaced(t *testing.T) {
	p, rng := params(t)
	p.MaxDepth = 1 // so that only a new tree can learn anew
	f := New(p)
	if teach(f, rng, 20000, true); f.Replaced != 0 {
		t.Fatalf("replaced %d sound trees", f.Replaced)
	}
	teach(f, rng, 8000, false)
	if score := f.Score([]byte{9, 5}); f.Replaced < int64(p.Trees) || score < 0.9 {
		t.Errorf("replaced %d, and the score is %v", f.Replaced, score)
	}
}

func TestUnseenScoreKnowsNothingOfItsGroup(t *testing.T) {
	p, _ := params(t)
	p.Trees, p.GroupShare = 63, 0.6
	f := New(p)
	samples := []Sample{{X: []byte{200}, Positive: true, Group: 1000, Weight: 100}}
	for group := range uint32(50) {
		samples = append(samples, Sample{X: []byte{1}, Group: group, Weight: 4})
	}
	f.Regrow(p.Trees, samples)
	if seen, unseen := f.Score([]byte{200}), f.ScoreUnseen([]byte{200}, 1000); seen < 0.2 || unseen != 0 {
		t.Errorf("seen %v, unseen %v", seen, unseen)
	}
}

func TestMemoryIsBoundedAndKeepsTheWeight(t *testing.T) {
	_, rng := params(t)
	var m Memory
	for i := range uint32(100000) {
		m.Add(Sample{X: []byte{1}, Group: i / 50000, Weight: 0.02}, Quiet, rng)
	}
	if all := m.Recall(); len(all) != capacity[Quiet] || math.Abs(tally(all).neg-2000) > 1 {
		t.Errorf("%d samples weigh %v", len(all), tally(all))
	}
	m.Forget(0)
	m.fade(rng)
	if weight := tally(m.Recall()).neg; math.Abs(weight-900) > 70 {
		t.Errorf("half of them, faded, weigh %v", weight)
	}
}
