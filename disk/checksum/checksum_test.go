package checksum

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const mib = 1 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t testing.TB, below disk.Disk, o Options) *Disk {
	t.Helper()
	d, err := Create(t.Context(), below, o)
	must(t, err)
	t.Cleanup(d.cache.release)
	return d
}

func open(t testing.TB, below disk.Disk, o Options) *Disk {
	t.Helper()
	d, err := Open(t.Context(), below, o)
	must(t, err)
	t.Cleanup(d.cache.release)
	return d
}

func fill(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

// slowZero is a drive that cannot zero quickly, and knows no holes.
type slowZero struct{ disk.Disk }

func (s slowZero) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if flags&disk.ZeroFast != 0 {
		return disk.ErrUnsupported
	}
	return s.Disk.Zero(ctx, off, n, flags)
}

func (s slowZero) Extents(_ context.Context, _, n int64) ([]disk.Extent, error) {
	return []disk.Extent{{Length: n}}, nil
}

func TestConforms(t *testing.T) {
	for _, unlogged := range []bool{false, true} {
		for name, build := range map[string]func(*testing.T, Options) *Disk{
			"crc32c": func(t *testing.T, o Options) *Disk { return create(t, disk.NewMemory(8*mib+77), o) },
			"8 TiB":  func(t *testing.T, o Options) *Disk { return create(t, disk.NewMemory(8<<40), o) },
			"sha256 apart": func(t *testing.T, o Options) *Disk {
				o.Algorithm, o.Attributes, o.Verify = SHA256, disk.NewMemory(160<<10), true
				return create(t, disk.NewMemory(16*mib), o)
			},
			"used drive": func(t *testing.T, o Options) *Disk {
				below := disk.NewMemory(2 * mib)
				must(t, below.Write(t.Context(), fill(0xee, 2*mib), 0))
				o.Force = true
				return create(t, slowZero{below}, o)
			},
		} {
			t.Run(fmt.Sprintf("%s, unlogged %v", name, unlogged), func(t *testing.T) {
				disktest.Run(t, func(t *testing.T) disk.Disk { return build(t, Options{Unlogged: unlogged}) })
			})
		}
	}
}

func layer(o Options, sizes ...int64) disktest.Layer {
	with := func(f func(context.Context, disk.Disk, Options) (*Disk, error)) func(context.Context, []disk.Disk) (disk.Disk, error) {
		return func(ctx context.Context, disks []disk.Disk) (disk.Disk, error) {
			if len(disks) > 1 {
				o.Attributes = disks[1]
			}
			return f(ctx, disks[0], o)
		}
	}
	return disktest.Layer{Sizes: sizes, Create: with(Create), Open: with(Open), Runs: 3, Steps: 12}
}

func TestLoggedSurvivesPowerLoss(t *testing.T) {
	seed := testenv.Seed(t)
	for _, l := range []disktest.Layer{
		layer(Options{}, mib),
		layer(Options{}, 256*mib),
		layer(Options{Algorithm: SHA256}, 20*mib, mib),
	} {
		if testenv.IsLong() {
			l.Runs, l.Steps = 10, 24
		}
		disktest.Crash(t, seed, l)
	}
}

