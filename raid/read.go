package raid

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// A span is a piece of a request that is small enough to lock and buffer at once.
type span struct {
	data     []byte
	off      int64
	first, n int64 // stripes
}

func (s *space) span(p []byte, off int64) span {
	first := off / s.stripeBytes
	n := (off+int64(len(p))-1)/s.stripeBytes - first + 1
	if n > s.spanStripes {
		if n = s.spanStripes; s.Slab > 0 && s.Slab <= n {
			n -= (first + n) % s.Slab // so that no slab is cut in two
		}
	}
	return span{p[:min(int64(len(p)), (first+n)*s.stripeBytes-off)], off, first, n}
}

func (sp span) end() int64    { return sp.off + int64(len(sp.data)) }
func (sp span) aligned() bool { return (sp.off|sp.end())%block == 0 }

// padded returns the span widened to whole blocks, in a buffer from the pool.
func (sp span) padded() span {
	from, to := sp.off/block*block, ceilDiv(sp.end(), block)*block
	return span{bufpool.Get(int(to - from)), from, sp.first, sp.n}
}

// within returns the part of the span that lies in a stripe.
func (s *space) within(sp span, stripe int64) (data []byte, from int64) {
	start := stripe * s.stripeBytes
	from = max(sp.off, start)
	return sp.data[from-sp.off : min(sp.end(), start+s.stripeBytes)-sp.off], from - start
}

// A band is a range of rows in which a request covers the same cells.
type band struct {
	row, rows int
	cells     layout.Set
}

// bands splits n bytes of whole blocks, at from within a stripe.
func (s *space) bands(from int64, n int) (list [3]band, count int) {
	start, end := int(from/block), int(from/block)+n/block
	edges := [4]int{0, min(start%s.rows, end%s.rows), max(start%s.rows, end%s.rows), s.rows}
	for i, row := range edges[:3] {
		cells := layout.Range((start-row+s.rows-1)/s.rows, (end-row+s.rows-1)/s.rows)
		if rows := edges[i+1] - row; rows > 0 && cells != 0 {
			list[count] = band{row, rows, cells}
			count++
		}
	}
	return list, count
}

// part returns the bytes of a span that one of a frame's data cells covers.
func (f *frame) part(sp span, cell int) []byte {
	return sp.data[f.offset(cell)-sp.off:][:f.rows*block]
}

// Read fills p from off. What lies on a lost or damaged member is reconstructed,
// and damage is written back.
func (a *Array) Read(ctx context.Context, p []byte, off int64) error {
	if err := a.begin(ctx, off, int64(len(p))); err != nil {
		return err
	}
	var how policy
	how.deadline, _ = ctx.Deadline()
	var lost loss
	for at := off; at < off+int64(len(p)) && lost.goesOn(); {
		if at > off && ctx.Err() != nil {
			return disk.Check(ctx, off, int64(len(p)), a.Size())
		}
		sp := a.space.Load().span(p[at-off:], at)
		whole := sp
		if !sp.aligned() {
			whole = sp.padded()
		}
		a.stripes.rlock(sp.first, sp.n)
		lost.add(a.readSpan(whole, how))
		a.stripes.runlock(sp.first, sp.n)
		if !sp.aligned() {
			copy(sp.data, whole.data[sp.off-whole.off:])
			bufpool.Put(whole.data)
		}
		at = sp.end()
	}
	return a.explain(lost, off, int64(len(p)))
}

// A loss is why some bytes could not be read, and the range that spans them.
type loss struct {
	err      error
	from, to int64
}

func (l *loss) goesOn() bool { return l.err == nil || isDamage(l.err) }

func (l *loss) add(more loss) {
	switch {
	case more.err == nil:
	case l.err == nil:
		*l = more
	default:
		*l = loss{worse(l.err, more.err), min(l.from, more.from), max(l.to, more.to)}
	}
}

// explain turns a loss into the error of a call on n bytes at off.
func (a *Array) explain(l loss, off, n int64) error {
	if l.err == nil {
		return nil
	}
	if isDamage(l.err) {
		from := max(off, l.from)
		off, n = from, min(off+n, l.to)-from
		if !errors.Is(l.err, errMapLost) { // that has been reported, and no rewrite mends it
			a.reportLoss(off, off+n)
		}
	}
	for _, class := range []error{disk.ErrCorrupt, disk.ErrMedium, disk.ErrAborted} {
		if errors.Is(l.err, class) {
			return &disk.Error{Class: class, Off: off, Len: n, Cause: l.err}
		}
	}
	return &disk.Error{Class: disk.ErrLink, Off: off, Len: n, Cause: l.err}
}

// readSpan reads whole blocks. The caller holds the stripes' locks.
func (a *Array) readSpan(sp span, how policy) (lost loss) {
	states, err := a.stripeStates(sp.first, sp.n)
	if err != nil {
		return loss{err, sp.off, sp.end()}
	}
	if sp.n > 1 && a.view.Load().distant.Load() {
		return a.readStripesTogether(sp, states.allocated, how)
	}
	for i := int64(0); i < sp.n && lost.goesOn(); i++ {
		lost.add(a.readStripe(sp, sp.first+i, states.allocated>>i&1 != 0, how))
	}
	return lost
}

func (a *Array) readStripesTogether(sp span, allocated layout.Set, how policy) (lost loss) {
	losses := make([]loss, sp.n)
	_ = parallel(len(losses), len(losses), func(i int) error {
		losses[i] = a.readStripe(sp, sp.first+int64(i), allocated>>i&1 != 0, how)
		return nil
	})
	for _, l := range losses {
		lost.add(l)
	}
	return lost
}

func (a *Array) readStripe(sp span, stripe int64, allocated bool, how policy) (lost loss) {
	s := a.space.Load()
	data, from := s.within(sp, stripe)
	if !allocated {
		clear(data)
		return lost
	}
	bands, n := s.bands(from, len(data))
	for _, b := range bands[:n] {
		f := newFrame(s, stripe, b.row, b.rows, how)
		for c := range b.cells.All {
			f.cells[c] = f.part(sp, c)
		}
		err := a.fill(f, b.cells)
		lost.add(loss{err, f.lostFrom, f.lostTo})
		f.release()
	}
	return lost
}

// maxExtents bounds one answer of Extents.
const maxExtents = 4096

// Extents reports the stripes that have never been written, or were trimmed, as holes.
func (a *Array) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := a.begin(ctx, off, n); err != nil {
		return nil, err
	}
	s, end := a.space.Load(), off+n
	var extents []disk.Extent
	extendTo := func(stripe int64, hole bool) {
		length := min(min(stripe, s.Stripes)*s.stripeBytes, end) - off
		switch last := len(extents) - 1; {
		case length <= 0:
			return
		case last >= 0 && extents[last].Hole == hole:
			extents[last].Length += length
		default:
			extents = append(extents, disk.Extent{Length: length, Hole: hole})
		}
		off += length
	}
	endPage := ceilDiv(ceilDiv(end, s.stripeBytes), pageBits)
	for pages := 0; off < end && len(extents) < maxExtents && pages < cachedPages; pages++ {
		number := a.allocs.nextPage(off/s.stripeBytes/pageBits, endPage)
		if extendTo(number*pageBits, true); number == endPage {
			break
		}
		allocated, err := a.allocated(number)
		if err != nil {
			return nil, a.explain(loss{err, off, end}, off, end-off)
		}
		for bit := off / s.stripeBytes % pageBits; bit < pageBits && off < end; {
			is := allocated.Has(bit)
			bit = nextBit(&allocated, bit, !is)
			extendTo(number*pageBits+bit, !is)
		}
	}
	return extents, nil
}
