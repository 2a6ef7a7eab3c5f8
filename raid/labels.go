package raid

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// forming is the generation of the first labels. An array that got no further was
// never used, so its members count as blank.
const forming = 1

// zeros is never written to.
var zeros [maxChunk]byte

func isZero(p []byte) bool { return bytes.Equal(p, zeros[:len(p)]) }

func (l *link) readLabelAt(off int64) (label *format.Label, blank bool, err error) {
	var decodeErr error
	first, err := l.readFramed(off, format.LabelArea, format.LabelLength, func(b []byte) bool {
		label, decodeErr = format.DecodeLabel(b)
		return !errors.Is(decodeErr, format.ErrInvalid)
	})
	if err == nil && errors.Is(decodeErr, disk.ErrVersion) {
		err = decodeErr
	}
	if label != nil && off != 0 && label.Shape.SecondLabel != off {
		label = nil
	}
	return label, isZero(first), err
}

// readLabel returns the newer of a member's two labels, and notes the other as the
// one to overwrite.
func (l *link) readLabel() (*format.Label, error) {
	size := l.disk.Size()
	if size < format.LabelArea {
		return nil, fmt.Errorf("%w: it has only %d bytes", disk.ErrForeign, size)
	}
	first, blank, err := l.readLabelAt(0)
	if err != nil {
		return nil, err
	}
	// The second lies at a power of two, so that it can be found without the first.
	var second *format.Label
	for off := int64(minSecondLabel); off > 0 && off <= size-format.LabelArea; off *= 2 {
		if first != nil && off != first.Shape.SecondLabel {
			continue
		}
		found, _, err := l.readLabelAt(off)
		if err != nil {
			return nil, err
		}
		if found != nil && (second == nil || found.Created > second.Created) {
			second = found
		}
	}
	l.nextLabel = 1
	if second != nil && (first == nil || second.Array == first.Array && second.Generation > first.Generation) {
		first, l.nextLabel = second, 0
	}
	switch {
	case first != nil:
		return first, nil
	case blank:
		return nil, disk.ErrBlank
	}
	return nil, fmt.Errorf("%w: it has no array label", disk.ErrForeign)
}

// checkBlank makes sure that formatting would destroy nothing.
func (l *link) checkBlank() error {
	label, err := l.readLabel()
	switch {
	case err == nil && label.Generation > forming:
		return errOtherArray(label)
	case err == nil:
		return nil
	case !errors.Is(err, disk.ErrBlank):
		return err
	}
	// File systems and volume managers sign one end or the other.
	p := make([]byte, min(2*format.LabelArea, l.disk.Size()/block*block))
	for _, off := range []int64{0, l.disk.Size()/block*block - int64(len(p))} {
		if blank, err := l.readChecked(p, off, quiet, isZero); err != nil {
			return err
		} else if !blank {
			return fmt.Errorf("%w: it is not empty near offset %d", disk.ErrForeign, off)
		}
	}
	return nil
}

// snapshot returns the label as it would be written now. The caller holds labelMu.
func (a *Array) snapshot() *format.Label {
	label := a.label
	label.Roster = make([]format.Member, 0, len(a.members))
	for _, m := range a.members {
		if m.known() {
			entry := m.Member
			entry.Counters = m.tally.save()
			label.Roster = append(label.Roster, entry)
		}
	}
	for slot := range a.slots {
		label.Bad = a.slots[slot].appendBad(label.Bad, slot, format.MaxBad/len(a.slots))
	}
	return &label
}

// addLabel has a call write a label over its member's older copy, and flush.
func (a *Array) addLabel(g *group, c *call, label *format.Label, self format.ID) {
	label.Self = self
	c.write(label.Encode(g.buffer(block)), a.space.Load().labelOffset(c.link.nextLabel))
	c.flush = true
	c.link.nextLabel ^= 1
}

// stampLabel puts the present label on both copies of one member. The caller holds labelMu.
func (a *Array) stampLabel(m *member, l *link) error {
	label := a.snapshot()
	for range 2 {
		if err := l.alone(func(g *group, c *call) { a.addLabel(g, c, label, m.ID) }); err != nil {
			return err
		}
	}
	return nil
}

// writeLabel gives a label to every member that takes writes.
func (a *Array) writeLabel(label *format.Label) []failure {
	g := newGroup()
	defer g.release()
	for _, m := range a.members {
		if m.link != nil && m.Slot != format.NoSlot {
			a.addLabel(g, g.add(m.link), label, m.ID)
		}
	}
	return g.wait()
}

// save makes the array's state durable, and then lets I/O see it. Each round is
// one generation, which every member has before any gets the next. Two rounds
// fill both copies, and outrank whatever an interrupted round left on a member
// that is now absent. The caller holds labelMu.
func (a *Array) save(rounds int) error {
	for ; rounds > 0 && a.failure == nil; rounds-- {
		a.mu.Lock()
		a.label.Generation++
		a.mu.Unlock()
		failures := a.writeLabel(a.snapshot())
		if i := slices.IndexFunc(failures, a.onlyFull); i >= 0 {
			a.fail(fmt.Errorf("member %s has no room for its label: %w", a.memberOn(failures[i].link).Name, disk.ErrNoSpace))
		} else if failures != nil {
			if err := a.remove(failures); err != nil {
				a.fail(err)
			}
			rounds = 3
		}
	}
	a.publish()
	return a.failure
}

// update changes the array's state and saves it. change runs under mu.
func (a *Array) update(rounds int, change func()) error {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	if a.failure != nil {
		return a.failure
	}
	a.mu.Lock()
	change()
	a.mu.Unlock()
	return a.save(rounds)
}

// A Label is what one member says about itself and its array.
type Label struct {
	Version    int      `json:"version"`
	Array      string   `json:"array"`
	Geometry   Geometry `json:"geometry"`
	Size       int64    `json:"size"`
	Generation uint64   `json:"generation"`
	// Clean is set if the array was closed with nothing left in its log.
	Clean bool `json:"clean"`
	// Member is the id of this member.
	Member  string         `json:"member"`
	Members []MemberStatus `json:"members"`
}

// Inspect reads a member's label, and writes nothing. It returns disk.ErrBlank or
// disk.ErrForeign if there is none.
func Inspect(ctx context.Context, d disk.Disk) (Label, error) {
	if err := ctx.Err(); err != nil {
		return Label{}, err
	}
	a := newArray(Options{})
	defer a.abandon()
	label, err := a.newLink(d, &tally{}).readLabel()
	if err != nil {
		return Label{}, err
	}
	if label.Generation <= forming {
		return Label{}, disk.ErrBlank
	}
	s, err := loadSpace(label.Shape)
	if err != nil {
		return Label{}, err
	}
	info := Label{
		Version: format.Version, Array: label.Array.String(), Geometry: geometryOf(&label.Shape),
		Size: s.size(), Generation: label.Generation, Clean: label.Clean, Member: label.Self.String(),
	}
	for _, m := range label.Roster {
		info.Members = append(info.Members, describe(m))
	}
	return info, nil
}
