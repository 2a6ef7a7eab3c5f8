package raid

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// administer runs a change of membership or size, one at a time.
func (a *Array) administer(ctx context.Context, f func() error) error {
	a.adminMu.Lock()
	defer a.adminMu.Unlock()
	if err := errors.Join(ctx.Err(), a.view.Load().failure); err != nil {
		return err
	}
	return f()
}

// Fail takes a member out until Readd. It returns ErrLastCopy if that would lose data.
func (a *Array) Fail(ctx context.Context, name string) error {
	return a.administer(ctx, func() error {
		m, err := a.named(name)
		if err != nil {
			return err
		}
		if err := a.bar(m); err != nil {
			return err
		}
		a.assignSpares()
		return nil
	})
}

func (a *Array) bar(m *member) error {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	l := m.link
	switch {
	case a.failure != nil:
		return a.failure
	case !m.known() || m.Role == format.Retired:
		return fmt.Errorf("%s is not in use", m.Name)
	case l == nil:
		a.takeOut(m, format.Barred, errAdmin.Error())
	default:
		if err := a.remove([]failure{{l, errAdmin}}); err != nil {
			a.publish()
			return err
		}
		a.dismiss(m, l)
	}
	return a.save(2)
}

// dismiss tells a member that is leaving in good order, so that it can never pass
// for the last survivor. The others' labels decide, so an error does not matter.
func (a *Array) dismiss(m *member, l *link) {
	if l.readTime.Load() < slowLatency && !l.doubted.Load() {
		_ = a.stampLabel(m, l)
	}
}

// Readd brings back a member that is out. It catches up on what it missed, or is
// rebuilt whole if its disk is blank. If its slot has been filled it becomes a spare.
func (a *Array) Readd(ctx context.Context, name string) error {
	m, err := a.named(name)
	if err != nil {
		return err
	}
	wait, cancel := context.WithTimeout(ctx, a.options.Timeout)
	defer cancel()
	for {
		if err := a.view.Load().failure; err != nil || a.state(m).link != nil {
			return err
		}
		if done := a.reserveProbe(m); done != nil {
			if err := a.probe(ctx, m, true, done); err != nil {
				return fmt.Errorf("member %s: %w", name, err)
			}
			return a.administer(ctx, func() error {
				a.assignSpares()
				return nil
			})
		}
		if !sleep(wait, 10*time.Millisecond) {
			return fmt.Errorf("member %s: %w: an earlier call on it still hangs", name, disk.ErrAborted)
		}
	}
}

// AddSpare gives the array a blank disk to rebuild onto. The caller has to offer
// it to every later Open.
func (a *Array) AddSpare(ctx context.Context, spare Member) error {
	return a.administer(ctx, func() error {
		if err := a.welcome(spare, func(m *member, l *link) error { return a.enlist(m, l, false) }); err != nil {
			return err
		}
		a.assignSpares()
		return nil
	})
}

// welcome checks a new disk and hands it to place. It fails only if the array has not taken the disk.
func (a *Array) welcome(offer Member, place func(*member, *link) error) error {
	if err := checkNames([]Member{offer}); err != nil {
		return err
	}
	if _, err := a.named(offer.Name); err == nil {
		return fmt.Errorf("the array already has a member named %q", offer.Name)
	}
	if offer.Disk == nil {
		return fmt.Errorf("member %s: %w", offer.Name, errAbsent)
	}
	m := newMember(offer)
	m.christen()
	l := a.newLink(offer.Disk, m.tally)
	err := a.space.Load().prepare(l)
	if err == nil {
		err = place(m, l)
	}
	if l.connected.Load() {
		return nil
	}
	a.forget(l)
	return fmt.Errorf("member %s: %w", offer.Name, err)
}

// Replace starts to copy a member onto a blank disk, or onto a spare if with is
// nil. The member stays in service until the copy is whole, and is then retired,
// not wiped. A member that fails meanwhile takes the spare back from the copy.
//
// The caller has to offer with to every later Open.
func (a *Array) Replace(ctx context.Context, name string, with *Member) error {
	return a.administer(ctx, func() error {
		m, err := a.named(name)
		if err != nil {
			return err
		}
		old := a.state(m)
		if old.Slot == format.NoSlot || old.Role == format.Rebuilding {
			return fmt.Errorf("%s is %s, and holds nothing to replace", name, describe(old.Member).State)
		}
		rival := a.inSlot(old.Slot, format.Rebuilding)
		if with == nil {
			if rival != nil {
				return nil
			}
			spare := a.bestSpare(old.Slot)
			if spare == nil {
				return ErrNoSpare
			}
			return a.join(spare, a.state(spare).link, old.Slot, false)
		}
		if rival != nil && a.state(rival).Pinned {
			return fmt.Errorf("%s is already being replaced by %s; fail that member first to choose another", name, a.state(rival).Name)
		}
		return a.welcome(*with, func(m *member, l *link) error {
			if err := checkSize(l.disk, a.space.Load().needs(old.Slot)); err != nil {
				return err
			}
			if rival != nil {
				if err := a.standDown(rival, with.Name+" was chosen instead"); err != nil {
					return err
				}
			}
			return a.join(m, l, old.Slot, true)
		})
	})
}

// CountSMARTWarning adds one to a member's count of SMART warnings.
func (a *Array) CountSMARTWarning(name string) error {
	m, err := a.named(name)
	if err == nil {
		a.state(m).tally.warn()
	}
	return err
}
