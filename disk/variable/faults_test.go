package variable

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestOutOfBlocks(t *testing.T) {
	ctx, backing := t.Context(), disk.NewMemory(MinBacking)
	d := create(t, backing, 1<<40)
	wantErr(t, d.Zero(ctx, 0, 1<<40, disk.ZeroKeep), disk.ErrNoSpace)
	put(t, d, 1, 0, mib/2)
	wantErr(t, d.Write(ctx, filled(2, mib), mib), disk.ErrNoSpace)
	wantErr(t, d.Write(ctx, []byte{2}, 1<<39), disk.ErrNoSpace)

	for _, restart := range []bool{false, true} {
		if restart {
			d = reopen(t, backing)
		}
		if d.Usage().Free != 0 {
			t.Fatalf("usage %+v", d.Usage())
		}
		put(t, d, 3, 0, mib/4)
		must(t, d.Flush(ctx))
		expect(t, d, 1, mib/4, mib/4)
		must(t, d.Zero(ctx, 0, mib/4, 0))
		put(t, d, 4, 0, mib/4)
	}
}

// The file system beneath is full: it takes no write at all, but punches holes.
func TestNoSpaceBeneath(t *testing.T) {
	ctx, backing := t.Context(), &hooked{Disk: disk.NewMemory(4 * mib)}
	d := create(t, backing, 1<<40)
	put(t, d, 1, 0, mib)
	backing.write = func(context.Context, int64, int64) error { return disk.ErrNoSpace }

	for i, d := range []*Disk{d, reopen(t, backing)} {
		wantErr(t, d.Write(ctx, []byte{2}, 2*mib), disk.ErrNoSpace)
		must(t, d.Zero(ctx, int64(i)*mib/4, mib/4, 0))
		must(t, d.Flush(ctx))
		expect(t, d, 1, mib/2, mib/2)
		expect(t, d, 0, 2*mib, BlockSize)
	}
	expect(t, reopen(t, backing), 0, 0, mib/2)

	backing.write = nil
	put(t, d, 2, 2*mib, BlockSize)
	expect(t, reopen(t, backing), 2, 2*mib, BlockSize)
}

// The real thing: a sparse file on a file system that runs out of room.
func TestFullFileSystem(t *testing.T) {
	testenv.Root(t)
	ctx, dir := t.Context(), t.TempDir()
	if err := unix.Mount("vlsd-test", dir, "tmpfs", 0, "size=2m"); err != nil {
		testenv.Skip(t, "cannot mount a tmpfs: "+err.Error())
	}
	defer func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) }()
	file, err := disk.OpenFile(dir+"/thin.img", disk.FileOptions{Create: true, Size: 64 * mib})
	must(t, err)
	defer file.Close()

	d := create(t, file, 1<<40)
	put(t, d, 1, 0, mib)
	wantErr(t, d.Write(ctx, filled(2, 2*mib), 1<<30), disk.ErrNoSpace)
	for i, d := range []*Disk{d, reopen(t, file)} {
		wantErr(t, d.Write(ctx, []byte{2}, 1<<35), disk.ErrNoSpace)
		put(t, d, byte(3+i), 0, mib/2)
		must(t, d.Flush(ctx))
		expect(t, d, 1, mib/2, mib/2)
	}
	d = reopen(t, file)
	must(t, d.Zero(ctx, 1<<30, 2*mib, 0))
	put(t, d, 5, 1<<36, mib/2)
	wantExtents(t, reopen(t, file), mib, -(1<<35 - mib), BlockSize, -(1<<35 - BlockSize), mib/2, -(1<<40 - 1<<36 - mib/2))
}

func TestTrimThatCannotBeStoredFails(t *testing.T) {
	backing := &hooked{Disk: slowZero{disk.NewMemory(MinBacking)}}
	d := create(t, backing, mib)
	put(t, d, 1, 0, BlockSize)
	backing.write = func(context.Context, int64, int64) error { return disk.ErrNoSpace }
	for range 2 {
		wantErr(t, d.Zero(t.Context(), 0, BlockSize, 0), disk.ErrNoSpace)
	}
}