// Without a log, a crash may spoil the blocks that were written since the last
// flush. It must spoil no other, and rewriting those must heal them.
func TestUnloggedTearsOnlyUnflushedBlocks(t *testing.T) {
	ctx, rng := t.Context(), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	power, torn := disktest.NewPower(), 0
	d := create(t, power.NewDisk(12*mib), Options{Unlogged: true, Algorithm: SHA256})
	model := disktest.NewModel(d.Size())
	for round := range 150 {
		if round%10 == 0 { // so that pages are often new
			d = create(t, power.Disks()[0], Options{Unlogged: true, Algorithm: SHA256, Force: true})
			model = disktest.NewModel(d.Size())
		}
		power.CutAfter(rng.Int64N(25))
		unflushed := map[int64]bool{}
		for !power.IsCut() {
			first, n := rng.Int64N(11)*256+120+rng.Int64N(16), 1+rng.Int64N(4)
			for i := range n {
				unflushed[first+i] = true
			}
			if rng.IntN(4) == 0 {
				_ = model.Zero(ctx, d, first*blockSize, n*blockSize, disk.ZeroFlags(rng.IntN(2)))
			} else {
				_ = model.Write(ctx, d, fill(byte(rng.Uint32()), int(n)*blockSize), first*blockSize)
			}
			if rng.IntN(4) == 0 && model.Flush(ctx, d) == nil {
				clear(unflushed)
			}
		}
		power = power.Restart(rng.Uint64())
		model.PowerLoss()
		d = open(t, power.Disks()[0], Options{})
		for number := range unflushed {
			if err := model.Read(ctx, d, make([]byte, blockSize), number*blockSize); errors.Is(err, disk.ErrCorrupt) {
				torn++
				must(t, model.Write(ctx, d, fill(1, blockSize), number*blockSize))
			} else {
				must(t, err)
			}
		}
		must(t, model.Verify(ctx, d))
		must(t, model.Flush(ctx, d))
	}
	if torn == 0 {
		t.Fatal("no block was ever torn")
	}
}

func TestCreateAndGrowSurvivePowerLoss(t *testing.T) {
	ctx, seed := t.Context(), testenv.Seed(t)
	for _, separate := range []bool{false, true} {
		power := disktest.NewPower()
		power.NewDisk(mib)
		power.NewDisk(64 << 10)
		options := func(p *disktest.Power) (o Options) {
			if separate {
				o.Attributes = p.Disks()[1]
			}
			return o
		}
		var creating, growing []*disktest.Power
		power.Observe(func(p *disktest.Power) { creating = append(creating, p) })
		d := create(t, power.Disks()[0], options(power))
		power.Observe(nil)
		model := disktest.NewModel(d.Size())
		must(t, model.Write(ctx, d, fill(7, 9000), d.Size()-9000))
		must(t, model.Flush(ctx, d))
		power.Observe(func(p *disktest.Power) { growing = append(growing, p) })
		must(t, d.Grow(ctx, 9*mib))

		for i := range 4 * len(creating) {
			p := creating[i/4].Restart(seed + uint64(i))
			again, err := Open(ctx, p.Disks()[0], options(p))
			if errors.Is(err, disk.ErrBlank) {
				again, err = Create(ctx, p.Disks()[0], options(p))
			}
			must(t, err)
			must(t, disktest.NewModel(again.Size()).Verify(ctx, again))
		}
		for i := range 4 * len(growing) {
			p := growing[i/4].Restart(seed + uint64(i))
			again, m := open(t, p.Disks()[0], options(p)), model.Clone()
			old := d.Size() - 8*mib - 64<<10
			must(t, again.Grow(ctx, 9*mib))
			m.Grow(again.Size())
			must(t, m.Verify(ctx, again))
			must(t, m.Read(ctx, again, make([]byte, 128<<10), old))
			must(t, m.Read(ctx, again, make([]byte, 128<<10), again.Size()-128<<10))
		}
	}
}

// Random workloads seldom crash just after the log starts again over flushed records.
func TestLogReuseSurvivesPowerLoss(t *testing.T) {
	ctx, seed, power := t.Context(), testenv.Seed(t), disktest.NewPower()
	d := create(t, power.NewDisk(256<<10), Options{})
	model := disktest.NewModel(d.Size())
	for i := range int64(minSlots) {
		must(t, model.Write(ctx, d, fill(1, blockSize), i*blockSize))
	}
	must(t, model.Flush(ctx, d))
	must(t, model.Write(ctx, d, fill(2, 2*blockSize), 0))
	model.PowerLoss()
	for i := range uint64(200) {
		must(t, model.Clone().Verify(ctx, open(t, power.Restart(seed + i).Disks()[0], Options{})))
	}
}
