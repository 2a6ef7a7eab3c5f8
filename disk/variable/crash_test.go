package variable

import (
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestPowerLoss(t *testing.T) {
	for name, c := range map[string]struct {
		limits            limits
		scatter, slowZero bool
	}{
		"defaults":          {defaultLimits, false, false},
		"tight":             {tight, false, true},
		"deep":              {tight, true, false},
		"deep without trim": {tight, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			under := func(disks []disk.Disk) disk.Disk {
				if c.slowZero {
					return slowZero{disks[0]}
				}
				return disks[0]
			}
			size, over := int64(scatterSize), func(d *Disk) disk.Disk { return d }
			if c.scatter {
				size, over = MaxSize, func(d *Disk) disk.Disk { return scattered{d} }
			}
			runs := 3
			if testenv.IsLong() {
				runs = 100
			}
			disktest.Crash(t, testenv.Seed(t), disktest.Layer{
				Sizes: []int64{MinBacking},
				Runs:  runs,
				Create: func(ctx context.Context, disks []disk.Disk) (disk.Disk, error) {
					d, err := createOverJunk(ctx, under(disks), size, c.limits)
					return over(d), err
				},
				Open: func(ctx context.Context, disks []disk.Disk) (disk.Disk, error) {
					d, err := open(ctx, under(disks), c.limits)
					if err != nil {
						return nil, err
					}
					return over(d), audit(ctx, d)
				},
			})
		})
	}
}

// everyCut runs work on the disk that start holds, and then checks a power loss
// at each of its operations against the model.
func everyCut(t *testing.T, start *disktest.Power, model *disktest.Model, view func(*Disk) disk.Disk, work func(*Disk)) {
	t.Helper()
	type point struct {
		power *disktest.Power
		model *disktest.Model
	}
	var points []point
	start.Observe(func(p *disktest.Power) { points = append(points, point{p, model.Clone()}) })
	work(reopen(t, slowZero{start.Disks()[0]}))
	start.Cut()
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for _, at := range append(points, point{start, model}) {
		for range 3 {
			m := at.model.Clone()
			m.PowerLoss()
			must(t, m.Verify(t.Context(), view(reopen(t, at.power.Restart(rng.Uint64()).Disks()[0]))))
		}
	}
}

// On a full disk, each write has to take the very blocks that a trim just freed.
func TestPowerLossWhileBlocksAreReused(t *testing.T) {
	ctx, power := t.Context(), disktest.NewPower()
	d, err := createOverJunk(ctx, power.NewDisk(MinBacking), MaxSize, defaultLimits)
	must(t, err)
	model := disktest.NewModel(scatterSize)
	const quarter = scatterSize / 4
	must(t, model.Write(ctx, scattered{d}, filled(1, quarter), 0))
	for off := int64(1 << 60); err == nil; off += BlockSize {
		err = d.Write(ctx, filled(0xDD, BlockSize), off)
	}
	wantErr(t, err, disk.ErrNoSpace)
	must(t, model.Flush(ctx, d))

	everyCut(t, power.Kill(), model, func(d *Disk) disk.Disk { return scattered{d} }, func(d *Disk) {
		for i := range int64(4) {
			must(t, model.Zero(ctx, scattered{d}, i%2*quarter, quarter, 0))
			for off := int64(700); off < quarter; off += BlockSize {
				must(t, model.Write(ctx, scattered{d}, filled(byte(2+i), 1000), (i+1)%2*quarter+off))
			}
		}
	})
}

func TestPowerLossWhileGrowing(t *testing.T) {
	ctx, power := t.Context(), disktest.NewPower()
	d, err := createOverJunk(ctx, power.NewDisk(MinBacking), scatterSize, defaultLimits)
	must(t, err)
	model := disktest.NewModel(scatterSize)
	must(t, model.Write(ctx, d, filled(1, 3*BlockSize), 100))
	must(t, model.Flush(ctx, d))

	power = power.Kill()
	must(t, power.Disks()[0].Grow(ctx, 2*MinBacking))
	everyCut(t, power, model, func(d *Disk) disk.Disk { return d }, func(d *Disk) {
		must(t, model.Write(ctx, d, filled(2, BlockSize), 10*BlockSize))
		must(t, d.Grow(ctx, MaxSize))
		model.Grow(MaxSize)
		must(t, model.Write(ctx, d, filled(3, 10), MaxSize-BlockSize))
	})
}

func TestPowerLossWhileCreating(t *testing.T) {
	seed := testenv.Seed(t)
	for n := int64(0); ; n++ {
		power := disktest.NewPower()
		backing := power.NewDisk(MinBacking)
		power.CutAfter(n)
		if _, err := Create(t.Context(), backing, mib, Options{}); err == nil {
			return
		}
		for i := range uint64(8) {
			backing := power.Restart(seed + i).Disks()[0]
			d, err := Open(t.Context(), backing)
			if errors.Is(err, disk.ErrBlank) {
				d, err = Create(t.Context(), backing, mib, Options{})
			}
			must(t, err)
			put(t, d, 1, 0, 1)
		}
	}
}

// Enough single-block writes to fill the log twice, each checked after a kill.
func TestAcknowledgedWritesSurviveAKill(t *testing.T) {
	backing := disk.NewMemory(32 * mib)
	d := create(t, backing, 1<<30)
	const writes = 2500
	order := rand.New(rand.NewPCG(testenv.Seed(t), 0)).Perm(writes)
	for i, block := range order {
		put(t, d, byte(block)|1, int64(block)*3*BlockSize, 8)
		if i%97 == 0 || d.logFull() || i == writes-1 {
			next := reopen(t, backing)
			for _, block := range order[:i+1] {
				expect(t, next, byte(block)|1, int64(block)*3*BlockSize, 8)
			}
		}
	}
	if d.stamp.generation < 4 {
		t.Errorf("the log did not fill twice: generation %d", d.stamp.generation)
	}
}

func TestFailedFlushIsNotForgotten(t *testing.T) {
	backing := disktest.NewPower().NewDisk(4 * mib)
	d := create(t, backing, 1<<30)
	d.limits = tight
	put(t, d, 1, 0, BlockSize)
	backing.FailFlush()
	// The flush that fails is the disk's own, for a refill.
	if d.Write(t.Context(), filled(2, mib), mib) == nil {
		t.Fatal("the write succeeded")
	}
	if d.Flush(t.Context()) == nil || d.Write(t.Context(), []byte{1}, 0) == nil || d.Close() == nil {
		t.Error("a call succeeded after writes were lost")
	}
	put(t, reopen(t, backing), 3, 0, mib)
}