// A write that fails at any one step harms nothing, and works when repeated.
func TestEachFailedWriteIsHarmless(t *testing.T) {
	ctx := t.Context()
	for victim := int64(1); ; victim++ {
		backing := &hooked{Disk: disk.NewMemory(MinBacking)}
		d, err := createOverJunk(ctx, backing, 1<<40, tight)
		must(t, err)
		var writes atomic.Int64
		backing.write = func(context.Context, int64, int64) error {
			if writes.Add(1) == victim {
				return disk.ErrLink
			}
			return nil
		}
		for i := range int64(6) {
			if err := d.Write(ctx, filled(byte(i+1), 5*BlockSize), i<<35); err != nil {
				wantErr(t, err, disk.ErrLink)
				reopen(t, backing)
				put(t, d, byte(i+1), i<<35, 5*BlockSize)
			}
		}
		d = reopen(t, backing)
		for i := range int64(6) {
			expect(t, d, byte(i+1), i<<35, 5*BlockSize)
		}
		if writes.Load() < victim {
			return
		}
	}
}

// A gate holds the first call at one address until it is opened.
type gate struct {
	off             int64
	taken           atomic.Bool
	reached, opened chan struct{}
}

func newGate(off int64) *gate {
	return &gate{off: off, reached: make(chan struct{}), opened: make(chan struct{})}
}

func (g *gate) hook(_ context.Context, off, _ int64) error {
	if off == g.off && g.taken.CompareAndSwap(false, true) {
		close(g.reached)
		<-g.opened
	}
	return nil
}

func waiting(d *Disk) func() bool {
	return func() bool {
		d.mu.Lock()
		defer d.mu.Unlock()
		return d.wake != nil
	}
}

func TestSlowWriteDoesNotLandInAReusedBlock(t *testing.T) {
	ctx, backing := t.Context(), &hooked{Disk: disk.NewMemory(MinBacking)}
	d := create(t, backing, leafSpan)
	wantErr(t, d.Write(ctx, filled(1, mib), 0), disk.ErrNoSpace)
	g := newGate(locate(t, d, 0).block * BlockSize)
	backing.write = g.hook

	var wg sync.WaitGroup
	var slow, reuse error
	var reused atomic.Bool
	wg.Go(func() { slow = d.Write(ctx, filled(2, BlockSize), 0) })
	<-g.reached
	must(t, d.Zero(ctx, 0, BlockSize, 0))
	wg.Go(func() { reuse = d.Write(ctx, filled(3, BlockSize), 2*mib); reused.Store(true) })
	testenv.Eventually(t, "the second write to wait or end", func() bool { return reused.Load() || waiting(d)() })
	close(g.opened)
	wg.Wait()
	must(t, errors.Join(slow, reuse))
	expect(t, d, 3, 2*mib, BlockSize)
}

// slowTrim holds up a Zero at a gate.
type slowTrim struct {
	disk.Disk
	gate *gate
}

func (s *slowTrim) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if s.gate != nil {
		_ = s.gate.hook(ctx, off, n)
	}
	return s.Disk.Zero(ctx, off, n, flags)
}

func TestTrimOfAShortLastBlockSparesWhatGrowAdds(t *testing.T) {
	ctx, backing := t.Context(), &slowTrim{Disk: disk.NewMemory(MinBacking)}
	d := create(t, backing, 100)
	put(t, d, 1, 0, 100)
	backing.gate = newGate(locate(t, d, 0).block * BlockSize)

	var wg sync.WaitGroup
	var trim, grow error
	var written atomic.Bool
	wg.Go(func() { trim = d.Zero(ctx, 0, 100, 0) })
	<-backing.gate.reached
	wg.Go(func() {
		grow = errors.Join(d.Grow(ctx, mib), d.Write(ctx, []byte{2}, 100))
		written.Store(true)
	})
	testenv.Eventually(t, "Grow to wait or end", func() bool { return written.Load() || waiting(d)() })
	close(backing.gate.opened)
	wg.Wait()
	must(t, errors.Join(trim, grow))
	expect(t, d, 2, 100, 1)
}

func TestStalledLogBlocksOnlyWhatDependsOnIt(t *testing.T) {
	ctx, backing := t.Context(), &hooked{Disk: disk.NewMemory(4 * mib)}
	d := create(t, backing, 1<<30)
	put(t, d, 1, 0, BlockSize)
	g := newGate(logStart * BlockSize)
	backing.write = g.hook
	done := make(chan error)
	go func() { done <- d.Write(ctx, []byte{2}, leafSpan) }()
	<-g.reached

	put(t, d, 3, 0, BlockSize)
	expect(t, d, 3, 0, BlockSize)
	must(t, d.Flush(ctx))

	// This one finds its block mapped, but only in memory, so it may not return yet.
	second, cancel := context.WithCancel(ctx)
	go func() { done <- d.Write(second, []byte{4}, leafSpan+1) }()
	testenv.Eventually(t, "the second write to wait", waiting(d))
	cancel()
	wantErr(t, <-done, disk.ErrAborted)
	close(g.opened)
	must(t, <-done)
}

