package raid

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// A small model keeps the writes on top of each other.
const modelSize = 384 << 10

// A state is what a crash could leave, and what must then be found.
type state struct {
	power *disktest.Power
	model *disktest.Model
	lost  []int // drives that are gone for good
}

// A crasher checks crash states of one kind of array.
type crasher struct {
	kind      kind
	checksums bool
	options   Options
	rng       *rand.Rand
	checked   int64
	moved     int64 // writes that moved a slab
	// after, if set, does more with each recovered array.
	after func(*Array, *disktest.Model) error
}

func (c *crasher) offers(s state) ([]Member, error) {
	offers := plainOffers(s.power.Disks())
	for i := range offers {
		offers[i].Spare = i >= c.kind.members
		var err error
		if slices.Contains(s.lost, i) {
			offers[i].Disk = nil
		} else if c.checksums {
			offers[i].Disk, err = withChecksums(offers[i].Disk)
		}
		if err != nil {
			return nil, err
		}
	}
	return offers, nil
}

func (c *crasher) create(t *testing.T, spares int) (*Array, state) {
	t.Helper()
	c.options.manual, c.options.RebuildRate = true, -1
	s := state{power: disktest.NewPower()}
	for range c.kind.members + spares {
		s.power.NewDisk(memberSize)
	}
	offers, err := c.offers(s)
	must(t, err)
	a, err := Create(ctx, c.kind.Geometry, offers, c.options)
	must(t, err)
	s.model = disktest.NewModel(modelSize)
	if c.options.tinySlabs {
		must(t, s.model.Write(ctx, a, random(c.rng, modelSize), 0))
	}
	return a, s
}

// record runs f and returns the state at one in every so many writes and flushes.
func (c *crasher) record(s state, every int, f func()) []state {
	var mu sync.Mutex
	var states []state
	rng := rand.New(rand.NewPCG(c.rng.Uint64(), 0))
	s.power.Observe(func(snapshot *disktest.Power) {
		mu.Lock()
		defer mu.Unlock()
		if rng.IntN(every) == 0 {
			states = append(states, state{snapshot, s.model.Clone(), s.lost})
		}
	})
	f()
	s.power.Observe(nil)
	return states
}

// strike turns a state into what comes back up: after a power cut or a kill, and
// with up to the tolerated number of members gone.
func (c *crasher) strike(s state, budget int) state {
	next := state{model: s.model.Clone(), lost: slices.Clone(s.lost)}
	if c.rng.IntN(4) == 0 {
		next.power = s.power.Kill()
	} else {
		next.power = s.power.Restart(c.rng.Uint64())
		next.model.PowerLoss()
	}
	for range c.rng.IntN(budget + 2) {
		if i := c.rng.IntN(c.kind.members); len(next.lost) < budget && !slices.Contains(next.lost, i) {
			next.lost = append(next.lost, i)
		}
	}
	return next
}

// recovered opens what a crash left, and verifies it. At a depth above 0 it also
// crashes that recovery, again with losses.
func (c *crasher) recovered(s state, depth int) (a *Array, err error) {
	c.checked++
	offers, err := c.offers(s)
	if err != nil {
		return nil, err
	}
	c.rng.Shuffle(len(offers), func(i, j int) { offers[i], offers[j] = offers[j], offers[i] })
	var during []state
	if open := func() { a, err = Open(ctx, offers, c.options) }; depth == 0 {
		open()
	} else {
		during = c.record(s, c.kind.members/2, open)
	}
	if err != nil {
		return nil, err
	}
	if st := a.Status(); st.State == Failed {
		err = fmt.Errorf("%w: %s; %+v", disktest.ErrViolation, st.Reason, st.Members)
	} else if err = s.model.Verify(ctx, a); err == nil {
		err = errors.Join(checkParity(a), checkSites(a))
	}
	for i := 0; i < len(during) && err == nil; i++ {
		if err = c.check(during[i], c.kind.tolerance(), depth-1); err != nil {
			err = fmt.Errorf("cut again during recovery: %w", err)
		}
	}
	if err != nil {
		a.abandon()
		return nil, fmt.Errorf("without %v: %w", s.lost, err)
	}
	return a, nil
}

func (c *crasher) check(s state, budget, depth int) error {
	s = c.strike(s, budget)
	a, err := c.recovered(s, depth)
	if err != nil {
		return err
	}
	defer a.abandon()
	if c.after != nil {
		return c.after(a, s.model)
	}
	return nil
}

