package forest

import (
	"math/rand/v2"
	"slices"
)

// Stratum is a kind of sample with a reservoir of its own, so that the common
// kinds can't crowd out the rare ones, which decide where the alarm belongs.
type Stratum int

// The strata.
const (
	Positive Stratum = iota
	Active           // negative, with errors in the last few days
	Scarred          // negative, with older errors
	Quiet            // negative, with none
	strata
)

var capacity = [strata]int{8192, 16384, 4096, 8192}

// span is about how many samples the memory stands for. Older ones fade out.
const span = 20e6

// Memory is a bounded random sample of all that was learnt, from which trees can be grown anew.
type Memory struct {
	kept [strata][]Sample
	seen [strata]float64
}

// Add offers s, and copies it if it is kept.
func (m *Memory) Add(s Sample, in Stratum, rng *rand.Rand) {
	m.seen[in]++
	kept := m.kept[in]
	if n := float64(len(kept)); len(kept) < capacity[in] && rng.Float64()*m.seen[in] < n+1 {
		s.X = slices.Clone(s.X)
		m.kept[in] = append(kept, s)
	} else if i := rng.Float64() * m.seen[in]; i < n {
		s.X = slices.Clone(s.X)
		kept[int(i)] = s
	}
	if m.seen[in] > span {
		m.fade(rng)
	}
}

func (m *Memory) fade(rng *rand.Rand) {
	for in, kept := range m.kept {
		m.seen[in] *= 0.9
		for float64(len(kept)) > m.seen[in] {
			kept[rng.IntN(len(kept))] = kept[len(kept)-1]
			kept = kept[:len(kept)-1]
		}
		m.kept[in] = kept
	}
}

// Forget drops the group's negative samples.
func (m *Memory) Forget(group uint32) {
	for in := Active; in < strata; in++ {
		if before := len(m.kept[in]); before > 0 {
			m.kept[in] = slices.DeleteFunc(m.kept[in], func(s Sample) bool { return s.Group == group })
			m.seen[in] *= float64(len(m.kept[in])) / float64(before)
		}
	}
}

// Recall returns the samples, each weighted for those that it stands for.
func (m *Memory) Recall() []Sample {
	var all []Sample
	for in, kept := range m.kept {
		for _, s := range kept {
			s.Weight *= float32(m.seen[in] / float64(len(kept)))
			all = append(all, s)
		}
	}
	return all
}
