package raid

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"sort"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

const (
	block = format.Block

	minMember      = 3 << 20
	minLogHalf     = 512 << 10
	maxLogHalf     = 64 << 20
	minSecondLabel = 2 << 20
	// maxStripes keeps the map's directory, which stays in memory, within 8 MiB.
	maxStripes = 1 << 37
	// One piece of a request covers at most so many stripes, and bytes of members.
	maxSpan      = 64
	maxSpanBytes = 4 << 20
	// slabBytes of data are few enough for one request, and enough to be worth a seek.
	slabBytes = 1 << 20
	// minSlabMember is the smallest member that gives up room for vacant sites.
	minSlabMember = 8 << 20
	// A mirror's last member has the only two copies of the map. With room for apartPages
	// they share no block of checksums beneath, which a mirror of roomyMirror can afford.
	apartPages  = 1024
	roomyMirror = 256 << 20
)

// A space turns stripes, log positions and map pages into member offsets. It is
// immutable; Grow makes a new one.
type space struct {
	format.Shape
	*layout.Layout
	rows        int   // blocks in a chunk
	stripeBytes int64 // data bytes in a stripe
	dataStart   int64
	spanStripes int64 // most stripes that are locked and written together
}

func ceilDiv(a, b int64) int64 { return a/b + min(a%b, 1) }
func floorPow2(n int64) int64  { return 1 << (bits.Len64(uint64(max(n, 1))) - 1) }

func newSpace(shape format.Shape) *space {
	s := &space{Shape: shape, Layout: geometryOf(&shape).layout(len(shape.MapOffsets), shape.Segments)}
	s.rows = int(s.Chunk / block)
	s.stripeBytes = s.Chunk * int64(s.Data)
	s.dataStart = ceilDiv(format.LabelArea+2*s.LogHalf, s.Chunk) * s.Chunk
	s.spanStripes = max(1, min(maxSpan, s.LogHalf/4/(s.Chunk*int64(s.Depth)), maxSpanBytes/(s.Chunk*int64(s.Cells))))
	return s
}

var errShape = errors.New("the label describes an impossible layout")

// loadSpace is newSpace for a shape that was read from a member.
func loadSpace(shape format.Shape) (*space, error) {
	g := geometryOf(&shape)
	if g != g.withDefaults() || g.Check(len(shape.MapOffsets)) != nil ||
		shape.LogHalf < minLogHalf || shape.LogHalf > maxLogHalf || shape.LogHalf%block != 0 {
		return nil, errShape
	}
	s := newSpace(shape)
	var laid int64
	for _, seg := range s.Segments {
		laid += seg.Chunks
	}
	if (s.Slab != 0 || s.Vacancies != 0) && (!s.even() || s.Vacancies < 1 || s.Vacancies > format.MaxVacant ||
		s.Slab < format.MinSlab || s.Slab > maxSpan || s.Slab != floorPow2(s.Slab)) {
		return nil, errShape
	}
	ok := s.Stripes > 0 && s.Stripes <= s.mostStripes() && (g.Level != JBOD || laid == s.Stripes) &&
		s.MapPages >= ceilDiv(s.Stripes, format.PageBits) && s.MapPages <= maxStripes/format.PageBits &&
		s.SecondLabel >= s.dataStart && s.SecondLabel == floorPow2(s.SecondLabel)
	for slot, off := range s.MapOffsets {
		ok = ok && off%block == 0 && off >= s.dataEnd(slot) && off < math.MaxInt64-s.mapBytes()
	}
	if !ok {
		return nil, errShape
	}
	return s, nil
}

// planSpace lays out a new array on members of the given sizes. Tests ask for tiny slabs.
func planSpace(g Geometry, sizes []int64, tinySlabs bool) (*space, error) {
	smallest := min(slices.Min(sizes), 1<<44)
	depth := int64(g.layout(len(sizes), nil).Depth)
	s := newSpace(format.Shape{
		Level: string(g.Level), Placement: string(g.Placement), Chunk: g.Chunk,
		LogHalf:    min(maxLogHalf, max(smallest/32&^(defaultChunk-1), minLogHalf, 2*depth*g.Chunk)),
		MapOffsets: make([]int64, len(sizes)),
	})
	s.SecondLabel = max(floorPow2(smallest/2), floorPow2(2*s.dataStart-1), minSecondLabel)
	switch slab := floorPow2(min(max(slabBytes/s.stripeBytes, format.MinSlab), s.spanStripes)); {
	case !s.even() || slab < format.MinSlab:
	case tinySlabs:
		s.Slab, s.Vacancies = format.MinSlab, 4
	case smallest >= minSlabMember:
		room := max(s.LogHalf, min(smallest/32, 2*maxLogHalf))
		s.Slab, s.Vacancies = slab, min(room/(slab*s.Chunk), format.MaxVacant)
	}
	if g.Level == JBOD {
		// A jbod's map cannot move, as some members may never grow. Leave it room.
		var chunks int64
		for _, size := range sizes {
			chunks += min(size/g.Chunk, maxStripes)
		}
		s.MapPages = min(max(64, 4*ceilDiv(chunks, format.PageBits)), maxStripes/format.PageBits)
	}
	if next := s.extend(sizes, math.MaxInt64); next != nil {
		return next, nil
	}
	return nil, fmt.Errorf("a member of %d bytes is too small: this array needs at least %d",
		smallest, max(minMember, s.SecondLabel+s.gap()+s.mapBytes()+4*block))
}

