package soak

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

// roundLimit is how long a round may take before the volume counts as stuck.
const roundLimit = 2 * time.Minute

// A life is one volume, from its creation until it is pushed beyond its redundancy.
type life struct {
	spec    *config.Volume
	seed    uint64
	options Options
	report  *Report

	drives   *drives
	volume   *graph.Volume // nil while it is down
	model    *disktest.Model
	size     int64
	verified atomic.Int64

	// These last for a round.
	beyond, full bool
	added        *config.Volume // the spec, once a task that adds a member has ended
	doomed       []string       // members whose drives must be swapped
}

// begin makes the drives and the volume.
func (l *life) begin(ctx context.Context) (err error) {
	l.drives = newDrives(l.seed)
	if l.options.sabotage != nil {
		l.options.sabotage(l.drives)
	}
	if l.volume, err = graph.Create(ctx, l.spec, l.drives.options()); err != nil {
		return err
	}
	l.size = l.volume.Disk().Size()
	l.model = disktest.NewModel(l.size)
	return nil
}

func (l *life) run(ctx context.Context, rounds []round, more func() bool) error {
	if !more() {
		return nil
	}
	if err := l.begin(ctx); err != nil {
		return err
	}
	defer func() {
		l.drives.power.Cut()
		l.shutDown()
		l.report.Verified += l.verified.Load()
	}()
	for i, r := range rounds {
		if !more() {
			break
		}
		if l.options.Log != nil {
			l.options.Log(fmt.Sprintf("%s, seed %d, round %d: %v", l.spec.Name, l.seed, i+1, r))
		}
		limited, cancel := context.WithTimeout(ctx, roundLimit)
		err := l.play(limited, r)
		cancel()
		if ctx.Err() != nil {
			break
		}
		l.report.Rounds++
		if err != nil {
			l.report.Violations = append(l.report.Violations, Violation{l.spec.Name, l.seed, i + 1, r.String(), err.Error() + l.condition()})
			break
		}
	}
	return nil
}

// condition describes the members that are not in order.
func (l *life) condition() (text string) {
	if l.volume == nil {
		return ""
	}
	s := l.volume.Status()
	for _, m := range s.Members {
		if !slices.Contains([]raid.MemberState{raid.MemberActive, raid.MemberSpare, raid.MemberRetired}, m.State) {
			text += fmt.Sprintf("; %s in slot %d is %s (%s)", m.Name, m.Slot, m.State, m.Reason)
		}
	}
	return fmt.Sprintf("; the volume is %s%s%s", s.State, failures(s.Graph), text)
}

// failures says why each array that has failed did so.
func failures(n *graph.Node) (text string) {
	if n.Array != nil && n.Array.Reason != "" {
		text = fmt.Sprintf("; %s: %s", n.Name, n.Array.Reason)
	}
	for _, c := range n.Children {
		text += failures(c)
	}
	return text
}

func (l *life) shutDown() {
	if l.volume != nil {
		_ = l.volume.Close() // its power is off
		l.volume = nil
	}
}

func (l *life) play(ctx context.Context, r round) error {
	rng := rand.New(rand.NewPCG(r.seed, 0))
	l.beyond, l.full, l.doomed = r.beyond, false, nil
	// Bays are resolved now, while every slot has exactly one member.
	top := l.volume.Status().Graph
	injure := func() error {
		for _, i := range r.injuries {
			if err := l.injure(ctx, i.kind, occupant(top, i.at), rng); err != nil {
				return err
			}
		}
		return nil
	}
	if r.beyond {
		l.report.Beyond++
		return inOrder(injure, func() error { return l.work(ctx, rng) }, func() error { return l.aftermath(ctx, rng) })
	}
	before, during := injure, func() error { return nil }
	if r.atCrash {
		before, during = during, before
	}
	task := func() error { return l.startTask(ctx, r.task, occupant(top, r.taskAt)) }
	return inOrder(
		before,
		func() error { return l.phase(ctx, rng, r.crash, task, during) },
		func() error {
			return l.phase(ctx, rng, r.relapse, func() error { return l.heal(ctx) }, func() error { return nil })
		},
		func() error { return l.settle(ctx) },
		func() error { return l.audit(ctx) },
		func() error { return l.verify(ctx) },
	)
}

