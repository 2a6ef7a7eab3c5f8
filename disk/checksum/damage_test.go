package checksum

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/retry"
)

// A rig is a layer over an injector over a simulated drive, with a model.
type rig struct {
	*testing.T
	ctx   context.Context
	rng   *rand.Rand
	o     Options
	power *disktest.Power
	raw   *disktest.Disk
	in    *fault.Injector
	d     *Disk
	m     *disktest.Model
}

func newRig(t *testing.T, o Options, s fault.Settings) *rig {
	s.Seed = testenv.Seed(t) | 1
	r := &rig{T: t, ctx: t.Context(), rng: rand.New(rand.NewPCG(s.Seed, 0)), o: o, power: disktest.NewPower()}
	var err error
	r.in, err = fault.NewInjector(s)
	must(t, err)
	r.raw = r.power.NewDisk(64 * mib)
	r.d = create(t, r.in.Wrap(r.raw), o)
	r.m = disktest.NewModel(r.d.Size())
	return r
}

func eachMode(t *testing.T, f func(*rig)) {
	for _, o := range []Options{{}, {Unlogged: true}, {Unlogged: true, Algorithm: SHA256}} {
		t.Run(fmt.Sprint(o.Unlogged, o.Algorithm), func(t *testing.T) { f(newRig(t, o, fault.Settings{})) })
	}
}

func (r *rig) must(err error) {
	r.Helper()
	must(r.T, err)
}

func (r *rig) faults(s fault.Settings) { r.must(r.in.Set(s)) }

func (r *rig) tryWrite(first, n int64) error {
	p := make([]byte, n*blockSize)
	for i := 0; i < len(p); i += 8 {
		le.PutUint64(p[i:], r.rng.Uint64())
	}
	return r.m.Write(r.ctx, r.d, p, first*blockSize)
}

func (r *rig) write(first, n int64) {
	r.Helper()
	r.must(r.tryWrite(first, n))
}

func (r *rig) verify() {
	r.Helper()
	r.must(r.m.Verify(r.ctx, r.d))
}

func (r *rig) reopen() {
	r.Helper()
	r.must(r.d.Close())
	r.d = open(r.T, r.in.Wrap(r.raw), r.o)
}

// wantBad reads the first 64 blocks, and expects exactly some of them to fail.
func (r *rig) wantBad(class error, first, n int64) {
	r.Helper()
	err := r.m.Read(r.ctx, r.d, make([]byte, 64*blockSize), 0)
	if e, ok := errors.AsType[*disk.Error](err); !ok || !errors.Is(e, class) || e.Off != first*blockSize || e.Len != n*blockSize {
		r.Fatalf("got %v, want %v in %d blocks from %d", err, class, n, first)
	}
}

// scribble changes every byte of a range of the drive.
func (r *rig) scribble(off int64, n int) {
	p := make([]byte, n)
	r.must(r.raw.Read(r.ctx, p, off))
	for i := range p {
		p[i] ^= 0xbd
	}
	r.must(r.raw.Write(r.ctx, p, off))
}

func TestDamageIsConfinedAndHeals(t *testing.T) {
	for name, c := range map[string]struct {
		class  error
		damage func(r *rig, l *layout)
	}{
		"rotten data":  {disk.ErrCorrupt, func(r *rig, l *layout) { r.scribble(l.dataAt(6)-1, 2) }},
		"rotten entry": {disk.ErrCorrupt, func(r *rig, l *layout) { r.scribble(l.entryAt(6)-2, 4) }},
		"unreadable data": {disk.ErrMedium, func(r *rig, l *layout) {
			r.faults(fault.Settings{Bad: []fault.Range{{Offset: l.dataAt(6) - 512, Length: 1024}}})
		}},
		"unreadable entry": {disk.ErrMedium, func(r *rig, l *layout) {
			r.faults(fault.Settings{Bad: []fault.Range{{Offset: l.entryAt(6) - 1, Length: 2}}})
		}},
		"moved with its entry": {disk.ErrCorrupt, func(r *rig, l *layout) {
			data, entries := make([]byte, 2*blockSize), make([]byte, 2*l.entrySize)
			r.must(errors.Join(r.raw.Read(r.ctx, data, l.dataAt(9)), r.raw.Read(r.ctx, entries, l.entryAt(9))))
			r.must(errors.Join(r.raw.Write(r.ctx, data, l.dataAt(5)), r.raw.Write(r.ctx, entries, l.entryAt(5))))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			eachMode(t, func(r *rig) {
				r.write(0, 32)
				r.reopen()
				c.damage(r, r.d.layout)
				r.wantBad(c.class, 5, 2)
				if err := r.d.Write(r.ctx, []byte{1}, 5*blockSize); !errors.Is(err, c.class) {
					r.Fatalf("a write to part of a bad block gave %v", err)
				}
				r.write(5, 1)
				r.wantBad(c.class, 6, 1)
				r.must(r.m.Zero(r.ctx, r.d, 6*blockSize, blockSize, 0))
				r.reopen()
				r.verify()
			})
		})
	}
}

