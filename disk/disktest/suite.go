// Package disktest checks implementations of disk.Disk.
//
// Run is the conformance suite, and Crash the power-loss test. They are built from
// parts that serve other tests too: Power simulates drives with volatile caches,
// and Model knows what a disk may hold.
package disktest

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const minSize = 1 << 20

// Run checks that a writable disk behaves as disk.Disk and disk.Grower describe.
// Each subtest calls open for a new disk of at least 1 MiB that reads as zeros, and
// closes it. The environment variable VLSD_SEED repeats a run.
func Run(t *testing.T, open func(t *testing.T) disk.Disk) {
	t.Helper()
	seed := testenv.Seed(t)
	for i, c := range []struct {
		name string
		run  func(*suite)
	}{
		{"Alignment", (*suite).alignment},
		{"Bounds", (*suite).bounds},
		{"Zero", (*suite).zero},
		{"Extents", (*suite).extents},
		{"Cancel", (*suite).cancel},
		{"Random", (*suite).random},
		{"Concurrent", (*suite).concurrent},
		{"Overlap", (*suite).overlap},
		{"Grow", (*suite).grow},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := open(t)
			defer func() {
				if err := d.Close(); err != nil {
					t.Errorf("Close: %v", err)
				}
			}()
			if d.Size() < minSize {
				t.Fatalf("the disk has %d bytes, and the suite needs %d", d.Size(), minSize)
			}
			s := &suite{t, t.Context(), d, NewModel(d.Size()), rand.New(rand.NewPCG(seed, uint64(i)))}
			c.run(s)
			s.verify()
		})
	}
}

type suite struct {
	*testing.T
	ctx context.Context
	d   disk.Disk
	m   *Model
	rng *rand.Rand
}

func (s *suite) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *suite) verify() {
	s.Helper()
	s.must(s.m.Verify(s.ctx, s.d))
}

// write writes random bytes from a buffer at an odd address, and then reuses it.
func (s *suite) write(off, n int64) {
	s.Helper()
	p := randomBytes(s.rng, n+1)[1:]
	before := bytes.Clone(p)
	s.must(s.m.Write(s.ctx, s.d, p, off))
	if !bytes.Equal(p, before) {
		s.Fatalf("Write of %d bytes at %d changed its buffer", n, off)
	}
	clear(p)
}

// read checks a range, and that nothing lands outside the buffer's length.
func (s *suite) read(off, n int64) {
	s.Helper()
	p := bytes.Repeat([]byte{0x5a}, int(n)+8192)
	s.must(s.m.Read(s.ctx, s.d, p[1:n+1], off))
	if p[0] != 0x5a || bytes.Count(p[n+1:], p[:1]) != len(p[n+1:]) {
		s.Fatalf("Read of %d bytes at %d wrote outside its buffer", n, off)
	}
}

func (s *suite) alignment() {
	s.read(0, minSize)
	for _, n := range []int64{1, 511, 512, 4096, 4097, 65537} {
		for _, off := range []int64{0, 1, 4095, 4096, 65535, s.d.Size() - n} {
			s.write(off, n)
			s.read(off, n)
		}
		s.verify()
	}
	s.write(3, min(s.d.Size()-3, 3*minSize))
	s.read(0, min(s.d.Size(), 3*minSize))
}

func (s *suite) bounds() {
	size := s.d.Size()
	s.write(size-2, 2)
	calls := func(off, n int64) map[string]error {
		_, err := s.d.Extents(s.ctx, off, n)
		errs := map[string]error{"Extents": err, "Zero": s.d.Zero(s.ctx, off, n, 0)}
		if n >= 0 && n < minSize {
			errs["Read"] = s.d.Read(s.ctx, make([]byte, n), off)
			errs["Write"] = s.d.Write(s.ctx, make([]byte, n), off)
		}
		return errs
	}
	for _, r := range []span{{-1, 1}, {size, 1}, {size - 1, 2}, {math.MaxInt64, 2}, {math.MinInt64, 1}, {0, -1}, {1, math.MaxInt64}} {
		for name, err := range calls(r.off, r.n) {
			if !errors.Is(err, disk.ErrOutOfRange) {
				s.Errorf("%s of %d bytes at %d: got %v, want ErrOutOfRange", name, r.n, r.off, err)
			}
		}
	}
	for _, off := range []int64{0, size - 1, size} {
		for name, err := range calls(off, 0) {
			if err != nil {
				s.Errorf("%s of no bytes at %d: %v", name, off, err)
			}
		}
	}
}

