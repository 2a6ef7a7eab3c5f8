package raid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// Open assembles an array by its members' labels, whatever their order, and
// replays its log. A disk that is blank, foreign or a clone is left untouched, and
// Status says why. If every disk given is blank, Open returns disk.ErrBlank.
//
// With too few members the array still opens, as Failed: it writes nothing, and
// serves what it can read. A Failed array stays so until it is opened again.
func Open(ctx context.Context, members []Member, o Options) (*Array, error) {
	if err := errors.Join(ctx.Err(), checkNames(members)); err != nil {
		return nil, err
	}
	a := newArray(o)
	if err := a.assemble(members); err != nil {
		a.abandon()
		return nil, err
	}
	a.recover()
	a.start()
	return a, nil
}

// A candidate is an offered disk and what its label says.
type candidate struct {
	offer Member
	link  *link
	label *format.Label
	err   error // why there is no label, or why it is not used
}

func (a *Array) assemble(offers []Member) error {
	candidates := make([]*candidate, len(offers))
	_ = parallel(len(offers), len(offers), func(i int) error {
		c := &candidate{offer: offers[i], err: errAbsent}
		if c.offer.Disk != nil {
			c.link = a.newLink(c.offer.Disk, &tally{})
			c.label, c.err = c.link.readLabel()
		}
		candidates[i] = c
		return nil
	})
	newest, err := a.newestLabel(candidates)
	if err != nil {
		return err
	}
	s, err := loadSpace(newest.Shape)
	if err != nil {
		return err
	}
	a.adoptLabel(newest, s)

	// Of two disks with one identity, the newer is the member.
	byAge := slices.DeleteFunc(slices.Clone(candidates), func(c *candidate) bool { return c.label == nil })
	slices.SortStableFunc(byAge, func(x, y *candidate) int { return cmp.Compare(y.label.Generation, x.label.Generation) })
	found := map[format.ID]*candidate{}
	for _, c := range byAge {
		switch twin := found[c.label.Self]; {
		case c.label.Array != a.id:
			c.err = errOtherArray(c.label)
		case newest.Find(c.label.Self) == nil:
			if rival(c.label, newest) && !a.options.Force {
				return errSplit(c.offer.Name)
			}
			c.err = errForgotten
		case twin != nil:
			c.err = errClone(twin.offer.Name)
		default:
			found[c.label.Self] = c
		}
	}
	var filled layout.Set
	for _, entry := range newest.Roster {
		if c := found[entry.ID]; c != nil && diverged(entry, c.label) && !a.options.Force {
			return errSplit(c.offer.Name)
		}
		if entry.Role == format.Active {
			if filled.Has(entry.Slot) {
				return errShape
			}
			filled |= layout.One(entry.Slot)
		}
	}
	a.seat(newest.Roster, found, slices.DeleteFunc(candidates, func(c *candidate) bool { return c.err == nil }))
	return nil
}

var (
	errAbsent    = fmt.Errorf("%w: it could not be opened", disk.ErrLink)
	errForgotten = errors.New("it is no longer a member of this array; readd makes it a spare")
)

func errOtherArray(l *format.Label) error {
	return fmt.Errorf("%w: it belongs to %s array %s", disk.ErrForeign, l.Shape.Level, l.Array)
}

func errSplit(name string) error {
	return fmt.Errorf("%w: %s was used without the others, which were also used without it; "+
		"leave out the side to discard, or force the newer", ErrSplit, name)
}

func errClone(of string) error { return fmt.Errorf("it is a clone of member %s", of) }

// newestLabel picks the array that most disks belong to, and its latest label.
func (a *Array) newestLabel(candidates []*candidate) (*format.Label, error) {
	votes, newest := map[format.ID]int{}, map[format.ID]*format.Label{}
	var problem error
	for _, c := range candidates {
		switch {
		case errors.Is(c.err, disk.ErrVersion):
			return nil, fmt.Errorf("member %s: %w", c.offer.Name, c.err)
		case c.label != nil:
			if l := newest[c.label.Array]; l == nil || c.label.Generation > l.Generation {
				newest[c.label.Array] = c.label
			}
			if votes[c.label.Array]++; slices.Contains(a.options.Fresh, c.label.Self.String()) {
				votes[c.label.Array] += len(candidates)
			}
		case c.link != nil && !errors.Is(c.err, disk.ErrBlank):
			problem = fmt.Errorf("member %s: %w", c.offer.Name, c.err)
		}
	}
	var best []*format.Label
	for id, l := range newest {
		switch {
		case l.Generation <= forming:
		case best == nil || votes[id] > votes[best[0].Array]:
			best = []*format.Label{l}
		case votes[id] == votes[best[0].Array]:
			best = append(best, l)
		}
	}
	switch {
	case len(best) == 1:
		return best[0], nil
	case len(best) > 1:
		return nil, fmt.Errorf("%w: the members belong to %d different arrays, as many to each", disk.ErrForeign, len(best))
	case problem != nil:
		return nil, problem
	case slices.ContainsFunc(candidates, func(c *candidate) bool { return c.link != nil }):
		return nil, fmt.Errorf("no member has an array label: %w", disk.ErrBlank)
	}
	return nil, fmt.Errorf("%w: no member could be opened", disk.ErrLink)
}

