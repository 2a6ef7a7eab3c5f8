package forest

import "slices"

const (
	// MaxNodes bounds a tree.
	MaxNodes = 4095
	// smoothing is how many samples' worth of its parent's estimate a leaf starts with.
	smoothing = 5
	// oobWindow is about how many recent tests of each class the out-of-bag error covers.
	oobWindow = 200
	// oobEnough is how many tests of each class it takes to condemn a tree.
	oobEnough = 50
	// maxPending bounds the samples that a leaf holds while it looks for a split.
	maxPending = 4096
)

// node is kept small, apart from its leaf, because scoring reads nothing else.
// A leaf is its own left child, under a threshold that no value exceeds.
type node struct {
	p         float32
	left      uint16 // the right child follows the left
	feature   uint16
	threshold uint8 // values above it go right
}

const leafThreshold = 255

func leafNode(at int, p float32) node { return node{p: p, left: uint16(at), threshold: leafThreshold} }

func (n *node) isLeaf() bool { return n.threshold == leafThreshold }

// child has no branch to mispredict.
func (n *node) child(x []byte) int {
	return int(n.left) + int((uint32(n.threshold)-uint32(feature(x, int(n.feature))))>>31)
}

// sumLeaves adds up the trees' estimates for x. It walks four at once, so that
// each waits for memory while the others work.
func sumLeaves(trees []*tree, x []byte) (sum float32) {
	for ; len(trees) >= 4; trees = trees[4:] {
		ta, tb, tc, td := trees[0].nodes, trees[1].nodes, trees[2].nodes, trees[3].nodes
		a, b, c, d := &ta[0], &tb[0], &tc[0], &td[0]
		for a.threshold&b.threshold&c.threshold&d.threshold != leafThreshold {
			a, b, c, d = &ta[a.child(x)], &tb[b.child(x)], &tc[c.child(x)], &td[d.child(x)]
		}
		sum += a.p + b.p + c.p + d.p
	}
	for _, t := range trees {
		sum += t.nodes[t.find(x)].p
	}
	return sum
}

// feature reads one that was added after x was made as zero, which means missing.
func feature(x []byte, i int) byte {
	if i < len(x) {
		return x[i]
	}
	return 0
}

type counts struct{ pos, neg float64 }

func (c counts) total() float64 { return c.pos + c.neg }

func (c *counts) add(s *Sample) {
	if s.Positive {
		c.pos += float64(s.Weight)
	} else {
		c.neg += float64(s.Weight)
	}
}

func tally(samples []Sample) (c counts) {
	for i := range samples {
		c.add(&samples[i])
	}
	return c
}

type leaf struct {
	counts
	prior float32
	depth uint8
	// pending holds the latest samples, and untried their weight since the last search for a split.
	pending []Sample
	untried float64
}

func (l *leaf) estimate() float32 {
	return float32((l.pos + smoothing*float64(l.prior)) / (l.total() + smoothing))
}

type tree struct {
	nodes  []node
	leaves []leaf // one for each node, in use while that node is a leaf
	salt   uint32
	born   int64
	age    float64 // samples taken
	// Out-of-bag tests of each class, negative first, and the share that were wrong.
	tested, wrong [2]float64
}

func (t *tree) find(x []byte) int {
	i := 0
	for !t.nodes[i].isLeaf() {
		i = t.nodes[i].child(x)
	}
	return i
}

func (t *tree) learn(s Sample, sp *splitter) {
	i := t.find(s.X)
	l := &t.leaves[i]
	l.add(&s)
	t.nodes[i].p = l.estimate()
	t.age += float64(s.Weight)
	if !t.canSplit(i, sp.p) {
		return
	}
	if len(l.pending) == maxPending {
		l.pending = slices.Delete(l.pending, 0, maxPending/2)
	}
	l.pending = append(l.pending, s)
	// Searching after every sample would cost far more and find the same split a moment sooner.
	if l.untried += float64(s.Weight); l.untried <= sp.p.MinSamples {
		return
	}
	l.untried = 0
	if best, ok := sp.best(l.pending); ok {
		t.divide(i, best)
	}
}

func (t *tree) canSplit(i int, p *Params) bool {
	return int(t.leaves[i].depth) < p.MaxDepth && len(t.nodes)+2 <= MaxNodes
}

func (t *tree) divide(i int, s split) {
	n := &t.nodes[i]
	n.left, n.feature, n.threshold = uint16(len(t.nodes)), uint16(s.feature), s.threshold
	child := leaf{prior: n.p, depth: t.leaves[i].depth + 1}
	t.leaves[i] = leaf{}
	for _, child.counts = range []counts{s.left, s.right} {
		t.nodes, t.leaves = append(t.nodes, leafNode(len(t.nodes), child.estimate())), append(t.leaves, child)
	}
}

// growFrom splits leaf i for as long as the samples, which it reorders, allow.
func (t *tree) growFrom(i int, samples []Sample, sp *splitter) {
	if !t.canSplit(i, sp.p) {
		return
	}
	best, ok := sp.best(samples)
	if !ok {
		return
	}
	t.divide(i, best)
	n := 0
	for j := range samples {
		if feature(samples[j].X, best.feature) <= best.threshold {
			samples[n], samples[j] = samples[j], samples[n]
			n++
		}
	}
	left := int(t.nodes[i].left)
	t.growFrom(left, samples[:n], sp)
	t.growFrom(left+1, samples[n:], sp)
}

// test scores the tree on a sample that it didn't take. With so few positives no
// leaf may ever reach one half, so a tree says "positive" above its root's estimate.
func (t *tree) test(s Sample) {
	class, wrong := 0, 0.0
	if s.Positive {
		class = 1
	}
	if t.nodes[t.find(s.X)].p > t.nodes[0].p != s.Positive {
		wrong = 1
	}
	t.tested[class] = min(t.tested[class]+1, oobWindow)
	t.wrong[class] += (wrong - t.wrong[class]) / t.tested[class]
}

// oobError is the mean of the two classes' error rates: one half for a useless tree.
func (t *tree) oobError() float64 {
	if min(t.tested[0], t.tested[1]) < oobEnough {
		return 0
	}
	return (t.wrong[0] + t.wrong[1]) / 2
}
