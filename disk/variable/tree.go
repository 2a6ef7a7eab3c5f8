package variable

import "context"

// A spot is where the walk from the root to one virtual block ended: at a leaf,
// at a null pointer, or at a node that is not in the cache.
type spot struct {
	level      int64 // 1 for a leaf; the header stands one above the root
	at, slot   int64 // the node's block (0: the header), and the slot for the virtual block
	node       *page // nil for the header, and for a node that must be loaded
	parent     int64
	parentSlot int64

	block int64 // what the slot holds
	count int64 // how many virtual blocks from here are alike: holes, consecutive, or under the absent node
}

func (s *spot) absent() bool { return s.at != 0 && s.node == nil }

// span is the number of virtual blocks under one slot of a node at level.
func span(level int64) int64 { return 1 << (fanBits * (level - 1)) }

// walk finds virtual block vb, and counts at most limit blocks from there.
func (d *Disk) walk(vb, limit int64) spot {
	s := spot{level: d.h.Depth + 1, block: d.h.Root}
	for s.block != 0 && s.level > 1 {
		s.parent, s.parentSlot = s.at, s.slot
		s.level--
		s.at, s.slot = s.block, vb/span(s.level)%fanout
		if s.node = d.cache.get(s.at); s.node == nil {
			whole := span(s.level + 1)
			s.block, s.count = 0, min(whole-vb%whole, limit)
			return s
		}
		s.block = s.node.pointer(s.slot)
	}
	step := span(s.level)
	s.count = step - vb%step
	for slot := s.slot + 1; s.node != nil && slot < fanout && s.count < limit; slot++ {
		var want int64
		if s.block != 0 {
			want = s.block + s.count
		}
		if s.node.pointer(slot) != want {
			break
		}
		s.count += step
	}
	s.count = min(s.count, limit)
	return s
}

// find is walk, with the nodes loaded as needed. On an error, the spot's count
// is the blocks that it affects.
func (d *Disk) find(ctx context.Context, vb, limit int64) (spot, error) {
	for {
		s := d.walk(vb, limit)
		if !s.absent() {
			return s, nil
		}
		if err := d.load(ctx, s.at); err != nil {
			return s, err
		}
	}
}

// allocate takes one step towards mapping the hole at s. The caller must then
// find its block again.
func (d *Disk) allocate(ctx context.Context, s spot) error {
	// Room for the whole path is asked for first, so that a full disk is not
	// left with nodes that lead nowhere.
	if ok, err := d.ready(ctx, s.level); !ok {
		return err
	}
	if s.level > 1 {
		return d.change(ctx, record{op: opLink, node: s.at, slot: s.slot, block: d.pool.last(), count: 1})
	}
	e := d.pool.extents[0]
	return d.change(ctx, record{op: opMap, node: s.at, slot: s.slot, block: e.block, count: min(e.count, s.count)})
}

// unmap frees n virtual blocks from vb, and the nodes that this leaves empty.
// zeroed says that the blocks already read as zeros.
func (d *Disk) unmap(ctx context.Context, vb, n int64, zeroed bool) error {
	for n > 0 {
		s, err := d.find(ctx, vb, n)
		if err != nil {
			return err
		}
		var r record
		switch {
		case s.block != 0:
			r = record{op: opUnmap, node: s.at, slot: s.slot, block: s.block, count: min(s.count, groupBlocks-s.block%groupBlocks)}
		case s.node != nil && s.node.used == 0:
			r = record{op: opUnlink, node: s.parent, slot: s.parentSlot, block: s.at, count: 1}
		default:
			vb, n = vb+s.count, n-s.count
			continue
		}
		ok, err := d.ready(ctx, 0)
		if ok {
			err = d.change(ctx, r)
		}
		if ok && !zeroed {
			d.unzeroed = d.log.end
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// deepen adds levels until the tree covers size bytes.
func (d *Disk) deepen(ctx context.Context, size int64) error {
	for d.h.Depth < depthOf(size) {
		ok, err := d.ready(ctx, min(d.h.Root, 1))
		switch {
		case ok && d.h.Root == 0:
			// No record tells of this, so the header must before the tree gets a root.
			d.h.Depth, d.sealed = depthOf(size), true
		case ok:
			err = d.change(ctx, record{op: opRaise, block: d.pool.last(), count: 1})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// change applies r and queues it for the log. If r needs a page that is not in
// the cache, it only loads that, and the caller must plan again.
func (d *Disk) change(ctx context.Context, r record) error {
	if block := d.lacks(r); block != 0 {
		return d.load(ctx, block)
	}
	d.log.append(r)
	d.apply(r)
	switch r.op {
	case opMap:
		d.pool.takeFirst(r.count)
	case opLink, opRaise:
		d.pool.takeLast()
	default:
		d.freed = true
	}
	return nil
}

// lacks returns a page that r changes and that is not in the cache, or 0.
func (d *Disk) lacks(r record) int64 {
	if r.node != 0 && d.cache.get(r.node) == nil {
		return r.node
	}
	if b := bitmapOf(r.block); d.cache.get(b) == nil {
		return b
	}
	return 0
}

// apply makes r's change in memory. It serves both live changes and replay.
func (d *Disk) apply(r record) {
	taken := r.op != opUnmap && r.op != opUnlink
	d.modify(bitmapOf(r.block)).mark(r.block, r.count, taken)
	delete(d.fullGroups, r.block/groupBlocks)

	oldRoot := d.h.Root
	for i := range r.count {
		var block int64
		if taken {
			block = r.block + i
		}
		if r.node == 0 {
			d.h.Root = block
		} else {
			d.modify(r.node).setPointer(r.slot+i, block)
		}
	}

	switch r.op {
	case opMap:
		d.h.Data += r.count
		d.h.Cursor = r.block + r.count
	case opUnmap:
		d.h.Data -= r.count
	case opLink:
		d.cache.add(r.block, dirty)
		d.h.Nodes++
	case opUnlink:
		d.cache.drop(r.block)
		d.h.Nodes--
	case opRaise:
		d.cache.add(r.block, dirty).setPointer(0, oldRoot)
		d.h.Nodes++
		d.h.Depth++
	}
}

// modify returns a cached page, having marked it as changed.
func (d *Disk) modify(block int64) *page {
	p := d.cache.pages[block]
	d.cache.setState(p, dirty)
	p.changed = d.log.end
	return p
}
