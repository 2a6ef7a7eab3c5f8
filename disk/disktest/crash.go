package disktest

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

// A Layer tells Crash how to build the disk under test.
type Layer struct {
	// Sizes are those of the simulated disks beneath it.
	Sizes []int64
	// Create makes a disk of zeros on blank disks. Open, which defaults to Create,
	// recovers it.
	Create, Open func(ctx context.Context, disks []disk.Disk) (disk.Disk, error)
	// Runs is the number of workloads (default 4), and Steps the calls in each (default 30).
	Runs, Steps int
}

// Crash checks that a layer keeps its promises through power loss and the death of
// the process. It crashes random workloads at each of their operations, crashes
// the recoveries too, and lets each workload start from a crash of the one before.
func Crash(t *testing.T, seed uint64, l Layer) {
	t.Helper()
	states, err := crash(t.Context(), seed, l)
	if err != nil {
		t.Fatalf("seed %d, crash state %d: %v", seed, states, err)
	}
	t.Logf("%d crash states", states)
}

// A crashPoint is the disks at some moment, with what had been promised by then.
type crashPoint struct {
	power *Power
	model *Model
}

type crasher struct {
	Layer
	rng    *rand.Rand
	states int
}

func crash(ctx context.Context, seed uint64, l Layer) (states int, err error) {
	c := &crasher{Layer: l, rng: rand.New(rand.NewPCG(seed, 0))}
	if c.Open == nil {
		c.Open = c.Create
	}
	at, err := c.create(ctx)
	if err != nil {
		return 0, fmt.Errorf("create: %w", err)
	}
	for range cmp.Or(l.Runs, 4) {
		points, err := c.resume(ctx, at, c.rng.IntN(3) == 0, cmp.Or(l.Steps, 30))
		for i := 0; err == nil && i < len(points); i++ {
			err = c.explore(ctx, points[i])
		}
		if err != nil {
			return c.states, err
		}
		at = points[len(points)-1-c.rng.IntN(len(points)+1)/2]
	}
	return c.states, nil
}

func (c *crasher) create(ctx context.Context) (crashPoint, error) {
	power := NewPower()
	for _, size := range c.Sizes {
		power.NewDisk(size)
	}
	d, err := c.Create(ctx, plain(power))
	if err != nil {
		return crashPoint{}, err
	}
	model := NewModel(d.Size())
	power.Cut() // with no flush: Create has to be durable by itself
	_ = d.Close()
	return crashPoint{power, model}, nil
}

func plain(p *Power) []disk.Disk {
	var disks []disk.Disk
	for _, d := range p.Disks() {
		disks = append(disks, d)
	}
	return disks
}

// explore recovers from a power loss at one point, and sometimes from a kill, and
// then from a second loss during or soon after each recovery.
func (c *crasher) explore(ctx context.Context, at crashPoint) error {
	for _, kill := range []bool{false, true} {
		if kill && c.rng.IntN(2) == 0 {
			break
		}
		points, err := c.resume(ctx, at, kill, c.rng.IntN(4))
		if err != nil {
			return err
		}
		if _, err := c.resume(ctx, points[c.rng.IntN(len(points))], false, 0); err != nil {
			return fmt.Errorf("second crash: %w", err)
		}
	}
	return nil
}

// resume restarts from at, verifies the layer, makes some calls and perhaps closes
// it. It returns every point on the way, and the end.
func (c *crasher) resume(ctx context.Context, at crashPoint, kill bool, steps int) ([]crashPoint, error) {
	c.states++
	model, event := at.model.Clone(), "a kill"
	var power *Power
	if kill {
		power = at.power.Kill()
	} else {
		power, event = at.power.Restart(c.rng.Uint64()), "power loss"
		model.PowerLoss()
	}
	var points []crashPoint
	power.Observe(func(p *Power) { points = append(points, crashPoint{p, model.Clone()}) })
	d, err := c.Open(ctx, plain(power))
	if err != nil {
		return nil, fmt.Errorf("open after %s: %w", event, err)
	}
	err = model.Verify(ctx, d)
	for ; err == nil && steps > 0; steps-- {
		err = model.Step(ctx, d, c.rng)
	}
	if err == nil && c.rng.IntN(4) == 0 {
		err = model.Flush(ctx, closeAsFlush{d})
	} else {
		power.Cut()
		_ = d.Close() // it can only fail, but it releases the layer's goroutines
	}
	if err != nil {
		return nil, fmt.Errorf("after %s: %w", event, err)
	}
	power.Cut()
	return append(points, crashPoint{power, model}), nil
}

// closeAsFlush holds Close to the promise of Flush.
type closeAsFlush struct{ disk.Disk }

func (c closeAsFlush) Flush(context.Context) error { return c.Close() }