// extend returns the space with the most stripes, up to limit, that members of
// these sizes hold, or nil if they hold no more than s. A map that moves does not
// overlap its old place, which stays valid until the labels say otherwise.
func (s *space) extend(sizes []int64, limit int64) *space {
	limit = min(limit, s.mostStripes())
	if Level(s.Level) == JBOD {
		return s.extendConcat(sizes, min(limit, s.MapPages*format.PageBits))
	}
	with := func(stripes int64) *space {
		next := *s
		next.Stripes, next.MapPages = stripes, ceilDiv(stripes, format.PageBits)
		if s.mirrored() && stripes >= roomyMirror/s.Chunk {
			next.MapPages = max(next.MapPages, apartPages)
		}
		next.MapOffsets = make([]int64, s.Slots)
		for slot := range s.Slots {
			next.MapOffsets[slot] = max(next.dataEnd(slot), s.needs(slot))
			if next.needs(slot) > sizes[slot] {
				return nil
			}
		}
		return &next
	}
	more := sort.Search(int(limit-s.Stripes), func(n int) bool { return with(s.Stripes+int64(n)+1) == nil })
	if more == 0 {
		return nil
	}
	return with(s.Stripes + int64(more))
}

func (s *space) extendConcat(sizes []int64, limit int64) *space {
	shape := s.Shape
	shape.MapOffsets, shape.Segments = slices.Clone(s.MapOffsets), slices.Clone(s.Segments)
	for slot, size := range sizes {
		have := s.Chunks(slot, s.Stripes)
		more := min((size-s.mapBytes()-s.gap()-s.dataStart)/s.Chunk-have, limit-shape.Stripes)
		if s.Stripes == 0 {
			more = min(more, limit-shape.Stripes-int64(len(sizes)-1-slot)) // every member gets some
		}
		offset := max(s.endOfChunks(have+more), s.needs(slot))
		switch {
		case more > 0 && offset+s.mapBytes() <= size && len(shape.Segments) < format.MaxSegments:
			shape.Segments = append(shape.Segments, layout.Segment{Slot: slot, Chunks: more})
			shape.Stripes += more
			shape.MapOffsets[slot] = offset
		case s.Stripes == 0:
			return nil
		}
	}
	if shape.Stripes == s.Stripes {
		return nil
	}
	return newSpace(shape)
}

func (s *space) mostStripes() int64 { return min(maxStripes, math.MaxInt64/s.stripeBytes) }
func (s *space) size() int64        { return s.Stripes * s.stripeBytes }

// gap is the room that the chunks leave for the second label.
func (s *space) gap() int64 { return max(format.LabelArea, s.Chunk) }

func (s *space) endOfChunks(n int64) int64 {
	return max(s.dataStart+(s.lead()+n)*s.Chunk, s.SecondLabel) + s.gap()
}

func (s *space) dataEnd(slot int) int64 { return s.endOfChunks(s.Chunks(slot, s.Stripes)) }
func (s *space) directoryPages() int64  { return ceilDiv(s.MapPages, format.PageBits) }
func (s *space) mapBytes() int64        { return 2 * (s.directoryPages() + s.MapPages) * block }

// needs is the size of the smallest disk that can fill a slot.
func (s *space) needs(slot int) int64 { return s.MapOffsets[slot] + s.mapBytes() }

// even reports whether every member holds one cell of every stripe, as slabs need.
func (s *space) even() bool { return s.Cells == s.Slots && Level(s.Level) != JBOD }

// mirrored reports whether all members hold the same bytes at the same offsets.
func (s *space) mirrored() bool { return s.even() && s.Data == 1 }

// lead is the chunks of the sites that are vacant at first, which come before the others.
func (s *space) lead() int64 { return s.Vacancies * s.Slab }

func (s *space) sites() int64                 { return s.Vacancies + ceilDiv(s.Stripes, s.Slab) }
func (s *space) firstSite(stripe int64) int64 { return s.Vacancies + stripe/s.Slab }

func (s *space) chunkOffset(chunk int64) int64 {
	off := s.dataStart + chunk*s.Chunk
	if off >= s.SecondLabel {
		off += s.gap()
	}
	return off
}

// home returns where a row of a cell lies until its slab first moves. The overlay
// and the bad ranges know the block by that offset ever after.
func (s *space) home(stripe int64, cell, row int) (slot int, off int64) {
	p := s.Place(stripe, cell)
	return p.Slot, s.chunkOffset(s.lead()+p.Chunk) + int64(row)*block
}

// at turns an offset that home gave into the real one, for a slab at a site.
func (s *space) at(site, stripe, home int64) int64 {
	if s.Slab == 0 {
		return home
	}
	return s.chunkOffset(site*s.Slab+stripe%s.Slab) + home%s.Chunk
}

// locate is the inverse of home. It reports false for an offset that holds no cell.
func (s *space) locate(slot int, off int64) (stripe int64, cell, row int, ok bool) {
	if off >= s.SecondLabel {
		if off -= s.gap(); off < s.SecondLabel {
			return 0, 0, 0, false
		}
	}
	if off -= s.dataStart + s.lead()*s.Chunk; off < 0 {
		return 0, 0, 0, false
	}
	stripe, cell = s.Locate(layout.Place{Slot: slot, Chunk: off / s.Chunk})
	return stripe, cell, int(off % s.Chunk / block), stripe < s.Stripes
}

func (s *space) halfBlocks() int { return int(s.LogHalf / block) }

// logOffset returns where a block of an epoch's half of the log lies.
func (s *space) logOffset(epoch uint64, position int) int64 {
	return format.LabelArea + int64(epoch%2)*s.LogHalf + int64(position)*block
}

func (s *space) labelOffset(copy int) int64 { return int64(copy) * s.SecondLabel }

func (s *space) pageOffset(slot int, number int64, copy int) int64 {
	index := s.directoryPages() + number
	if number&format.DirectoryPage != 0 {
		index = number &^ format.DirectoryPage
	}
	return s.MapOffsets[slot] + int64(copy)*s.mapBytes()/2 + index*block
}