func (s *suite) zero() {
	const area = 320 << 10
	for _, flags := range []disk.ZeroFlags{0, disk.ZeroKeep, disk.ZeroFast, disk.ZeroKeep | disk.ZeroFast} {
		s.write(0, area)
		for _, r := range []span{{1, 1}, {4000, 200}, {8192, 4096}, {20000, 30000}, {65536, 262144 - 7}} {
			before := s.m.Clone()
			if err := s.m.Zero(s.ctx, s.d, r.off, r.n, flags); flags&disk.ZeroFast != 0 && errors.Is(err, disk.ErrUnsupported) {
				s.m = before // a refusal changes nothing
			} else {
				s.must(err)
			}
		}
		s.verify()
	}
	s.write(s.d.Size()-9000, 9000)
	s.must(s.m.Zero(s.ctx, s.d, s.d.Size()-5000, 5000, 0))
	s.verify()
	s.must(s.m.Zero(s.ctx, s.d, 0, min(s.d.Size(), 64<<20), 0))
}

// extents looks at data that is not yet flushed, which is the easiest to mistake for a hole.
func (s *suite) extents() {
	for _, off := range []int64{0, 70001, minSize / 2, s.d.Size() - 1} {
		s.must(s.m.Write(s.ctx, s.d, []byte{1}, off))
		s.must(checkExtents(s.ctx, s.d, []byte{1}, off))
	}
	p := make([]byte, minSize-3)
	s.must(s.m.Read(s.ctx, s.d, p, 3))
	s.must(checkExtents(s.ctx, s.d, p, 3))
	s.must(s.m.Flush(s.ctx, s.d))
}

// cancel lets a call with an ended context either succeed or abort.
func (s *suite) cancel() {
	s.write(0, 20000)
	ended, cancel := context.WithCancel(s.ctx)
	cancel()
	_, extentsErr := s.d.Extents(ended, 0, 4096)
	for _, err := range []error{
		extentsErr,
		s.m.Read(ended, s.d, make([]byte, 5000), 100),
		s.m.Write(ended, s.d, randomBytes(s.rng, 5000), 100),
		s.m.Zero(ended, s.d, 8192, 4096, 0),
		s.m.Flush(ended, s.d),
	} {
		if err != nil && !errors.Is(err, disk.ErrAborted) {
			s.Errorf("with an ended context: got %v, want ErrAborted", err)
		}
	}
	s.write(0, 16384)
	s.must(s.m.Flush(s.ctx, s.d))
}

func (s *suite) random() {
	for range 300 {
		s.must(s.m.Step(s.ctx, s.d, s.rng))
	}
}

// together runs f on several goroutines, each with random numbers of its own.
func (s *suite) together(f func(worker int64, rng *rand.Rand) error) {
	var wg sync.WaitGroup
	for worker := range int64(6) {
		rng := rand.New(rand.NewPCG(s.rng.Uint64(), 0))
		wg.Go(func() {
			if err := f(worker, rng); err != nil {
				s.Error(err)
			}
		})
	}
	wg.Wait()
}

// concurrent gives each worker a range of its own, which shares sectors and blocks with the next.
func (s *suite) concurrent() {
	for _, n := range []int64{100, 3000, 50001} {
		s.together(func(worker int64, rng *rand.Rand) (err error) {
			for i := 0; err == nil && i < 25; i++ {
				err = s.m.step(s.ctx, s.d, rng, span{worker * n, n})
			}
			return err
		})
	}
}

// overlap races calls on one range. Any mix of the writes may result, but no error.
func (s *suite) overlap() {
	const off, n = 1000, 20000
	s.together(func(worker int64, _ *rand.Rand) (err error) {
		mine, got := bytes.Repeat([]byte{'a' + byte(worker)}, n), make([]byte, n)
		for i := 0; err == nil && i < 15; i++ {
			err = errors.Join(s.d.Write(s.ctx, mine, off), s.d.Read(s.ctx, got, off))
			if err == nil && len(bytes.Trim(got, "abcdef")) != 0 {
				err = errors.New("overlapping writes left bytes that none of them wrote")
			}
		}
		return err
	})
	s.must(s.d.Zero(s.ctx, off, n, 0))
	s.read(0, 2*n)
}

func (s *suite) grow() {
	size := s.d.Size()
	s.write(0, 5000)
	s.write(size-5000, 5000)
	for _, n := range []int64{0, 1, size} {
		if s.must(disk.Grow(s.ctx, s.d, n)); s.d.Size() < size {
			s.Fatalf("Grow(%d) shrank the disk from %d to %d", n, size, s.d.Size())
		}
	}
	if size = s.d.Size(); size > math.MaxInt64/2 {
		return
	}
	want := size + minSize
	err := disk.Grow(s.ctx, s.d, want)
	if errors.Is(err, disk.ErrUnsupported) || errors.Is(err, disk.ErrNoSpace) {
		return
	}
	if s.must(err); s.d.Size() < want {
		s.Fatalf("Grow(%d) left the size at %d", want, s.d.Size())
	}
	s.m.Grow(s.d.Size())
	s.write(size-100, 200)
	s.write(s.d.Size()-5000, 5000)
}
