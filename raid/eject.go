package raid

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

var (
	errAdmin     = errors.New("failed by an admin")
	errErrorRate = fmt.Errorf("more than %d bad blocks in a minute", errorRateLimit)
)

// eject takes failed members out of the array. When it returns nil their removal
// is durable, so a write can be acknowledged without them.
func (a *Array) eject(failures []failure) error {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	if a.failure != nil {
		a.publish() // a failed flush makes one more member unreadable
		return a.failure
	}
	var full error
	failures = slices.DeleteFunc(failures, func(f failure) bool {
		m := a.memberOn(f.link)
		if a.onlyFull(f) {
			a.reportRarely("no_space", m.Name, "its backing store is full: writes that need new space fail until there is room")
			full = fmt.Errorf("member %s: %w", m.Name, disk.ErrNoSpace)
			return true
		}
		return m == nil
	})
	if len(failures) == 0 {
		return full
	}
	if err := a.remove(failures); err != nil {
		// A member that is gone, or has lost writes, cannot be used again without recovery.
		if slices.ContainsFunc(failures, func(f failure) bool {
			return errors.Is(f.err, disk.ErrLink) || f.link.flushError.Load() != nil
		}) {
			a.fail(err)
		}
		if a.failure != nil {
			a.publish()
			return a.failure
		}
		return err
	}
	if err := a.save(2); err != nil {
		return err
	}
	return full
}

// onlyFull reports a failure that is no fault: the write fails instead, and the member stays.
func (a *Array) onlyFull(f failure) bool {
	m := a.memberOn(f.link)
	return m != nil && m.Role == format.Active && errors.Is(f.err, disk.ErrNoSpace) && f.link.flushError.Load() == nil
}

func (a *Array) memberOn(l *link) *member {
	if i := slices.IndexFunc(a.members, func(m *member) bool { return m.link == l }); i >= 0 {
		return a.members[i]
	}
	return nil
}

// remove takes members off the roster: all of them, or none if the array cannot
// do without them. The caller holds labelMu, and saves.
func (a *Array) remove(failures []failure) error {
	var going []*member
	for _, f := range failures {
		going = append(going, a.memberOn(f.link))
	}
	if err := a.permit(going); err != nil {
		cause := failures[0].err
		if errors.Is(cause, errAdmin) {
			return err
		}
		// The member's error gives the class, but not its range.
		class := disk.ErrLink
		for _, c := range []error{disk.ErrNoSpace, disk.ErrAborted, disk.ErrMedium, disk.ErrReadOnly} {
			if errors.Is(cause, c) {
				class = c
			}
		}
		return fmt.Errorf("%w: member %s: %s: %w", class, going[0].Name, cause.Error(), err)
	}
	for i, f := range failures {
		if m := going[i]; m.link != nil {
			a.takeOut(m, roleAfter(f), f.err.Error())
			a.report("member_failed", m.Name, m.Reason)
		}
	}
	return nil
}

// permit checks that the array survives without some members, and tells the
// witness. The caller holds labelMu.
func (a *Array) permit(going []*member) error {
	s := a.space.Load()
	lost := layout.Range(0, s.Slots)
	for _, m := range a.members {
		if m.Role == format.Active && !slices.Contains(going, m) {
			lost &^= layout.One(m.Slot)
		}
	}
	if !s.Survives(lost) {
		return ErrLastCopy
	}
	if err := a.witness(a.freshWithout(going)); err != nil {
		a.fail(err)
		return err
	}
	return nil
}

func (a *Array) freshWithout(going []*member) (ids []string) {
	for _, m := range a.members {
		if m.Role == format.Active && !slices.Contains(going, m) {
			ids = append(ids, m.ID.String())
		}
	}
	return ids
}

// witness records the fresh members elsewhere, if they have changed. The caller holds labelMu.
func (a *Array) witness(fresh []string) error {
	slices.Sort(fresh)
	if a.options.Witness == nil || slices.Equal(fresh, a.witnessed) {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), a.options.Timeout)
	defer cancel()
	if err := a.options.Witness(ctx, slices.Clone(fresh)); err != nil {
		return fmt.Errorf("the change of members could not be recorded: %s", err.Error())
	}
	a.witnessed = fresh
	return nil
}

func roleAfter(f failure) format.Role {
	switch {
	case errors.Is(f.err, errAdmin):
	case errors.Is(f.err, disk.ErrLink), errors.Is(f.err, disk.ErrAborted):
		return format.Failed
	case f.link.flushError.Load() != nil, errors.Is(f.err, disk.ErrNoSpace), errors.Is(f.err, errTornTarget):
		return format.Stale
	}
	return format.Barred
}

// takeOut notes what a member will lack from now on. The caller holds labelMu.
func (a *Array) takeOut(m *member, role format.Role, reason string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch m.Role {
	case format.Active:
		m.Since, m.FullFrom, m.Left = a.label.Log.Epoch, maxStripes, a.label.Generation
	case format.Rebuilding:
		m.Since, m.Left = min(m.Since, a.label.Log.Epoch), a.label.Generation
	case format.Spare:
		if role != format.Barred {
			role = format.Spare // it lacks nothing, and may simply come back
		}
	default:
	}
	if time.Since(m.changed) > time.Minute {
		m.drops = 0
	}
	m.Role, m.Reason, m.Cursor = role, reason, 0
	m.changed = time.Now()
	m.retryAt = m.changed.Add(superviseEvery << min(m.drops, 5))
	m.drops++
	if m.link != nil {
		m.link, m.leaving = nil, m.link
	}
}

// fail stops all writing. What is on the members stays as a crash would leave it.
// The caller holds labelMu, and publishes.
func (a *Array) fail(cause error) {
	if a.failure != nil {
		return
	}
	class := disk.ErrLink
	if errors.Is(cause, disk.ErrNoSpace) {
		class = disk.ErrNoSpace
	}
	a.mu.Lock()
	a.failure = &failedError{class, cause.Error()}
	a.mu.Unlock()
	a.report("array_failed", "", cause.Error())
}

// halt is fail, for a caller that does not hold labelMu.
func (a *Array) halt(cause error) {
	a.labelMu.Lock()
	defer a.labelMu.Unlock()
	a.fail(cause)
	a.publish()
}

type failedError struct {
	class  error
	reason string
}

func (e *failedError) Error() string { return "the array has failed: " + e.reason }
func (e *failedError) Unwrap() error { return e.class }
