package raid

import (
	"cmp"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// A State sums up an array.
type State string

// The states of an array. A live replacement leaves it Healthy.
const (
	Healthy    State = "healthy"
	Degraded   State = "degraded"
	Rebuilding State = "rebuilding" // degraded, and being mended
	Failed     State = "failed"
)

// A MemberState says what part a member plays.
type MemberState string

// The states of a member.
const (
	MemberActive     MemberState = "active"
	MemberSpare      MemberState = "spare"
	MemberRebuilding MemberState = "rebuilding"
	MemberFailed     MemberState = "failed"
	MemberMissing    MemberState = "missing"
	MemberStale      MemberState = "stale" // present, but it lacks writes
	MemberRetired    MemberState = "retired"
)

// Status is a snapshot of an array.
type Status struct {
	ID       string   `json:"id"`
	Geometry Geometry `json:"geometry"`
	State    State    `json:"state"`
	// Reason says why the array has failed.
	Reason string `json:"reason,omitempty"`
	Size   int64  `json:"size"`
	// Used is the bytes in allocated stripes.
	Used int64 `json:"used"`
	// Redundancy is how many more lost members are always survived, or -1 if it has failed.
	Redundancy int `json:"redundancy"`
	// Critical names the members whose loss would now lose data.
	Critical []string `json:"critical,omitempty"`
	// Unflushed is set while acknowledged writes are not durable. If the array has
	// failed they may be lost, and whoever opens it again must fail the next flush.
	Unflushed bool           `json:"unflushed"`
	Members   []MemberStatus `json:"members"`
	// Rebuild is set during a rebuild, catch-up or replacement.
	Rebuild   *Progress    `json:"rebuild,omitempty"`
	Scrub     *Progress    `json:"scrub,omitempty"`
	LastScrub *ScrubReport `json:"last_scrub,omitempty"`
}

// MemberStatus is a snapshot of a member.
type MemberStatus struct {
	Name string `json:"name"`
	// ID follows the disk wherever it is plugged in. It is empty for a disk that the array does not know.
	ID string `json:"id"`
	// Slot is -1 if the member holds no part of the array.
	Slot   int         `json:"slot"`
	State  MemberState `json:"state"`
	Reason string      `json:"reason,omitempty"`
	// Replaces names the member whose slot this one is being rebuilt for.
	Replaces string `json:"replaces,omitempty"`
	// Slow is set while reads go around the member.
	Slow     bool          `json:"slow,omitempty"`
	Added    time.Time     `json:"added,omitzero"`
	Counters disk.Counters `json:"counters"`
}

// Progress counts bytes of used space.
type Progress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// A ScrubReport says what a scrub found. All but Checked count blocks of 4 KiB.
type ScrubReport struct {
	Finished time.Time `json:"finished"`
	Checked  int64     `json:"checked"`
	Found    int64     `json:"found"`
	Mended   int64     `json:"mended"`
	// Guessed blocks are parity that was rewritten to match the data, because
	// nothing could tell which of them was wrong.
	Guessed int64 `json:"guessed"`
	Lost    int64 `json:"lost"`
}

var memberStates = map[format.Role]MemberState{
	format.Active: MemberActive, format.Rebuilding: MemberRebuilding, format.Spare: MemberSpare,
	format.Retired: MemberRetired, format.Missing: MemberMissing, format.Failed: MemberFailed,
	format.Stale: MemberStale, format.Barred: MemberFailed,
}

func describe(m format.Member) MemberStatus {
	s := MemberStatus{Name: m.Name, Slot: m.Slot, State: memberStates[m.Role], Reason: m.Reason, Counters: m.Counters}
	if m.ID != (format.ID{}) {
		s.ID, s.Added = m.ID.String(), time.Unix(m.Added, 0).UTC()
	}
	return s
}

// Status never waits for I/O.
func (a *Array) Status() Status {
	s, v := a.space.Load(), a.view.Load()
	st := Status{
		ID: a.id.String(), Geometry: geometryOf(&s.Shape), State: Healthy,
		Size: s.size(), Used: a.used.Load() * s.stripeBytes, Redundancy: -1,
		Unflushed: a.durable.Load() < a.appended.Load(),
	}
	lost, rebuilding, critical := a.describeMembers(&st, layout.Set(v.slow.Load()))
	switch {
	case st.Reason != "":
		st.State = Failed
		return st
	case lost&rebuilding != 0:
		st.State = Rebuilding
	case lost != 0:
		st.State = Degraded
	}
	st.Redundancy = s.Redundancy(lost)
	for slot := range s.Critical(lost).All {
		st.Critical = append(st.Critical, critical[slot])
	}
	return st
}

// describeMembers fills in what needs mu, and returns the names of the active members by slot.
func (a *Array) describeMembers(st *Status, slow layout.Set) (lost, rebuilding layout.Set, active []string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	active, former := make([]string, len(a.slots)), make([]string, len(a.slots))
	lost = layout.Range(0, len(a.slots))
	for _, m := range a.members {
		switch {
		case m.Slot == format.NoSlot:
		case m.Role == format.Active:
			active[m.Slot], lost = m.Name, lost&^layout.One(m.Slot)
		case m.Role == format.Rebuilding:
			rebuilding |= layout.One(m.Slot)
		default:
			former[m.Slot] = m.Name
		}
	}
	for _, m := range a.members {
		ms := describe(m.Member)
		ms.Counters, _ = m.tally.snapshot()
		switch {
		case m.Role == format.Active:
			ms.Slow = slow.Has(m.Slot)
		case m.Role == format.Rebuilding:
			ms.Replaces = cmp.Or(active[m.Slot], former[m.Slot])
		case m.Role == format.Spare && m.link == nil:
			ms.State = MemberMissing
		}
		if m.link == nil && m.obstacle != "" && (m.Role == format.Missing || m.Role == format.Spare || ms.Reason == "") {
			ms.Reason = m.obstacle
		} else if m.link == nil && m.obstacle != "" && m.obstacle != ms.Reason {
			ms.Reason += "; now: " + m.obstacle
		}
		st.Members = append(st.Members, ms)
	}

	progress := func(p *Progress) *Progress {
		shown := *cmp.Or(p, &Progress{Total: st.Used})
		return &shown
	}
	if rebuilding != 0 {
		st.Rebuild = progress(a.rebuilding)
	}
	if a.label.Scrub.Time != 0 {
		st.Scrub = progress(a.scrubbing)
	}
	if s := a.label.LastScrub; s.Time != 0 {
		st.LastScrub = &ScrubReport{time.Unix(s.Time, 0).UTC(), s.Checked, s.Found, s.Mended, s.Guessed, s.Lost}
	}
	if a.failure != nil {
		st.Reason = a.failure.Error()
	}
	return lost, rebuilding, active
}
