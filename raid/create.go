package raid

import (
	"context"
	"fmt"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// Create makes a new array, which reads as zeros. Slots follow the order of the
// members that are not spares. It checks every disk before it writes to any, and
// returns disk.ErrForeign if one is not blank. An interrupted Create can be repeated.
func Create(ctx context.Context, g Geometry, members []Member, o Options) (*Array, error) {
	if err := checkNames(members); err != nil {
		return nil, err
	}
	var sizes []int64
	for _, m := range members {
		if m.Disk == nil {
			return nil, fmt.Errorf("member %s: %w", m.Name, disk.ErrLink)
		}
		if !m.Spare {
			sizes = append(sizes, m.Disk.Size())
		}
	}
	if err := g.Check(len(sizes)); err != nil {
		return nil, err
	}
	s, err := planSpace(g.withDefaults(), sizes, o.tinySlabs)
	if err != nil {
		return nil, err
	}
	o.Fresh = nil
	a := newArray(o)
	if err := a.format(ctx, s, members); err != nil {
		a.abandon()
		return nil, err
	}
	a.start()
	return a, nil
}

func (a *Array) format(ctx context.Context, s *space, offers []Member) error {
	a.adoptLabel(&format.Label{
		Array: newID(), Created: time.Now().Unix(), Shape: s.Shape,
		Log: format.Log{Salt: newSalt(), Epoch: 1, Next: 1},
	}, s)
	a.allocs.directory = make([]format.Bits, s.directoryPages())
	a.resetLog(a.label.Log)
	for site := range s.Vacancies {
		a.label.Vacant = append(a.label.Vacant, site)
	}
	a.vacancies.add(a.label.Vacant, false)
	slot := 0
	for _, offer := range offers {
		m := newMember(offer)
		m.christen()
		if !offer.Spare {
			m.Role, m.Slot = format.Active, slot
			slot++
		} else if err := s.checkSpare(offer.Disk); err != nil {
			return fmt.Errorf("spare %s: %w", m.Name, err)
		}
		m.connect(a.newLink(offer.Disk, m.tally))
		a.members = append(a.members, m)
	}

	// No member is dropped here: any error ends the creation.
	each := func(f func(*member) error) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return parallel(len(a.members), len(a.members), func(i int) error {
			if err := f(a.members[i]); err != nil {
				return fmt.Errorf("member %s: %w", a.members[i].Name, err)
			}
			return nil
		})
	}
	label := func(spares bool) func(*member) error {
		a.label.Generation++
		return func(m *member) error {
			if m.Role == format.Spare && !spares {
				return nil
			}
			return a.stampLabel(m, m.link)
		}
	}
	if !a.options.Force {
		if err := each(func(m *member) error { return m.link.checkBlank() }); err != nil {
			return err
		}
	}
	if err := each(func(m *member) error {
		if err := s.reserveLabels(m.link); err != nil || m.Role == format.Spare {
			return err
		}
		return s.reserveLog(m.link)
	}); err != nil {
		return err
	}
	if err := each(label(false)); err != nil {
		return err
	}
	if err := each(func(m *member) error { return a.writeEmptyDirectory(s, m) }); err != nil {
		return err
	}
	// The witness may still name an earlier array's members, which would make these stale.
	// It learns of them before any label says that the array exists.
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	if err := a.permit(nil); err != nil {
		return err
	}
	if err := each(label(true)); err != nil {
		return err
	}
	a.publish()
	return nil
}

// checkSpare reports whether a disk could fill some slot.
func (s *space) checkSpare(d disk.Disk) error {
	least := s.needs(0)
	for slot := range s.Slots {
		least = min(least, s.needs(slot))
	}
	return checkSize(d, least)
}

func checkSize(d disk.Disk, needs int64) error {
	if d.Size() < needs {
		return fmt.Errorf("it is too small: it has %d bytes and needs %d", d.Size(), needs)
	}
	return nil
}

// reserveLabels allocates room for a blank disk's labels, so that they can grow on a full file system.
func (s *space) reserveLabels(l *link) error {
	return l.alone(func(_ *group, c *call) {
		for copy := range 2 {
			c.zero(s.labelOffset(copy), format.LabelArea, disk.ZeroKeep)
		}
	})
}

// prepare readies a disk that is new to the array, if it is blank.
func (s *space) prepare(l *link) error {
	if err := l.checkBlank(); err != nil {
		return err
	}
	if err := s.checkSpare(l.disk); err != nil {
		return err
	}
	return s.reserveLabels(l)
}

// reserveLog allocates a member's log, so that a full file system cannot keep a trim out of it.
func (s *space) reserveLog(l *link) error {
	return l.alone(func(_ *group, c *call) { c.zero(format.LabelArea, 2*s.LogHalf, disk.ZeroKeep) })
}

func (a *Array) writeEmptyDirectory(s *space, m *member) error {
	if m.Role == format.Spare {
		return nil
	}
	return m.link.alone(func(g *group, c *call) {
		pages := g.buffer(int(s.directoryPages()) * block)
		for i := range s.directoryPages() {
			(&format.Page{Number: format.DirectoryPage | i}).Encode(pages[i*block:][:block], a.id)
		}
		for copy := range 2 {
			c.write(pages, s.pageOffset(m.Slot, format.DirectoryPage, copy))
		}
		c.flush = true
	})
}