// diverged reports whether a member went on in another assembly after it left this
// one. An interrupted label write puts it at most one generation ahead.
func diverged(entry format.Member, own *format.Label) bool {
	return entry.Role != format.Active && entry.Role != format.Rebuilding &&
		own.Find(own.Self).Role == format.Active && (entry.Role == format.Spare || own.Generation > entry.Left+1)
}

// rival reports whether a disk that the newest label has never heard of joined the other side of a split.
func rival(own, newest *format.Label) bool {
	entry := own.Find(newest.Self)
	return entry != nil && entry.Role != format.Spare && diverged(*entry, newest) && own.Find(own.Self).Role == format.Active &&
		!slices.ContainsFunc(own.Roster, func(m format.Member) bool {
			there := newest.Find(m.ID)
			return m.Role == format.Active && there != nil && there.Role == format.Active
		})
}

// outdated reports whether a disk is an older copy of a member that had reached a generation.
func outdated(own *format.Label, generation uint64) bool { return own.Generation+1 < generation }

// seat builds the members from the roster, the disks that were found for it, and the other offers.
func (a *Array) seat(roster []format.Member, found map[format.ID]*candidate, strays []*candidate) {
	// An absent member is probably behind the offer of its name, or else any that is left.
	standIns := map[format.ID]*candidate{}
	for _, byName := range []bool{true, false} {
		for _, entry := range roster {
			i := slices.IndexFunc(strays, func(c *candidate) bool {
				return byName && c.offer.Name == entry.Name || !byName && !c.offer.Spare && entry.Slot != format.NoSlot
			})
			if i >= 0 && found[entry.ID] == nil && standIns[entry.ID] == nil {
				standIns[entry.ID] = strays[i]
				strays = slices.Delete(strays, i, i+1)
			}
		}
	}

	var unlisted []*member
	for _, entry := range roster {
		c := cmp.Or(found[entry.ID], standIns[entry.ID])
		if c == nil && entry.Slot == format.NoSlot {
			continue
		}
		m := newMember(Member{})
		m.Member, m.tally.counters = entry, entry.Counters
		if c == nil {
			c = &candidate{err: errors.New("it is not among the disks given")}
			unlisted = append(unlisted, m)
		} else {
			m.offer, m.Name = c.offer, c.offer.Name
		}
		a.members = append(a.members, m)
		a.judge(m, c)
	}
	for _, c := range strays {
		m := newMember(c.offer)
		m.Reason = c.err.Error()
		a.members = append(a.members, m)
		a.forget(c.link)
	}
	for _, m := range unlisted {
		if a.find(func(other *member) bool { return other != m && other.Name == m.Name }) != nil {
			m.Name = m.ID.String()
		}
	}
}

// judge decides whether a member is current. Freshness is settled here, before any read or vote.
func (a *Array) judge(m *member, c *candidate) {
	in := m.Role == format.Active || m.Role == format.Rebuilding
	unwitnessed := m.Role == format.Active && len(a.options.Fresh) > 0 && !a.options.Force &&
		!slices.Contains(a.options.Fresh, m.ID.String())
	switch {
	case c.err != nil:
		if m.Role != format.Retired && m.Role != format.Barred {
			a.takeOut(m, format.Missing, c.err.Error())
			a.report("member_missing", m.Name, m.Reason)
		}
	case diverged(m.Member, c.label) && m.Slot != format.NoSlot:
		m.FullFrom, m.Left = 0, c.label.Generation
	case m.Role == format.Spare:
		m.connect(c.link)
		m.Reason = ""
		return
	case !in:
		if m.Role == format.Missing {
			m.Role, m.Reason = format.Stale, "it missed writes while it was away"
		}
	case outdated(c.label, a.label.Generation):
		a.takeOut(m, format.Stale, "it is an older copy of the member")
		m.FullFrom = 0
	case unwitnessed:
		a.takeOut(m, format.Stale, "it is recorded as having missed writes")
	default:
		if err := checkSize(c.offer.Disk, a.space.Load().needs(m.Slot)); err != nil {
			a.takeOut(m, format.Failed, err.Error())
			break
		}
		m.connect(c.link)
		return
	}
	a.forget(c.link)
}

// claim gives every member that is present the newest label, and then two
// that outrank anything on those that are not.
func (a *Array) claim() {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	if err := a.permit(nil); errors.Is(err, ErrLastCopy) {
		var out []string
		for _, m := range a.members {
			if m.Slot != format.NoSlot && m.Role != format.Active {
				out = append(out, m.Name)
			}
		}
		a.fail(fmt.Errorf("too many members are missing or stale: %s", strings.Join(out, ", ")))
	}
	// The copy of the label that will not be overwritten has to be durable.
	if a.failure == nil {
		g := newGroup()
		for _, m := range a.members {
			if m.link != nil && m.Slot != format.NoSlot {
				g.add(m.link).flush = true
			}
		}
		if failures := g.wait(); failures != nil {
			if err := a.remove(failures); err != nil {
				a.fail(err)
			}
		}
		g.release()
	}
	if a.failure == nil {
		a.label.Generation--
	}
	_ = a.save(3) // a failure is in the view
}
