package layout

// A Place is a chunk on a member.
type Place struct {
	Slot  int
	Chunk int64
}

// A phase is the shape of one stripe in the repeating pattern.
type phase struct {
	code   *Code
	places []Place // by cell; Chunk counts from the start of the period
}

type origin struct{ phase, cell int }

// A Segment is a run of a concatenation's stripes, which lie on one member.
type Segment struct {
	Slot   int
	Chunks int64
}

// A Layout maps the cells of stripes to chunks on members. It is immutable.
type Layout struct {
	Slots     int
	Data      int // data cells in a stripe
	Cells     int
	Tolerance int // lost members that are always survived
	Depth     int // most cells that one member holds of one stripe

	quorum   int // members needed whatever the code could do with fewer
	phases   []phase
	origins  [][]origin // by slot, then by chunk within the period
	segments []Segment
}

// addPhase appends a stripe whose cell i lies on slots[i].
func (l *Layout) addPhase(code *Code, slots []int) {
	if l.origins == nil {
		l.origins = make([][]origin, l.Slots)
	}
	l.Data, l.Cells = code.Data.Len(), len(slots)
	ph := phase{code: code}
	depth := make([]int, l.Slots)
	for cell, slot := range slots {
		ph.places = append(ph.places, Place{slot, int64(len(l.origins[slot]))})
		l.origins[slot] = append(l.origins[slot], origin{len(l.phases), cell})
		depth[slot]++
		l.Depth = max(l.Depth, depth[slot])
	}
	l.phases = append(l.phases, ph)
}

// Striped spreads each stripe over all members, with the given number of parity
// cells. With rotate, each stripe starts one member earlier than the last.
func Striped(members, parity int, rotate bool) *Layout {
	l := &Layout{Slots: members, Tolerance: parity}
	code := parityCode(members-parity, parity)
	for shift := 0; shift == 0 || rotate && shift < members; shift++ {
		slots := make([]int, members)
		for cell := range slots {
			slots[cell] = (cell - shift + members) % members
		}
		l.addPhase(code, slots)
	}
	return l
}

// Mirror keeps a copy on each member. Rotation spreads its reads.
func Mirror(members int) *Layout { return Striped(members, members-1, true) }

// Voted is a mirror that needs most of its members.
func Voted(members int) *Layout {
	l := Mirror(members)
	l.quorum = members/2 + 1
	l.Tolerance = members - l.quorum
	return l
}

// Concat lays segments end to end. Each stripe is one chunk.
func Concat(members int, segments []Segment) *Layout {
	return &Layout{
		Slots: members, Data: 1, Cells: 1, Depth: 1,
		phases: []phase{{code: newCode(1, 0)}}, segments: segments,
	}
}

// Period is the number of stripes after which the pattern repeats.
func (l *Layout) Period() int64 { return int64(len(l.phases)) }

// Code returns the code of a stripe.
func (l *Layout) Code(stripe int64) *Code { return l.phases[stripe%l.Period()].code }

// Place returns where a cell lies.
func (l *Layout) Place(stripe int64, cell int) Place {
	if l.origins == nil {
		return l.concatPlace(stripe)
	}
	p := l.phases[stripe%l.Period()].places[cell]
	p.Chunk += stripe / l.Period() * int64(len(l.origins[p.Slot]))
	return p
}

func (l *Layout) concatPlace(stripe int64) Place {
	var before [64]int64
	for _, s := range l.segments {
		if stripe < s.Chunks {
			return Place{s.Slot, before[s.Slot] + stripe}
		}
		stripe -= s.Chunks
		before[s.Slot] += s.Chunks
	}
	panic("layout: stripe is past the end")
}

// Locate is the inverse of Place. Past the end it gives a stripe past the end.
func (l *Layout) Locate(p Place) (stripe int64, cell int) {
	if l.origins != nil {
		per := int64(len(l.origins[p.Slot]))
		o := l.origins[p.Slot][p.Chunk%per]
		return p.Chunk/per*l.Period() + int64(o.phase), o.cell
	}
	for _, s := range l.segments {
		if s.Slot == p.Slot {
			if p.Chunk < s.Chunks {
				return stripe + p.Chunk, 0
			}
			p.Chunk -= s.Chunks
		}
		stripe += s.Chunks
	}
	return stripe, 0
}

// Chunks returns how many chunks the first stripes take on a member.
func (l *Layout) Chunks(slot int, stripes int64) (n int64) {
	if l.origins == nil {
		for _, s := range l.segments {
			take := min(s.Chunks, stripes)
			stripes -= take
			if s.Slot == slot {
				n += take
			}
		}
		return n
	}
	for _, o := range l.origins[slot] {
		n += stripes / l.Period()
		if int64(o.phase) < stripes%l.Period() {
			n++
		}
	}
	return n
}

// On returns the cells of a stripe that lie on any of slots.
func (l *Layout) On(stripe int64, slots Set) (cells Set) {
	if slots == 0 {
		return 0
	}
	if l.origins == nil {
		return slots >> l.concatPlace(stripe).Slot & 1
	}
	for cell, p := range l.phases[stripe%l.Period()].places {
		if slots.Has(p.Slot) {
			cells |= One(cell)
		}
	}
	return cells
}

// Survives reports whether all data can be read without the lost slots.
func (l *Layout) Survives(lost Set) bool {
	if lost.Len() <= l.Tolerance {
		return true
	}
	if l.origins == nil || l.Slots-lost.Len() < l.quorum {
		return false
	}
	for i, ph := range l.phases {
		if ph.code.peel(l.On(int64(i), lost), false, nil) != 0 {
			return false
		}
	}
	return true
}

// Critical returns the slots whose loss, on top of lost, would not be survived.
func (l *Layout) Critical(lost Set) (slots Set) {
	for s := range (Range(0, l.Slots) &^ lost).All {
		if !l.Survives(lost | One(s)) {
			slots |= One(s)
		}
	}
	return slots
}

// Redundancy returns how many further losses are always survived, or -1.
func (l *Layout) Redundancy(lost Set) int {
	if !l.Survives(lost) {
		return -1
	}
	if l.Depth == 1 || lost == 0 {
		return l.Tolerance - lost.Len()
	}
	// DR-net: far-apart losses do not add up.
	least := l.Tolerance
	for s := range (Range(0, l.Slots) &^ lost).All {
		switch next := lost | One(s); {
		case !l.Survives(next):
			return 0
		case least > 1 && l.Critical(next) != 0:
			least = 1
		}
	}
	return least
}
