package forest

import (
	"math"

	"github.com/vlsd-storage/vlsd/health/internal/wire"
)

// Code encodes or decodes a forest that New made with the same Params, for
// vectors of the given width. It leaves out the leaves' pending samples.
func (f *Forest) Code(c *wire.Codec, width int) {
	wire.Int(c, &f.planted, math.MaxInt64/2)
	wire.Int(c, &f.Replaced, math.MaxInt64/2)
	for _, t := range f.trees {
		t.code(c, width)
	}
	if c.Reading() {
		f.start()
	}
}

func (t *tree) code(c *wire.Codec, width int) {
	wire.Int(c, &t.salt, math.MaxUint32)
	wire.Int(c, &t.born, math.MaxInt64/2)
	for _, v := range []*float64{&t.age, &t.tested[0], &t.tested[1], &t.wrong[0], &t.wrong[1]} {
		c.Float64(v)
	}
	i := 0
	if c.Reading() {
		t.leaves = nil
	}
	wire.List(c, &t.nodes, MaxNodes, func(n *node) {
		if c.Reading() {
			t.leaves = append(t.leaves, leaf{})
		}
		n.code(c, i, &t.leaves[i], width)
		i++
	})
	c.Check(len(t.nodes) > 0, "a tree has no root")
	for i, n := range t.nodes {
		// Children after their parent: every walk ends.
		c.Check(n.isLeaf() || int(n.left) > i && int(n.left)+1 < len(t.nodes), "a tree's links are wrong")
	}
}

func (n *node) code(c *wire.Codec, at int, l *leaf, width int) {
	c.Float32(&n.p)
	c.Check(n.p <= 1, "a probability is above 1")
	left := n.left
	if n.isLeaf() {
		left = 0
	}
	if wire.Int(c, &left, MaxNodes); left != 0 {
		n.left = left
		wire.Int(c, &n.feature, uint16(width-1))
		wire.Int(c, &n.threshold, leafThreshold-1)
		return
	}
	*n = leafNode(at, n.p)
	c.Float64(&l.pos)
	c.Float64(&l.neg)
	c.Float32(&l.prior)
	c.Check(l.prior <= 1, "a probability is above 1")
	wire.Int(c, &l.depth, math.MaxUint8)
}

// Code encodes or decodes the memory.
func (m *Memory) Code(c *wire.Codec, width int) {
	for in := range strata {
		c.Float64(&m.seen[in])
		c.Check(m.seen[in] <= 2*span, "the memory stands for too many samples")
		wire.List(c, &m.kept[in], capacity[in], func(s *Sample) {
			s.Code(c, width)
			if c.Reading() {
				s.Positive = in == Positive
			}
		})
	}
}

// Code encodes or decodes all of s but its label.
func (s *Sample) Code(c *wire.Codec, width int) {
	wire.Int(c, &s.Group, math.MaxUint32)
	c.Float32(&s.Weight)
	c.Check(s.Weight <= 1e6, "a sample's weight is too large")
	c.Bytes(&s.X, width)
}