func TestAnotherLayersBlocksFail(t *testing.T) {
	eachMode(t, func(r *rig) {
		other := newRig(r.T, r.o, fault.Settings{})
		r.write(0, 64)
		other.write(0, 64)
		r.reopen()
		other.reopen()
		from := r.d.layout.groups[0].maps[0]
		p := make([]byte, r.d.layout.dataAt(64)-from)
		r.must(errors.Join(other.raw.Read(r.ctx, p, from), r.raw.Write(r.ctx, p, from)))
		r.wantBad(disk.ErrCorrupt, 0, 64)
	})
}

func TestWipedDataNeverPassesAsUnwritten(t *testing.T) {
	for _, from := range []func(*layout) int64{
		func(*layout) int64 { return 0 },
		func(*layout) int64 { return blockSize },
		func(l *layout) int64 { return l.entryAt(0) },
	} {
		eachMode(t, func(r *rig) {
			r.write(0, 64)
			r.must(r.d.Close())
			off := from(r.d.layout)
			r.must(r.raw.Zero(r.ctx, off, r.raw.Size()-2*blockSize-off+min(off, 2*blockSize), 0))
			r.d = open(r.T, r.in.Wrap(r.raw), r.o)
			r.wantBad(disk.ErrCorrupt, 0, 64)
			if list, err := r.d.Extents(r.ctx, 0, 64*blockSize); err != nil || len(list) != 1 || list[0].Hole {
				r.Fatalf("extents %v, %v", list, err)
			}
			r.write(0, 64)
			r.reopen()
			r.must(r.m.Read(r.ctx, r.d, make([]byte, 64*blockSize), 0))
		})
	}
}

func TestWipedPageIsCaughtByTheMap(t *testing.T) {
	eachMode(t, func(r *rig) {
		r.write(0, 64)
		// The mark is lost with a crash, and has to be made again by a read.
		r.must(r.raw.Flush(r.ctx))
		r.d = open(r.T, r.in.Wrap(r.raw), r.o)
		r.verify()
		r.reopen()
		l := r.d.layout
		r.must(errors.Join(r.raw.Zero(r.ctx, l.entryAt(0), blockSize, 0), r.raw.Zero(r.ctx, l.dataAt(0), mib, 0)))
		r.scribble(l.groups[0].maps[0], 512)
		r.wantBad(disk.ErrCorrupt, 0, 64)
		r.must(r.m.Read(r.ctx, r.d, make([]byte, blockSize), l.perPage*blockSize)) // the next page is unused
	})
}

func TestLostWritesAreCaught(t *testing.T) {
	r := newRig(t, Options{Unlogged: true}, fault.Settings{})
	r.write(0, 4)
	r.faults(fault.Settings{LostWrites: 1})
	r.write(2, 1)
	r.faults(fault.Settings{})
	r.wantBad(disk.ErrCorrupt, 2, 1)
	r.write(2, 1)
	r.scribble(r.d.layout.dataAt(9), blockSize) // a first write, whose entry was lost
	r.wantBad(disk.ErrCorrupt, 9, 1)
}

// badSector is unreadable, and takes no write, until all of one sector is written.
type badSector struct {
	disk.Disk
	at     int64
	healed atomic.Bool
}

func (b *badSector) hits(p []byte, off int64) error {
	if b.healed.Load() || off >= b.at+sectorSize || off+int64(len(p)) <= b.at {
		return nil
	}
	return &disk.Error{Class: disk.ErrMedium, Off: off, Len: int64(len(p))}
}

func (b *badSector) Read(ctx context.Context, p []byte, off int64) error {
	return errors.Join(b.hits(p, off), b.Disk.Read(ctx, p, off))
}

func (b *badSector) Write(ctx context.Context, p []byte, off int64) error {
	if off <= b.at && off+int64(len(p)) >= b.at+sectorSize {
		b.healed.Store(true)
	}
	if err := b.hits(p, off); err != nil {
		return err
	}
	return b.Disk.Write(ctx, p, off)
}

func TestUnreadableSectorOfEntriesHeals(t *testing.T) {
	r := newRig(t, Options{Unlogged: true, Algorithm: SHA256}, fault.Settings{})
	r.write(0, 64)
	r.must(r.d.Close())
	r.d = open(t, &badSector{Disk: r.raw, at: r.d.layout.entryAt(16)}, r.o)
	r.must(r.m.Read(r.ctx, r.d, make([]byte, 16*blockSize), 0))
	r.write(16, 1)
	r.wantBad(disk.ErrCorrupt, 17, 15)
	r.write(17, 15)
	r.reopen()
	r.verify()
}

