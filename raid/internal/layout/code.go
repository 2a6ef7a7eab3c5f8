// Package layout says where the cells of a stripe lie and how a lost one is
// computed. That is all that differs between mirrors, parity and DR-net.
package layout

import (
	"math/bits"
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// A Set holds cell or slot numbers below 64.
type Set uint64

// One returns the set that holds only i.
func One(i int) Set { return 1 << i }

// Range returns the set of lo up to, but without, hi.
func Range(lo, hi int) Set { return (One(hi) - 1) &^ (One(lo) - 1) }

// Has reports whether i is in s.
func (s Set) Has(i int) bool { return s&One(i) != 0 }

// Len is the size of s.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// First is the lowest element of s.
func (s Set) First() int { return bits.TrailingZeros64(uint64(s)) }

// All yields the elements of s in rising order.
func (s Set) All(yield func(int) bool) {
	for ; s != 0 && yield(s.First()); s &= s - 1 {
	}
}

var field reedsolomon.LowLevel

// mul multiplies in GF(2^8) modulo x^8+x^4+x^3+x^2+1, the field of reedsolomon.
func mul(a, b byte) byte {
	var out [1]byte
	field.GalMulSlice(a, []byte{b}, out[:])
	return out[0]
}

// An equation says that the sum of coef[c] * cell c is zero.
type equation struct {
	cells Set
	coef  [64]byte
}

func (e *equation) set(cell int, coef byte) {
	e.coef[cell] = coef
	e.cells &^= One(cell)
	if coef != 0 {
		e.cells |= One(cell)
	}
}

// A Code relates the cells of a stripe. The data cells come first.
type Code struct {
	Data, Parity Set

	// equations[i] defines the i'th parity cell, whose coefficient is 1. Any
	// further ones are derived, and let two unknowns be solved one at a time.
	equations []equation

	mu    sync.RWMutex
	plans map[planKey]*Plan
}

func newCode(data, parity int) *Code {
	c := &Code{
		Data:      Range(0, data),
		Parity:    Range(data, data+parity),
		equations: make([]equation, parity),
		plans:     map[planKey]*Plan{},
	}
	for i := range c.equations {
		c.equations[i].set(data+i, 1)
	}
	return c
}

// parityCode has P, the XOR of the data, and Q, the sum of 2^i times cell i. With
// one data cell it is a mirror, and takes any number of copies.
func parityCode(data, parity int) *Code {
	c := newCode(data, parity)
	for p := range parity {
		coef := byte(1)
		for d := range data {
			c.equations[p].set(d, coef)
			coef = mul(coef, byte(p+1))
		}
	}
	if parity == 2 && data > 1 {
		p, q := c.equations[0], c.equations[1]
		for gone := range data {
			var e equation
			for cell := range data + parity {
				e.set(cell, q.coef[cell]^mul(q.coef[gone], p.coef[cell]))
			}
			c.equations = append(c.equations, e)
		}
	}
	return c
}

func (c *Code) defining(parity int) *equation { return &c.equations[parity-c.Data.Len()] }

// Affected returns the parity cells that depend on any of data.
func (c *Code) Affected(data Set) (parity Set) {
	for p := range c.Parity.All {
		if c.defining(p).cells&data != 0 {
			parity |= One(p)
		}
	}
	return parity
}

// Sources returns the data cells that any of parity depends on.
func (c *Code) Sources(parity Set) (data Set) {
	for p := range parity.All {
		data |= c.defining(p).cells & c.Data
	}
	return data
}

// Encode computes parity cell p into out.
func (c *Code) Encode(cells [][]byte, p int, out []byte) {
	e := c.defining(p)
	combine(out, cells, e.cells&c.Data, &e.coef)
}

// Update adds to each of parity the effect of XORing delta into data cell d.
func (c *Code) Update(cells [][]byte, parity Set, d int, delta []byte) {
	for p := range parity.All {
		if coef := c.defining(p).coef[d]; coef != 0 {
			field.GalMulSliceXor(coef, delta, cells[p])
		}
	}
}

func combine(out []byte, cells [][]byte, from Set, coef *[64]byte) {
	first := from.First()
	field.GalMulSlice(coef[first], cells[first], out)
	for c := range (from &^ One(first)).All {
		field.GalMulSliceXor(coef[c], cells[c], out)
	}
}

// A step computes one cell from others.
type step struct {
	cell int
	from Set
	coef [64]byte
}

// A Plan produces wanted cells, some of which are missing.
type Plan struct {
	Reads    Set // cells that it needs, the wanted ones that exist among them
	Computes Set // cells that Run fills in
	Lost     Set // wanted cells that cannot be had
	steps    []step
}

// Run computes p.Computes, whose buffers must exist, from p.Reads.
func (p *Plan) Run(cells [][]byte) {
	for i := range p.steps {
		s := &p.steps[i]
		combine(cells[s.cell], cells, s.from, &s.coef)
	}
}

type planKey struct {
	missing, want Set
	other         bool
}

const maxPlans = 1024

// Plan says how to get want without reading missing. Where a cell can be had in
// two ways, other takes the second.
func (c *Code) Plan(missing, want Set, other bool) *Plan {
	key := planKey{missing, want, other}
	c.mu.RLock()
	p := c.plans[key]
	c.mu.RUnlock()
	if p == nil {
		p = c.plan(key)
		c.mu.Lock()
		if len(c.plans) >= maxPlans {
			clear(c.plans)
		}
		c.plans[key] = p
		c.mu.Unlock()
	}
	return p
}

func (c *Code) plan(k planKey) *Plan {
	type solved struct {
		cell int
		by   *equation
	}
	var order []solved
	unsolved := c.peel(k.missing, k.other, func(cell int, e *equation) { order = append(order, solved{cell, e}) })

	p := &Plan{Lost: k.want & unsolved}
	need := k.want &^ unsolved
	for _, s := range slices.Backward(order) {
		if !need.Has(s.cell) {
			continue
		}
		st := step{cell: s.cell, from: s.by.cells &^ One(s.cell)}
		inverse := reedsolomon.Inv(s.by.coef[s.cell])
		for from := range st.from.All {
			st.coef[from] = mul(inverse, s.by.coef[from])
		}
		p.steps = append(p.steps, st)
		p.Computes |= One(s.cell)
		need |= st.from
	}
	slices.Reverse(p.steps)
	p.Reads = need &^ p.Computes
	return p
}

// peel solves each equation that has one unknown, in rounds, so that every cell
// gets its shallowest derivation. It returns the cells that are left.
func (c *Code) peel(unknown Set, backward bool, found func(int, *equation)) Set {
	for {
		before := unknown
		for i := range c.equations {
			if backward {
				i = len(c.equations) - 1 - i
			}
			e := &c.equations[i]
			if u := e.cells & before; u.Len() == 1 && u&unknown != 0 {
				unknown &^= u
				if found != nil {
					found(u.First(), e)
				}
			}
		}
		if unknown == before || unknown == 0 {
			return unknown
		}
	}
}
