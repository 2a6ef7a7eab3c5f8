package disktest

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fill(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

// heads returns the first byte of each of d's first two sectors, which must not be torn.
func heads(t *testing.T, d disk.Disk) [2]byte {
	t.Helper()
	p := make([]byte, 2*sector)
	must(t, d.Read(t.Context(), p, 0))
	if !bytes.Equal(p, append(fill(p[0], sector), fill(p[sector], sector)...)) {
		t.Fatal("a sector is torn")
	}
	return [2]byte{p[0], p[sector]}
}

func wrapped(wrap func(disk.Disk) disk.Disk) Layer {
	return Layer{Sizes: []int64{1<<40 + 100}, Create: func(_ context.Context, d []disk.Disk) (disk.Disk, error) { return wrap(d[0]), nil }}
}

func TestSimulatorConforms(t *testing.T) {
	Run(t, func(*testing.T) disk.Disk { return NewPower().NewDisk(2 << 20) })
	Crash(t, testenv.Seed(t), wrapped(func(d disk.Disk) disk.Disk { return d }))
}

func TestRestartReachesEveryState(t *testing.T) {
	ctx, p := t.Context(), NewPower()
	a, b := p.NewDisk(4096), p.NewDisk(4096)
	must(t, a.Write(ctx, fill(1, 1024), 0))
	must(t, a.Flush(ctx))
	must(t, a.Write(ctx, fill(2, 1024), 0))
	must(t, a.Zero(ctx, 0, 1024, 0))
	p.CutAfter(0)
	if err := b.Write(ctx, fill(3, 512), 0); !errors.Is(err, disk.ErrLink) || !p.IsCut() {
		t.Fatalf("the write at the cut gave %v", err)
	}
	if err := a.Read(ctx, nil, 0); !errors.Is(err, disk.ErrLink) {
		t.Fatalf("a read after the cut gave %v", err)
	}
	seen := map[[2][2]byte]bool{}
	for seed := range uint64(3000) {
		d := p.Restart(seed).Disks()
		seen[[2][2]byte{heads(t, d[0]), heads(t, d[1])}] = true
	}
	if len(seen) != 3*3*2 {
		t.Fatalf("%d states, want 18: %v", len(seen), seen)
	}
}

func TestKillKeepsWritesUnflushed(t *testing.T) {
	p := NewPower()
	must(t, p.NewDisk(4096).Write(t.Context(), fill(1, 1024), 0))
	p = p.Kill()
	if got := heads(t, p.Disks()[0]); got != [2]byte{1, 1} {
		t.Fatalf("after a kill: %v", got)
	}
	for seed := range uint64(100) {
		if heads(t, p.Restart(seed).Disks()[0]) == [2]byte{} {
			return
		}
	}
	t.Fatal("the kill made the write durable")
}

func TestFailedFlushDropsData(t *testing.T) {
	ctx, d := t.Context(), NewPower().NewDisk(4096)
	must(t, d.Write(ctx, fill(1, 1024), 0))
	d.FailFlush()
	if d.Flush(ctx) == nil {
		t.Fatal("the flush succeeded")
	}
	must(t, d.Flush(ctx))
	if got := heads(t, d); got != [2]byte{} {
		t.Fatalf("the data is still there: %v", got)
	}
}

type noFlush struct{ disk.Disk }

func (noFlush) Flush(context.Context) error { return nil }

type zeroFirst struct{ disk.Disk }

func (z zeroFirst) Write(ctx context.Context, p []byte, off int64) error {
	return errors.Join(z.Zero(ctx, off, int64(len(p)), 0), z.Disk.Write(ctx, p, off))
}

type allHoles struct{ disk.Disk }

func (allHoles) Extents(_ context.Context, _, n int64) ([]disk.Extent, error) {
	return []disk.Extent{{Length: n, Hole: true}}, nil
}

// cached keeps its latest write in memory until the next call.
type cached struct {
	disk.Disk
	held func() error
}

func (c *cached) drain() error {
	held := c.held
	if c.held = nil; held == nil {
		return nil
	}
	return held()
}

func (c *cached) Write(ctx context.Context, p []byte, off int64) error {
	err, kept := c.drain(), bytes.Clone(p)
	c.held = func() error { return c.Disk.Write(ctx, kept, off) }
	return err
}

func (c *cached) Read(ctx context.Context, p []byte, off int64) error {
	return errors.Join(c.drain(), c.Disk.Read(ctx, p, off))
}

func (c *cached) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return errors.Join(c.drain(), c.Disk.Zero(ctx, off, n, flags))
}

func (c *cached) Flush(ctx context.Context) error { return errors.Join(c.drain(), c.Disk.Flush(ctx)) }

func (c *cached) Close() error { return errors.Join(c.drain(), c.Disk.Close()) }

func TestCrashCatchesBrokenLayers(t *testing.T) {
	seed := testenv.Seed(t)
	for name, wrap := range map[string]func(disk.Disk) disk.Disk{
		"no flush":          func(d disk.Disk) disk.Disk { return noFlush{d} },
		"zeroes first":      func(d disk.Disk) disk.Disk { return zeroFirst{d} },
		"data called holes": func(d disk.Disk) disk.Disk { return allHoles{d} },
		"cache in memory":   func(d disk.Disk) disk.Disk { return &cached{Disk: d} },
	} {
		l := wrapped(wrap)
		l.Runs = 100
		if _, err := crash(t.Context(), seed, l); !errors.Is(err, ErrViolation) {
			t.Errorf("%s: got %v, want a violation", name, err)
		}
	}
}
