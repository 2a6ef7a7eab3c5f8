package raid

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// mayReturn reports whether the array should look for a member that is out.
func (m *member) mayReturn() bool {
	wanted := m.Slot != format.NoSlot && m.Role != format.Barred || m.Role == format.Spare || !m.known()
	return m.link == nil && wanted && (m.offer.Disk != nil || m.offer.Reopen != nil)
}

// reserveProbe claims the right to open a member that is out, or returns nil if
// another probe or a hung call has it.
func (a *Array) reserveProbe(m *member) chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	if m.link != nil || m.leaving != nil && !m.leaving.out.Load() {
		return nil
	}
	select {
	case <-m.released:
		m.released = make(chan struct{})
		return m.released
	default:
		return nil
	}
}

// probe opens a member that is out, and takes it back if its label allows. An
// admin's word also takes one that is blank, barred or retired.
func (a *Array) probe(ctx context.Context, m *member, admin bool, done chan struct{}) (err error) {
	defer close(done)
	a.mu.Lock()
	offer := m.offer
	m.offer.Disk = nil
	a.mu.Unlock()

	d := offer.Disk
	if d == nil && offer.Reopen == nil {
		return errAbsent
	}
	if d == nil {
		ctx, cancel := context.WithTimeout(ctx, a.options.Timeout)
		defer cancel()
		d, err = offer.Reopen(ctx, admin)
	}
	if err == nil {
		l := a.newLink(d, &tally{})
		if err = a.admit(m, l, admin); l.connected.Load() {
			return err
		}
		l.awaitIdle(a.background)
		a.forget(l)
		if offer.Reopen != nil {
			_ = d.Close() // nothing was entrusted to it
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if offer.Reopen == nil {
		m.offer.Disk = d
	}
	m.obstacle = err.Error()
	m.retryAt = time.Now().Add(min(max(time.Since(m.changed)/8, superviseEvery), 10*time.Second))
	return err
}

var (
	errBlankMember = errors.New("the disk is blank; readd rebuilds onto it")
	errHeld        = errors.New("it stays out until it is readded")
)

func (a *Array) admit(m *member, l *link, admin bool) error {
	own, err := l.readLabel()
	if errors.Is(err, disk.ErrBlank) || err == nil && own.Generation <= forming {
		if now := a.state(m); !admin && (!now.offer.Spare || now.Slot != format.NoSlot) {
			return errBlankMember
		}
		own, err = nil, a.space.Load().prepare(l)
	}
	if err != nil {
		return err
	}

	a.adminMu.Lock()
	defer a.adminMu.Unlock()
	if a.background.Err() != nil {
		return errClosed
	}
	if own != nil {
		if err := a.identify(m, own); admin && errors.Is(err, errForgotten) {
			own = nil
		} else if err != nil {
			return err
		}
	}
	now := a.state(m)
	slot := now.Slot
	if own != nil && !admin && (now.Role == format.Barred || now.Role != format.Spare && slot == format.NoSlot) {
		return errHeld
	}
	if own != nil && diverged(now.Member, own) && !admin {
		return fmt.Errorf("%w: it was used without the others; readd overwrites it", ErrSplit)
	}
	if slot == format.NoSlot {
		return a.enlist(m, l, own == nil)
	}
	if err := checkSize(l.disk, a.space.Load().needs(slot)); err != nil {
		return err
	}
	whole := own == nil || outdated(own, now.Left) || diverged(now.Member, own)

	// A catch-up beats a full rebuild, unless the member keeps coming and going.
	if rival := a.inSlot(slot, format.Rebuilding); rival != nil {
		if whole || now.FullFrom < maxStripes || a.state(rival).Pinned || now.drops > 1 && !admin {
			if admin {
				return a.enlist(m, l, own == nil)
			}
			return fmt.Errorf("%s is taking its place", a.state(rival).Name)
		}
		if err := a.standDown(rival, now.Name+" has returned"); err != nil {
			return err
		}
	}
	// What it lacks is durable before its label can say that it belongs.
	if whole {
		if err := a.update(2, func() {
			if own == nil {
				m.christen()
				m.Role, m.Slot = format.Stale, slot
			}
			m.FullFrom, m.Since = 0, math.MaxUint64
		}); err != nil {
			return err
		}
	}
	return a.join(m, l, slot, admin)
}

// identify makes m the member that a label names: disks can change places while they are away.
func (a *Array) identify(m *member, own *format.Label) error {
	if own.Array != a.id {
		return errOtherArray(own)
	}
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.IndexFunc(a.members, func(other *member) bool { return other.ID == own.Self })
	if i < 0 {
		return errForgotten
	}
	other := a.members[i]
	if other == m {
		return nil
	}
	if other.link != nil || other.leaving != nil && other.leaving.calls.Load() > 0 {
		return errClone(other.Name)
	}
	m.Member, other.Member = other.Member, m.Member
	m.Name, other.Name = other.Name, m.Name
	m.tally, other.tally = other.tally, m.tally
	return nil
}

// introduce puts a member's own label on its disk, after change has run under mu.
// If that fails, so does the change. The caller holds labelMu.
func (a *Array) introduce(m *member, l *link, change func()) error {
	if a.failure != nil {
		return a.failure
	}
	a.mu.Lock()
	members, entry, history := a.members, m.Member, m.tally
	if !slices.Contains(members, m) {
		a.members = append(slices.Clone(members), m)
	}
	change()
	full := len(a.members) > format.MaxRoster
	a.mu.Unlock()

	err := fmt.Errorf("the array already has %d members, spares and former members", format.MaxRoster)
	if !full {
		err = a.stampLabel(m, l)
	}
	if err != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.members, m.Member, m.tally = members, entry, history
	}
	return err
}

// enlist makes a disk a spare. The caller holds adminMu.
func (a *Array) enlist(m *member, l *link, anew bool) error {
	if err := a.space.Load().checkSpare(l.disk); err != nil {
		return err
	}
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	if err := a.introduce(m, l, func() {
		if anew {
			m.christen()
		}
		m.Role, m.Slot, m.Pinned, m.Reason = format.Spare, format.NoSlot, false, ""
	}); err != nil {
		return err
	}
	a.mu.Lock()
	m.connect(l)
	a.mu.Unlock()
	return a.save(2)
}

// join makes a member a target for a slot. From then on it is given the slot's
// writes, so the rebuild has only the past to copy. The caller holds adminMu.
func (a *Array) join(m *member, l *link, slot int, pinned bool) error {
	if l == nil {
		return errOut
	}
	// A disk that cannot write shows it here, before the array waits for it.
	unfit := a.space.Load().reserveLog(l)
	defer func() {
		if unfit != nil && l.connected.Load() {
			_ = a.eject([]failure{{l, unfit}}) // a spare can always go
		}
	}()
	if unfit != nil {
		return unfit
	}
	var returning bool
	err := a.quiesced(func() error {
		a.labelMu.Lock()
		defer a.labelMu.Unlock()
		if l.out.Load() {
			return errOut
		}
		if unfit = a.introduce(m, l, func() {}); unfit != nil {
			return unfit
		}
		a.mu.Lock()
		if returning = m.Slot == slot; !returning {
			m.FullFrom, m.Since = 0, math.MaxUint64
		}
		m.Role, m.Slot, m.Cursor, m.Reason = format.Rebuilding, slot, 0, ""
		m.Pinned = pinned || m.Pinned
		m.joined++
		m.connect(l)
		a.mu.Unlock()
		return a.save(2)
	})
	if err != nil {
		return err
	}
	name := a.state(m).Name
	if returning {
		a.report("member_returned", name, "it is back, and is given what it missed")
	}
	if old := a.inSlot(slot, format.Active); old != nil {
		a.report("replace_started", a.state(old).Name, "it is being copied onto "+name)
	} else {
		a.report("rebuild_started", name, fmt.Sprintf("it is being rebuilt for slot %d", slot))
	}
	return nil
}
