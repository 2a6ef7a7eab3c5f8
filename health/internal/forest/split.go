package forest

import "math/rand/v2"

type split struct {
	feature     int
	threshold   uint8
	left, right counts
}

// histogram holds, for each value of one feature, the counts at or below it.
type histogram struct {
	upTo   [256]counts
	lo, hi uint8
	search int // the search that filled it
}

type splitter struct {
	p          *Params
	rng        *rand.Rand
	features   []int
	histograms []histogram
	search     int
}

// gini is the impurity times the weight.
func gini(c counts) float64 { return 2 * c.pos * c.neg / c.total() }

// best tries random tests and returns the one with the highest Gini gain, if that is enough.
func (sp *splitter) best(samples []Sample) (best split, ok bool) {
	all, width := tally(samples), 0
	for i := range samples {
		width = max(width, len(samples[i].X))
	}
	if all.pos == 0 || all.neg == 0 || width == 0 {
		return split{}, false
	}
	if len(sp.histograms) < width {
		sp.histograms = make([]histogram, width)
	}
	sp.search++
	least := max(sp.p.MinLeaf, 1e-6)
	bestGain := max(sp.p.MinGain, 1e-9)
	// A feature that is constant here offers no test, so it doesn't use one up.
	for tests, tries := 0, 0; tests < sp.p.Tests && tries < 10*sp.p.Tests; tries++ {
		f := sp.rng.IntN(width)
		if sp.features != nil {
			f = sp.features[sp.rng.IntN(len(sp.features))]
		}
		h := sp.histogram(f, samples)
		if h.lo == h.hi {
			continue
		}
		tests++
		s := split{feature: f, threshold: h.lo + uint8(sp.rng.IntN(int(h.hi-h.lo)))}
		s.left = h.upTo[s.threshold]
		s.right = counts{max(0, all.pos-s.left.pos), max(0, all.neg-s.left.neg)}
		if s.left.total() < least || s.right.total() < least {
			continue
		}
		if gain := (gini(all) - gini(s.left) - gini(s.right)) / all.total(); gain > bestGain {
			best, bestGain, ok = s, gain, true
		}
	}
	return best, ok
}

func (sp *splitter) histogram(f int, samples []Sample) *histogram {
	h := &sp.histograms[f]
	if h.search == sp.search {
		return h
	}
	*h = histogram{lo: 255, search: sp.search}
	for i := range samples {
		v := feature(samples[i].X, f)
		h.upTo[v].add(&samples[i])
		h.lo, h.hi = min(h.lo, v), max(h.hi, v)
	}
	for v := h.lo; v < h.hi; v++ {
		h.upTo[v+1].pos += h.upTo[v].pos
		h.upTo[v+1].neg += h.upTo[v].neg
	}
	return h
}