// Each read beneath, but the first, ends only once several are under way.
func TestFragmentsOfASlowDiskAreReadTogether(t *testing.T) {
	backing := &hooked{Disk: disk.NewMemory(MinBacking)}
	d := create(t, backing, mib)
	const blocks = 8
	for i := int64(blocks - 1); i >= 0; i-- {
		put(t, d, 1, i*BlockSize, BlockSize)
	}
	bad := []int64{locate(t, d, 2*BlockSize).block * BlockSize, locate(t, d, 3*BlockSize).block * BlockSize}
	var calls atomic.Int64
	together := make(chan struct{})
	backing.read = func(_ context.Context, off, n int64) error {
		switch calls.Add(1) {
		case 1:
			time.Sleep(2 * slowCall)
			return nil
		case blocks:
			close(together)
		}
		select {
		case <-together:
		case <-time.After(time.Minute):
			return disk.ErrAborted
		}
		if slices.Contains(bad, off) {
			return &disk.Error{Class: disk.ErrMedium, Off: off, Len: n}
		}
		return nil
	}
	wantDamage(t, d, disk.ErrMedium, 0, blocks*BlockSize, 2*BlockSize, 2*BlockSize)
}

func wantDamage(t *testing.T, d *Disk, class error, readOff, readLen, off, n int64) {
	t.Helper()
	p := make([]byte, readLen)
	e, ok := errors.AsType[*disk.Error](d.Read(t.Context(), p, readOff))
	if !ok || !errors.Is(e, class) || e.Off != off || e.Len != n {
		t.Fatalf("got %v, want %v at %d, length %d", e, class, off, n)
	}
	if good := append(p[:off-readOff], p[off-readOff+n:]...); !bytes.Equal(good, filled(1, readLen-n)) {
		t.Error("the bytes outside the bad range are wrong")
	}
}

func TestErrorsAreInVirtualAddresses(t *testing.T) {
	backing := &hooked{Disk: disk.NewMemory(MinBacking)}
	d := create(t, backing, 1<<40)
	const base = 1 << 39
	for _, block := range []int64{2, 0, 1} {
		put(t, d, 1, base+block*BlockSize, BlockSize)
	}
	bad := locate(t, d, base+BlockSize).block*BlockSize + 512
	backing.read = func(ctx context.Context, off, n int64) error {
		if off <= bad && bad < off+n {
			return &disk.Error{Class: disk.ErrMedium, Off: bad, Len: 512}
		}
		return nil
	}
	e, _ := errors.AsType[*disk.Error](d.Read(t.Context(), make([]byte, 3*BlockSize), base))
	if e == nil || !errors.Is(e, disk.ErrMedium) || e.Off != base+BlockSize+512 || e.Len != 512 {
		t.Errorf("got %v", e)
	}
}

func TestDamagedLeafFailsOnlyItsRange(t *testing.T) {
	for name, damage := range map[string]func(backing disk.Disk, leaf, other int64){
		"flipped": func(backing disk.Disk, leaf, _ int64) { put(t, backing, 0xFF, leaf+1030, 1) },
		"zeroed":  func(backing disk.Disk, leaf, _ int64) { put(t, backing, 0, leaf, 512) },
		"misdirected": func(backing disk.Disk, leaf, other int64) {
			p := make([]byte, BlockSize)
			must(t, errors.Join(backing.Read(t.Context(), p, other), backing.Write(t.Context(), p, leaf)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			backing := disk.NewMemory(MinBacking)
			d := create(t, backing, 1<<30)
			put(t, d, 1, leafSpan-100, 200)
			put(t, d, 1, 2*leafSpan, 100)
			leaf, other := locate(t, d, leafSpan).at, locate(t, d, 0).at
			must(t, d.Close())
			damage(backing, leaf*BlockSize, other*BlockSize)

			d, err := Open(t.Context(), backing)
			must(t, err)
			wantDamage(t, d, disk.ErrCorrupt, leafSpan-100, leafSpan+200, leafSpan, leafSpan)
			wantErr(t, d.Write(t.Context(), []byte{1}, leafSpan), disk.ErrCorrupt)
			put(t, d, 2, 3*leafSpan, 100)
		})
	}
}
