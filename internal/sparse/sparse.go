// Package sparse is a byte array of any length that stores only the pages that
// were written, and is copied in constant time.
package sparse

import "bytes"

// PageSize is the unit of allocation.
const PageSize = 4096

const (
	fanBits = 5
	fan     = 1 << fanBits
)

// A node is a page or a table of nodes. Nil is a hole.
type node struct {
	owner *Array // the only array that may change it in place, and only in this epoch
	epoch uint64
	kids  *[fan]*node
	data  *[PageSize]byte
}

var (
	// reserved stands for a subtree that is allocated and all zeros.
	reserved = new(node)
	zeroPage [PageSize]byte
)

// An Array is all holes at first. Reads may be concurrent; nothing else may.
type Array struct {
	root  *node
	level int // of the root; a page is at level 0
	epoch uint64
}

// span is the number of pages under a node at level.
func span(level int) int64 { return 1 << (fanBits * level) }

func slot(page int64, level int) int64 { return page >> (fanBits * (level - 1)) % fan }

// Clone returns a copy that shares a's pages until either changes them.
func (a *Array) Clone() *Array {
	a.epoch++
	return &Array{root: a.root, level: a.level}
}

// find returns the page, or the hole or reservation that covers it, and the page after that.
func (a *Array) find(page int64) (n *node, next int64) {
	if page >= span(a.level) {
		return nil, 1 << 62
	}
	n, level := a.root, a.level
	for ; level > 0 && n != nil && n != reserved; level-- {
		n = n.kids[slot(page, level)]
	}
	return n, page | (span(level) - 1) + 1
}

// Read fills p from off.
func (a *Array) Read(p []byte, off int64) {
	for len(p) > 0 {
		src := &zeroPage
		if n, _ := a.find(off / PageSize); n != nil && n != reserved {
			src = n.data
		}
		done := copy(p, src[off%PageSize:])
		p, off = p[done:], off+int64(done)
	}
}

// Run returns how many of the n bytes at off share the first one's allocation state.
func (a *Array) Run(off, n int64) (length int64, hole bool) {
	first, page := a.find(off / PageSize)
	for last := (off + n - 1) / PageSize; page <= last; {
		at, next := a.find(page)
		if (at == nil) != (first == nil) {
			return page*PageSize - off, first == nil
		}
		page = next
	}
	return n, first == nil
}

// reach adds levels until the tree covers page.
func (a *Array) reach(page int64) {
	for ; page >= span(a.level); a.level++ {
		if a.root != nil {
			a.root = &node{owner: a, epoch: a.epoch, kids: &[fan]*node{a.root}}
		}
	}
}

// own makes *at a node that a may change.
func (a *Array) own(at **node, level int) *node {
	old := *at
	if old != nil && old.owner == a && old.epoch == a.epoch {
		return old
	}
	n := &node{owner: a, epoch: a.epoch}
	if level == 0 {
		n.data = new([PageSize]byte)
		if old != nil && old != reserved {
			*n.data = *old.data
		}
	} else {
		n.kids = new([fan]*node)
		if old == reserved {
			for i := range n.kids {
				n.kids[i] = reserved
			}
		} else if old != nil {
			*n.kids = *old.kids
		}
	}
	*at = n
	return n
}

// Write stores p at off.
func (a *Array) Write(p []byte, off int64) {
	for len(p) > 0 {
		page := off / PageSize
		a.reach(page)
		n := a.own(&a.root, a.level)
		for level := a.level; level > 0; level-- {
			n = a.own(&n.kids[slot(page, level)], level-1)
		}
		done := copy(n.data[off%PageSize:], p)
		p, off = p[done:], off+int64(done)
	}
}

// Zero clears n bytes at off. With keep their pages are left allocated; without,
// each one that is now all zeros becomes a hole.
func (a *Array) Zero(off, n int64, keep bool) {
	if n > 0 {
		a.reach((off + n - 1) / PageSize)
		a.zero(&a.root, a.level, 0, off, off+n-1, keep)
	}
}

// zero clears bytes from..to, inclusive, under a node whose first page is base.
func (a *Array) zero(at **node, level int, base, from, to int64, keep bool) {
	var want *node
	if keep {
		want = reserved
	}
	wholeFrom, wholeEnd := from/PageSize+min(from%PageSize, 1), int64(uint64(to+1)/PageSize)
	switch {
	case *at == want:
	case wholeFrom <= base && base+span(level) <= wholeEnd:
		*at = want
	case level == 0:
		data, start := a.own(at, 0).data, base*PageSize
		clear(data[max(from-start, 0) : min(to-start, PageSize-1)+1])
		if bytes.Equal(data[:], zeroPage[:]) {
			*at = want
		}
	default:
		kids, step := a.own(at, level).kids, span(level-1)
		for i := max(from/PageSize-base, 0) / step; i < fan && base+i*step <= to/PageSize; i++ {
			a.zero(&kids[i], level-1, base+i*step, from, to, keep)
		}
		if *kids == [fan]*node{} {
			*at = nil
		}
	}
}