func TestBitErrorsWithRetries(t *testing.T) {
	for _, o := range []Options{{}, {Unlogged: true}, {Algorithm: SHA256, Verify: true}} {
		r := newRig(t, o, fault.Settings{BER: 1e-4})
		const blocks = 200
		for i := range int64(blocks) {
			r.write(i*41, 1)
		}
		r.must(r.m.Write(r.ctx, r.d, fill(1, 5000), 4000))
		r.d = open(t, r.in.Wrap(r.raw), o) // as after a kill
		r.write(9000, 1)
		r.reopen()
		top, failed := retry.New(r.d, retry.Options{Retries: 256, Backoff: -1}), 0
		for i := range int64(blocks) {
			if err := r.m.Read(r.ctx, top, make([]byte, blockSize), i*41*blockSize); errors.Is(err, disk.ErrCorrupt) {
				failed++
			} else {
				r.must(err)
			}
		}
		if failed > blocks/100 {
			t.Errorf("%+v: %d of %d reads failed", o, failed, blocks)
		}
		r.faults(fault.Settings{})
		r.reopen()
		r.verify() // no flipped bit was written back
	}
}

func TestVerifyOvercomesBadWrites(t *testing.T) {
	for _, unlogged := range []bool{false, true} {
		r := newRig(t, Options{Unlogged: unlogged, Verify: true}, fault.Settings{WriteBER: 1e-5, LostWrites: 0.1})
		for range 100 {
			r.must(r.m.Step(r.ctx, r.d, r.rng))
		}
		r.reopen()
		r.verify()
	}
}

func TestNeverWrongBytes(t *testing.T) {
	eachMode(t, func(r *rig) {
		outcomes := map[bool]int{}
		for range 150 {
			s := fault.Settings{BER: 1e-6, NoSpace: r.rng.IntN(5) == 0}
			for range 3 {
				damage := []fault.Range{{Offset: r.rng.Int64N(r.d.layout.dataAt(40)), Length: 1 + r.rng.Int64N(9000)}}
				if r.rng.IntN(2) == 0 {
					s.Bad = append(s.Bad, damage...)
				} else {
					s.Rot = append(s.Rot, damage...)
				}
			}
			r.faults(s)
			for range 4 {
				err := r.m.Step(r.ctx, r.d, r.rng)
				if outcomes[err == nil]++; errors.Is(err, disktest.ErrViolation) {
					r.Fatal(err)
				}
			}
		}
		if min(outcomes[true], outcomes[false]) < 10 {
			r.Fatalf("the faults are too many or too few to test anything: %v", outcomes)
		}
	})
}

func TestFullDisk(t *testing.T) {
	eachMode(t, func(r *rig) {
		const kept = 5000
		r.write(0, 8)
		r.must(r.m.Zero(r.ctx, r.d, kept*blockSize, 2*mib, disk.ZeroKeep))
		r.faults(fault.Settings{NoSpace: true})
		for _, err := range []error{
			r.tryWrite(6, 4), r.tryWrite(9000, 1),
			r.m.Zero(r.ctx, r.d, 0, 64*blockSize, disk.ZeroKeep),
		} {
			if !errors.Is(err, disk.ErrNoSpace) {
				r.Fatalf("got %v, want ErrNoSpace", err)
			}
		}
		r.verify()
		r.write(0, 8)
		r.write(kept, 512) // more than the log holds
		r.must(r.m.Zero(r.ctx, r.d, 2*blockSize, kept*blockSize+100, 0))
		r.must(r.m.Flush(r.ctx, r.d))
		r.reopen()
		r.verify()
		r.faults(fault.Settings{})
		r.write(6, 4)
		r.verify()
	})
}

func TestWaitsEndWithTheirContext(t *testing.T) {
	for _, unlogged := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, Options{Unlogged: unlogged}, fault.Settings{})
			r.write(0, 2)
			r.faults(fault.Settings{Hang: true})
			done := make(chan error)
			go func() { done <- r.tryWrite(0, 1) }()
			synctest.Wait()
			for name, call := range map[string]func(context.Context) error{
				"Read":  func(ctx context.Context) error { return r.d.Read(ctx, make([]byte, 1), 0) },
				"Write": func(ctx context.Context) error { return r.d.Write(ctx, fill(1, blockSize), 0) },
				"Zero":  func(ctx context.Context) error { return r.d.Zero(ctx, 0, mib, 0) },
				"Grow":  func(ctx context.Context) error { return r.d.Grow(ctx, 0) },
				"Flush": r.d.Flush,
			} {
				ctx, cancel := context.WithTimeout(r.ctx, time.Second)
				if err := call(ctx); !errors.Is(err, disk.ErrAborted) {
					t.Errorf("%s gave %v", name, err)
				}
				cancel()
			}
			r.faults(fault.Settings{})
			r.must(<-done)
			r.verify()
		})
	}
}