// checkParity finds a write hole that no read has fallen into yet.
func checkParity(a *Array) error {
	s := a.space.Load()
	p := &pass{a: a, space: s, valid: func() bool { return true }}
	return p.pages(0, func(base int64, stripes *format.Bits) error {
		for bit := nextBit(stripes, 0, true); bit < pageBits; bit = nextBit(stripes, bit+1, true) {
			f := newFrame(s, base+bit, 0, s.rows, policy{recovering: true})
			present := f.all() &^ f.on(a.view.Load().lost)
			if a.readCells(f, present, f.reading) != (readResult{}) || a.fill(f, f.all()) != nil || f.inconsistent() != 0 {
				return fmt.Errorf("%w: stripe %d is damaged or inconsistent", disktest.ErrViolation, base+bit)
			}
			f.release()
		}
		return nil
	})
}

// work makes random calls, with checkpoints at random places among them.
func (c *crasher) work(t *testing.T, a *Array, model *disktest.Model, steps int) {
	t.Helper()
	for range steps {
		if c.options.tinySlabs && c.rng.IntN(3) > 0 {
			c.moveSlabs(t, a, model)
		} else {
			must(t, model.Step(ctx, a, c.rng))
		}
		switch c.rng.IntN(16) {
		case 0:
			a.logMu.Lock()
			must(t, a.seal())
			a.logMu.Unlock()
		case 1:
			a.checkpointSealed()
		case 2:
			stripe := a.space.Load().stripeBytes
			must(t, model.Zero(ctx, a, c.rng.Int64N(modelSize/stripe)*stripe, stripe, 0))
		}
	}
}

// run crashes a chain of workloads, each of which starts from a crash of the one before.
func (c *crasher) run(t *testing.T, steps, every int) error {
	t.Helper()
	a, s := c.create(t, 0)
	for range 3 {
		states := c.record(s, every, func() {
			c.work(t, a, s.model, steps)
			must(t, a.Close())
		})
		for i, s := range states {
			depth := 0
			if c.rng.IntN(60) == 0 {
				depth = 1
			}
			if err := c.check(s, c.kind.tolerance(), depth); err != nil {
				return fmt.Errorf("cut %d of %d: %w", i, len(states), err)
			}
		}
		s = c.strike(states[c.rng.IntN(len(states))], c.rng.IntN(c.kind.tolerance()+1))
		var err error
		if a, err = c.recovered(s, 0); err != nil {
			return err
		}
	}
	return a.Close()
}

func TestPowerCuts(t *testing.T) {
	var total atomic.Int64
	t.Run("kinds", func(t *testing.T) {
		eachKind(t, kinds, func(t *testing.T, k kind) {
			quota, every := int64(400), 1
			switch k.Level {
			case RAID5, RAID6:
				quota = 5000
			case DRNet:
				quota, every = 100, 16
			default:
			}
			if testenv.IsLong() {
				quota *= 20
			}
			c := &crasher{kind: k, rng: newRand(t)}
			for run := 0; c.checked < quota; run++ {
				c.checksums = run%2 == 0
				if run%5 == 4 {
					must(t, c.run(t, 300, 40*every))
				} else {
					must(t, c.run(t, 14, every))
				}
			}
			total.Add(c.checked)
		})
	})
	t.Logf("%d crash states", total.Load())
}

func TestCrashesTearNoSectorOfALongZero(t *testing.T) {
	c := &crasher{kind: raid1, rng: newRand(t)}
	a, s := c.create(t, 0)
	s.model = disktest.NewModel(3 << 19)
	must(t, errors.Join(s.model.Write(ctx, a, random(c.rng, 3<<19), 0), s.model.Flush(ctx, a)))
	for _, s := range c.record(s, 1, func() { must(t, errors.Join(s.model.Zero(ctx, a, 100, 5<<18, disk.ZeroKeep), a.Close())) }) {
		s.power = s.power.Kill()
		a, err := c.recovered(s, 0)
		must(t, err)
		a.abandon()
	}
}

func TestPowerCutsFindTheWriteHoleWithoutTheLog(t *testing.T) {
	for _, checksums := range []bool{false, true} {
		c := &crasher{kind: raid6, checksums: checksums, rng: newRand(t), options: Options{unlogged: true}}
		err := c.run(t, 60, 1)
		if !errors.Is(err, disktest.ErrViolation) && !errors.Is(err, disk.ErrMedium) {
			t.Errorf("with checksums %v and no log, %d crash states gave %v", checksums, c.checked, err)
		}
	}
}