func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// occupant names the member in a bay.
func occupant(n *graph.Node, at bay) string {
	for _, slot := range at {
		for n.Array == nil && len(n.Children) > 0 {
			n = n.Children[0]
		}
		if i := slices.IndexFunc(n.Children, func(c *graph.Node) bool {
			return c.Member != nil && c.Member.Slot == slot && c.Member.State == raid.MemberActive
		}); i >= 0 {
			n = n.Children[i]
		}
	}
	return n.Name
}

// phase runs an admin's task beside the workload, through a crash if one is planned.
func (l *life) phase(ctx context.Context, rng *rand.Rand, c crash, task, whileDown func() error) error {
	if c.kind != "" {
		l.drives.power.CutAfter(c.after)
	}
	done := make(chan error, 1)
	go func() { done <- task() }()
	err := l.work(ctx, rng)
	if failed := <-done; !l.drives.power.IsCut() {
		err = errors.Join(err, failed)
	}
	l.spec, l.added = cmp.Or(l.added, l.spec), nil
	if err != nil {
		return err
	}
	if c.kind != "" {
		if err := l.crash(ctx, c, whileDown); err != nil {
			return err
		}
	}
	if size := l.volume.Disk().Size(); size > l.size {
		l.size = size
		l.model.Grow(size)
	}
	return l.verify(ctx)
}

func (l *life) crash(ctx context.Context, c crash, whileDown func() error) (err error) {
	for _, again := range []int64{c.again, 0} {
		l.report.Crashes[c.kind]++
		l.drives.power.Cut()
		l.shutDown()
		l.drives.restart(c.kind == powerCut)
		if c.kind == powerCut {
			l.model.PowerLoss()
		}
		if err := whileDown(); err != nil {
			return err
		}
		whileDown = func() error { return nil }
		l.drives.each(l.spec.Root, func(_ flaky, s *fault.Settings) {
			// A drive that hangs at start-up only makes the round long, and a full one is the admin's to clear.
			s.Stop, s.Hang, s.NoSpace = s.Stop || s.Hang, false, false
		})
		if again > 0 {
			l.drives.power.CutAfter(again - 1)
		}
		if l.volume, err = graph.Open(ctx, l.spec, l.drives.options()); again == 0 {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("opening after the %s: %w", c.kind, err)
	}
	return nil
}

func (l *life) injure(ctx context.Context, kind, member string, rng *rand.Rand) error {
	l.report.Faults[kind]++
	if kind == ejected && l.volume != nil {
		return l.volume.Fail(ctx, member)
	}
	if kind == pulled || kind == badWrites {
		l.doomed = append(l.doomed, member)
	}
	l.full = l.full || kind == full
	_, top := l.spec.Root.Find(member)
	l.drives.each(top, func(d flaky, s *fault.Settings) {
		switch kind {
		case stopped, pulled, ejected:
			s.Stop = true
		case hung:
			s.Hang = true
		case badSectors:
			s.Bad = usedRanges(d, rng)
		case rot:
			s.Rot = usedRanges(d, rng)
		case bitErrors:
			s.BER = pick(rng, 1e-7, 1e-6, 1e-5)
		case badWrites:
			s.WriteBER = pick(rng, 1e-7, 1e-6, 1e-5)
		case failedFlush:
			d.drive.failFlush.Store(true)
		case slow:
			s.Latency = fault.Duration(pick(rng, 50*time.Microsecond, 500*time.Microsecond))
		case full:
			s.NoSpace = true
		}
	})
	return nil
}

func (l *life) clearFaults() {
	l.drives.each(l.spec.Root, func(d flaky, s *fault.Settings) {
		*s = fault.Settings{Seed: s.Seed}
		d.drive.failFlush.Store(false)
	})
}

// aftermath brings the drives back after too many were lost. Whatever can then be read must be right.
func (l *life) aftermath(ctx context.Context, rng *rand.Rand) error {
	if err := l.verify(ctx); err != nil {
		return err
	}
	l.clearFaults()
	l.model.PowerLoss()
	if l.volume.Reopen(ctx) != nil {
		return nil
	}
	return inOrder(func() error { return l.verify(ctx) }, func() error { return l.work(ctx, rng) })
}