func TestRottenLogIsNotMistakenForTorn(t *testing.T) {
	r := newRig(t, Options{}, fault.Settings{})
	r.write(3, 1)
	r.reopen()
	r.write(3, 2)
	r.must(r.m.Flush(r.ctx, r.d))
	crashed, l := r.power, r.d.layout

	r.raw = crashed.Kill().Disks()[0]
	r.scribble(l.logData, 1)
	r.d = open(t, r.raw, r.o)
	r.wantBad(disk.ErrCorrupt, 3, 1)
	r.reopen()
	r.wantBad(disk.ErrCorrupt, 3, 1)

	r.raw = crashed.Kill().Disks()[0]
	r.must(r.raw.Zero(r.ctx, 0, l.logTable+recordSize, 0))
	if _, err := Open(r.ctx, r.raw, r.o); !errors.Is(err, disk.ErrCorrupt) {
		t.Fatalf("Open without a flushed record gave %v", err)
	}
	r.must(r.m.Read(r.ctx, open(t, r.raw, Options{Force: true}), make([]byte, blockSize), 4*blockSize))
}

func TestFailedFlushOfTheLogSticks(t *testing.T) {
	r := newRig(t, Options{}, fault.Settings{})
	r.write(0, 1)
	r.raw.FailFlush()
	for range 2 {
		if r.d.Flush(r.ctx) == nil {
			t.Fatal("a flush succeeded")
		}
	}
	r.wantBad(disk.ErrCorrupt, 0, 1)
	if r.d.Close() == nil {
		t.Fatal("Close succeeded")
	}
}

func TestFailedFlushHarmsNoUnwrittenBlock(t *testing.T) {
	r := newRig(t, Options{Unlogged: true}, fault.Settings{})
	r.write(0, 1)
	if r.raw.FailFlush(); r.d.Flush(r.ctx) == nil {
		t.Fatal("the flush succeeded")
	}
	r.write(0, 1)
	r.reopen()
	r.verify()
}

func TestOpenAndCreateRefuse(t *testing.T) {
	ctx := t.Context()
	wantErr := func(_ *Disk, err error) func(error) {
		return func(want error) {
			t.Helper()
			if err == nil || want != nil && !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
	}
	below, attrs, foreign := disk.NewMemory(64*mib), disk.NewMemory(mib), disk.NewMemory(64*mib)
	must(t, foreign.Write(ctx, []byte{1}, 30*mib))
	wantErr(Open(ctx, below, Options{}))(disk.ErrBlank)
	wantErr(Open(ctx, foreign, Options{}))(disk.ErrForeign)
	wantErr(Create(ctx, foreign, Options{}))(disk.ErrForeign)
	wantErr(Create(ctx, below, Options{Attributes: foreign}))(disk.ErrForeign)
	wantErr(Create(ctx, below, Options{Attributes: disk.NewMemory(64 << 10)}))(nil)
	wantErr(Create(ctx, below, Options{Algorithm: "md5"}))(nil)
	wantErr(Create(ctx, disk.NewMemory(100), Options{}))(nil)
	wantErr(Create(ctx, disk.NewMemory(1<<62), Options{}))(nil)

	d := create(t, below, Options{Attributes: attrs})
	wantErr(Create(ctx, below, Options{}))(disk.ErrForeign)
	wantErr(Open(ctx, below, Options{}))(nil)
	wantErr(Open(ctx, below, Options{Attributes: disk.NewMemory(mib)}))(disk.ErrForeign)
	wantErr(Open(ctx, attrs, Options{Attributes: below}))(disk.ErrForeign)
	must(t, d.updateHeader(ctx, func(h *header) { h.Compatible = 1 << 9 }))
	open(t, below, Options{Attributes: attrs})
	must(t, d.updateHeader(ctx, func(h *header) { h.Incompatible |= 1 << 9 }))
	wantErr(Open(ctx, below, Options{Attributes: attrs}))(disk.ErrVersion)
	wantErr(Create(ctx, below, Options{}))(disk.ErrForeign)
}

func TestLostHeaderIsRewritten(t *testing.T) {
	eachMode(t, func(r *rig) {
		r.write(0, 1)
		for _, at := range []int64{0, tailOf(r.raw), 0} {
			r.must(r.d.Close())
			r.scribble(at, blockSize)
			r.d = open(r.T, r.raw, r.o)
			r.verify()
		}
		p := make([]byte, len(magic))
		if r.must(errors.Join(r.d.Close(), r.raw.Read(r.ctx, p, 0))); !bytes.Equal(p, []byte(magic)) {
			r.Fatal("the first header is still damaged")
		}
	})
}
