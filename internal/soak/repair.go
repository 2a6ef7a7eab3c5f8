package soak

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

const pollEvery = 2 * time.Millisecond

// startTask does what an admin might. With faults about, the array may decline.
func (l *life) startTask(ctx context.Context, task, member string) (err error) {
	switch task {
	case "":
		return nil
	case scrub:
		err = l.volume.Scrub(ctx)
	case grow:
		if size := l.volume.Disk().Size(); size < 1<<62 {
			if err := l.volume.Grow(ctx, size+1<<20); err != nil {
				return fmt.Errorf("grow: %w", err)
			}
		}
	case replaceSpare:
		err = l.volume.Replace(ctx, member, nil, false)
	case replaceNew:
		err = l.replaceWithNew(ctx, member)
	}
	if err == nil {
		l.report.Repairs[task]++
	}
	return nil
}

// replaceWithNew keeps the spec as the daemon does: stored before the copy starts.
func (l *life) replaceWithNew(ctx context.Context, member string) error {
	_, top := l.spec.Root.Find(member)
	like := top.Clone()
	for n := range like.Walk() {
		if n.Name != "" {
			n.Name = fmt.Sprintf("%s+%d", n.Name, l.report.Rounds)
		}
		if n.Type.IsLeaf() {
			n.Size = l.drives.largest()
		}
	}
	array, _ := l.spec.Root.Find(member)
	for range array.Each {
		if like.Disk != nil {
			like.Disk.Name, like = like.Name, like.Disk
		}
	}
	next, with, err := l.spec.WithReplacement(member, like)
	if err != nil {
		return err
	}
	if shape(with) != shape(top) {
		return errors.New("the member's layers cannot be had from `each`")
	}
	if err = l.volume.Replace(ctx, member, with, false); err == nil || l.drives.power.IsCut() {
		l.added = next
	}
	return err
}

// heal ends the faults, and swaps the drives that are past mending.
func (l *life) heal(ctx context.Context) error {
	if err := l.swapDoomed(ctx); err != nil {
		return err
	}
	l.clearFaults()
	_ = l.readd(ctx, l.volume.Status().Graph) // settle tries again, and reports
	return nil
}

func (l *life) swapDoomed(ctx context.Context) error {
	for len(l.doomed) > 0 {
		// The array may have dropped it already, which is as good.
		if err := l.volume.Fail(ctx, l.doomed[0]); errors.Is(err, raid.ErrLastCopy) || l.drives.power.IsCut() {
			return fmt.Errorf("failing %s: %w", l.doomed[0], errors.Join(err, errDead))
		}
		_, top := l.spec.Root.Find(l.doomed[0])
		l.drives.swap(top)
		l.report.Repairs["drive_swapped"]++
		l.doomed = l.doomed[1:]
	}
	return nil
}

// readd takes back every member beneath n that is out of service.
func (l *life) readd(ctx context.Context, n *graph.Node) (err error) {
	for _, c := range n.Children {
		switch m := c.Member; {
		case m == nil:
			err = errors.Join(err, l.readd(ctx, c))
		case m.State == raid.MemberRetired:
		case slices.Contains([]raid.MemberState{raid.MemberFailed, raid.MemberMissing, raid.MemberStale}, m.State):
			if failed := l.volume.Readd(ctx, m.Name); failed != nil {
				err = errors.Join(err, fmt.Errorf("readd %s: %w", m.Name, failed))
			} else {
				l.report.Repairs["readd"]++
			}
		case failedWithin(c):
			// Its array has not used it since it failed, and so does not know.
			err = errors.Join(err, l.volume.Fail(ctx, m.Name))
		default:
			err = errors.Join(err, l.readd(ctx, c))
		}
	}
	return err
}

func failedWithin(n *graph.Node) bool {
	if n.Array != nil {
		return n.Array.State == raid.Failed
	}
	return slices.ContainsFunc(n.Children, failedWithin)
}

// await polls until done holds.
func (l *life) await(ctx context.Context, done func(graph.Status) bool) bool {
	for !done(l.volume.Status()) {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(pollEvery):
		}
	}
	return true
}

// settle waits for full redundancy, doing what the runbook says.
func (l *life) settle(ctx context.Context) (err error) {
	if err := l.heal(ctx); err != nil {
		return err
	}
	settled := l.await(ctx, func(s graph.Status) bool {
		if s.State == raid.Failed {
			return true
		}
		// The end of the round's time would hide the real obstacle.
		if obstacle := l.readd(ctx, s.Graph); ctx.Err() == nil {
			err = obstacle
		}
		return s.State == raid.Healthy && s.Rebuild == nil && s.Scrub == nil
	})
	if !settled || l.volume.Status().State == raid.Failed {
		return errors.Join(errors.New("the volume did not recover"), err)
	}
	return nil
}

// audit scrubs, since a read never looks at redundancy that it does not need.
func (l *life) audit(ctx context.Context) error {
	if !l.spec.Root.Has(func(n *config.Node) bool { return n.Type.IsRedundant() }) {
		return nil
	}
	if err := l.volume.Scrub(ctx); err != nil {
		return fmt.Errorf("scrub: %w", err)
	}
	if !l.await(ctx, func(s graph.Status) bool { return s.Scrub == nil }) {
		return errors.New("a scrub did not finish")
	}
	return errors.Join(scrubFindings(l.volume.Status().Graph), l.settle(ctx))
}

// scrubFindings judges the highest redundant arrays. One beneath them may have
// been injured whole, and lost blocks that nothing above it needs.
func scrubFindings(n *graph.Node) (err error) {
	if a := n.Array; a != nil && a.LastScrub != nil && a.LastScrub.Lost+a.LastScrub.Guessed > 0 {
		return fmt.Errorf("a scrub of %s after the repairs found %d blocks lost, and %d whose parity was wrong",
			n.Name, a.LastScrub.Lost, a.LastScrub.Guessed)
	}
	for _, c := range n.Children {
		if !n.Type.IsRedundant() && (c.Member == nil || c.Member.State == raid.MemberActive) {
			err = errors.Join(err, scrubFindings(c))
		}
	}
	return err
}
