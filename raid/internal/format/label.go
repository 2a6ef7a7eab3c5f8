package format

import (
	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// Limits that keep a label within LabelArea.
const (
	LabelArea   = 128 << 10
	MaxSlots    = 64
	MaxRoster   = 160
	MaxSegments = 256
	MaxBad      = 1024
	MaxVacant   = 512
)

const labelMagic = "VLSDARRY"

// A Role is a member's part in its array.
type Role uint8

// The roles. A member that is Missing, Failed or Stale comes back by itself.
const (
	Active     Role = iota + 1
	Rebuilding      // takes writes, but is not read
	Spare
	Retired
	Missing // was absent when the array opened
	Failed  // went away or stopped answering
	Stale   // is present, but behind
	Barred  // failed, and stays out until an admin says otherwise
)

// NoSlot is the slot of a member that holds no part of the array.
const NoSlot = -1

// A Member is one entry of the roster.
type Member struct {
	ID     ID
	Name   string
	Role   Role
	Reason string
	Slot   int
	Pinned bool  // an admin chose it, so nothing cancels its rebuild
	Added  int64 // Unix seconds

	// Left is the array's generation when the member last went out.
	Left uint64
	// The member lacks every stripe from FullFrom on, and those from Cursor on
	// that were written in epoch Since or later.
	Cursor, FullFrom int64
	Since            uint64

	Counters disk.Counters
}

// A Bad range is a run of blocks that a slot cannot vouch for until they are rewritten.
type Bad struct {
	Slot       int
	Start, End int64
}

// Scrub is a scrub's position and findings.
type Scrub struct {
	Time                                  int64 // Unix seconds of its start or end; 0 if there is none
	Cursor                                int64
	Checked, Found, Mended, Guessed, Lost int64
}

// Shape says where everything lies on the members.
type Shape struct {
	Level, Placement string
	Chunk            int64
	Stripes          int64
	LogHalf          int64   // bytes in each half of the log
	SecondLabel      int64   // offset of the second label
	MapPages         int64   // room for this many map pages
	Slab             int64   // stripes that move together; 0 if none can
	Vacancies        int64   // sites beyond one for each slab
	MapOffsets       []int64 // by slot
	Segments         []layout.Segment
}

// Log says where recovery starts.
type Log struct {
	Salt      uint64 // changes whenever the log restarts, which voids every record
	Epoch     uint64 // the oldest that is not yet home
	Next      uint64 // its first batch
	Committed uint64 // batches up to this one are durable, and may be partly home
	Used      int64  // allocated stripes before that epoch
}

// A Label is the whole state of an array, as one member last saw it.
type Label struct {
	Array, Self ID
	Generation  uint64
	Created     int64 // Unix seconds
	Clean       bool
	Shape       Shape
	Log         Log
	Scrub       Scrub // in progress
	LastScrub   Scrub
	Roster      []Member
	Bad         []Bad
	Vacant      []int64 // the sites that hold no slab before Log.Epoch
}

// Find returns the roster's entry for id, or nil.
func (l *Label) Find(id ID) *Member {
	for i := range l.Roster {
		if l.Roster[i].ID == id {
			return &l.Roster[i]
		}
	}
	return nil
}

func flag(b bool) byte {
	if b {
		return 1
	}
	return 0
}

// Encode writes the label over b, growing it if need be.
func (l *Label) Encode(b []byte) []byte {
	b = append(begin(b, labelMagic, l.Array), l.Self[:]...)
	b = append(appendInts(b, int64(l.Generation), l.Created), flag(l.Clean))

	s := &l.Shape
	b = appendText(appendText(b, s.Level), s.Placement)
	b = appendInts(b, s.Chunk, s.Stripes, s.LogHalf, s.SecondLabel, s.MapPages, s.Slab, s.Vacancies)
	b = appendInts(le.AppendUint32(b, uint32(len(s.MapOffsets))), s.MapOffsets...)
	b = le.AppendUint32(b, uint32(len(s.Segments)))
	for _, seg := range s.Segments {
		b = appendInts(append(b, byte(seg.Slot)), seg.Chunks)
	}

	b = appendInts(b, int64(l.Log.Salt), int64(l.Log.Epoch), int64(l.Log.Next), int64(l.Log.Committed), l.Log.Used)
	for _, s := range []Scrub{l.Scrub, l.LastScrub} {
		b = appendInts(b, s.Time, s.Cursor, s.Checked, s.Found, s.Mended, s.Guessed, s.Lost)
	}

	b = le.AppendUint32(b, uint32(len(l.Roster)))
	for i := range l.Roster {
		m, c := &l.Roster[i], &l.Roster[i].Counters
		b = append(append(b, m.ID[:]...), byte(m.Role), byte(m.Slot), flag(m.Pinned))
		b = appendInts(b, m.Added, int64(m.Left), m.Cursor, m.FullFrom, int64(m.Since))
		for _, n := range []uint64{c.AbortedCommands, c.MediumErrors, c.LinkFailures, c.ParityErrors, c.HardwareErrors, c.SMARTWarnings} {
			b = le.AppendUint64(b, n)
		}
		b = appendText(appendText(b, m.Name), m.Reason)
	}

	b = le.AppendUint32(b, uint32(len(l.Bad)))
	for _, r := range l.Bad {
		b = appendInts(append(b, byte(r.Slot)), r.Start, r.End)
	}
	return finish(appendInts(le.AppendUint32(b, uint32(len(l.Vacant))), l.Vacant...))
}

// LabelLength returns how many bytes the label that starts b claims, or 0.
func LabelLength(b []byte) int { return length(b, labelMagic) }

// DecodeLabel parses a label. The caller still has to check its Shape.
func DecodeLabel(b []byte) (*Label, error) {
	array, r, err := open(b, labelMagic)
	if err != nil {
		return nil, err
	}
	l := &Label{Array: array, Self: r.id(), Generation: r.u64(), Created: r.i64(), Clean: r.u8() != 0}
	l.Shape = Shape{
		Level: r.text(), Placement: r.text(),
		Chunk: r.i64(), Stripes: r.i64(), LogHalf: r.i64(), SecondLabel: r.i64(), MapPages: r.i64(),
		Slab: r.i64(), Vacancies: r.i64(),
	}
	for range r.count(8) {
		l.Shape.MapOffsets = append(l.Shape.MapOffsets, r.i64())
	}
	for range r.count(9) {
		l.Shape.Segments = append(l.Shape.Segments, layout.Segment{Slot: int(r.u8()), Chunks: r.i64()})
	}
	l.Log = Log{Salt: r.u64(), Epoch: r.u64(), Next: r.u64(), Committed: r.u64(), Used: r.i64()}
	for _, s := range []*Scrub{&l.Scrub, &l.LastScrub} {
		*s = Scrub{r.i64(), r.i64(), r.i64(), r.i64(), r.i64(), r.i64(), r.i64()}
	}
	for range r.count(109) {
		l.Roster = append(l.Roster, Member{
			ID: r.id(), Role: Role(r.u8()), Slot: int(int8(r.u8())), Pinned: r.u8() != 0,
			Added: r.i64(), Left: r.u64(), Cursor: r.i64(), FullFrom: r.i64(), Since: r.u64(),
			Counters: disk.Counters{
				AbortedCommands: r.u64(), MediumErrors: r.u64(), LinkFailures: r.u64(),
				ParityErrors: r.u64(), HardwareErrors: r.u64(), SMARTWarnings: r.u64(),
			},
			Name: r.text(), Reason: r.text(),
		})
	}
	for range r.count(17) {
		l.Bad = append(l.Bad, Bad{int(r.u8()), r.i64(), r.i64()})
	}
	for range r.count(8) {
		l.Vacant = append(l.Vacant, r.i64())
	}
	if r.bad || !l.consistent() {
		return nil, ErrInvalid
	}
	return l, nil
}

func (l *Label) consistent() bool {
	slots := len(l.Shape.MapOffsets)
	ok := slots <= MaxSlots && len(l.Roster) <= MaxRoster && len(l.Bad) <= MaxBad &&
		len(l.Shape.Segments) <= MaxSegments && l.Find(l.Self) != nil && l.Log.Next > 0
	for _, s := range l.Shape.Segments {
		ok = ok && s.Slot < slots && s.Chunks <= l.Shape.Stripes
	}
	ok = ok && l.Shape.Vacancies <= MaxVacant && int64(len(l.Vacant)) <= l.Shape.Vacancies
	for _, site := range l.Vacant {
		ok = ok && l.Shape.Slab > 0 && site-l.Shape.Vacancies < l.Shape.Stripes/l.Shape.Slab
	}
	for _, b := range l.Bad {
		ok = ok && b.Slot < slots && b.Start < b.End
	}
	for _, m := range l.Roster {
		ok = ok && m.Role >= Active && m.Role <= Barred && m.Slot >= NoSlot && m.Slot < slots &&
			(m.Slot != NoSlot || m.Role > Rebuilding)
	}
	return ok
}
