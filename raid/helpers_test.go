package raid

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/checksum"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var ctx = context.Background()

const memberSize = 4 << 20

// A kind is a geometry, and how many members it has in tests.
type kind struct {
	Geometry
	members int
}

func (k kind) String() string { return fmt.Sprintf("%s%s_of_%d", k.Level, k.Placement, k.members) }

func (k kind) tolerance() int { return k.withDefaults().layout(k.members, nil).Tolerance }

var (
	raid1 = kind{Geometry{Level: RAID1, Chunk: 16 << 10}, 2}
	raid5 = kind{Geometry{Level: RAID5, Chunk: 16 << 10}, 4}
	raid6 = kind{Geometry{Level: RAID6, Chunk: 16 << 10}, 6}
	voted = kind{Geometry{Level: Vote, Chunk: 16 << 10}, 3}
	drnet = kind{Geometry{DRNet, 4 << 10, MPG}, 25}

	redundant = []kind{
		raid1, {Geometry{Level: RAID1, Chunk: 8 << 10}, 3}, {Geometry{Level: RAID4, Chunk: 8 << 10}, 3},
		raid5, raid6, voted, drnet,
	}
	kinds = append([]kind{
		{Geometry{Level: JBOD, Chunk: 16 << 10}, 3}, {Geometry{Level: RAID0, Chunk: 16 << 10}, 3},
		{Geometry{DRNet, 8 << 10, Fixed}, 25}, {Geometry{DRNet, 4 << 10, MPN}, 25},
	}, redundant...)
)

func eachKind(t *testing.T, kinds []kind, f func(*testing.T, kind)) {
	t.Helper()
	for _, k := range kinds {
		t.Run(k.String(), func(t *testing.T) {
			t.Parallel()
			f(t, k)
		})
	}
}

func newRand(t *testing.T) *rand.Rand {
	t.Helper()
	return rand.New(rand.NewPCG(testenv.Seed(t), 0))
}

func random(rng *rand.Rand, n int64) []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(rng.Uint64()))
	p := make([]byte, n)
	_, _ = rand.NewChaCha8(seed).Read(p)
	return p
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func name(i int) string { return fmt.Sprint("d", i) }

// withChecksums puts a checksum layer on d, making one if there is none.
func withChecksums(d disk.Disk) (disk.Disk, error) {
	if c, err := checksum.Open(ctx, d, checksum.Options{}); err == nil {
		return c, nil
	}
	return checksum.Create(ctx, d, checksum.Options{Unlogged: true})
}

// A rig is an array on simulated drives, each under a fault layer, and a copy of
// what it should hold.
type rig struct {
	*Array
	t         *testing.T
	rng       *rand.Rand
	kind      kind
	options   Options
	checksums bool
	power     *disktest.Power
	faults    []*fault.Injector
	want      []byte

	mu     sync.Mutex
	events []Event
}

func newRig(t *testing.T, k kind, spares int, checksums bool, o Options) *rig {
	t.Helper()
	r := &rig{t: t, rng: newRand(t), kind: k, options: o, checksums: checksums, power: disktest.NewPower()}
	if o.RebuildRate == 0 {
		r.options.RebuildRate = -1
	}
	r.options.OnEvent = func(e Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, e)
	}
	for range k.members + spares {
		r.addDrive()
	}
	var err error
	r.Array, err = Create(ctx, k.Geometry, r.offers(), r.options)
	must(t, err)
	r.want = make([]byte, r.Size())
	t.Cleanup(func() {
		_ = r.Close()
		if t.Failed() {
			t.Logf("status: %+v\nevents: %v", r.Status(), r.events)
		}
	})
	return r
}

func (r *rig) addDrive() int {
	r.power.NewDisk(memberSize)
	in, err := fault.NewInjector(fault.Settings{Seed: r.rng.Uint64() | 1})
	must(r.t, err)
	r.faults = append(r.faults, in)
	return len(r.faults) - 1
}

func (r *rig) offer(i int) Member {
	drive, faults := r.power.Disks()[i], r.faults[i]
	m := Member{Name: name(i), Spare: i >= r.kind.members, Reopen: func(context.Context, bool) (disk.Disk, error) {
		if r.checksums {
			return withChecksums(faults.Wrap(drive))
		}
		return faults.Wrap(drive), nil
	}}
	if d, err := m.Reopen(ctx, false); err == nil {
		m.Disk = d
	}
	return m
}

// offers lists all drives. Those that are absent cannot be opened.
func (r *rig) offers(absent ...int) (offers []Member) {
	for i := range r.faults {
		if slices.Contains(absent, i) {
			offers = append(offers, Member{Name: name(i), Spare: i >= r.kind.members})
		} else {
			offers = append(offers, r.offer(i))
		}
	}
	return offers
}

func (r *rig) open(offers []Member) {
	r.t.Helper()
	a, err := Open(ctx, offers, r.options)
	must(r.t, err)
	r.Array = a
}

func (r *rig) reopen(absent ...int) {
	r.t.Helper()
	_ = r.Close()
	r.open(r.offers(absent...))
}

// crash cuts the power. What has to survive must have been flushed.
func (r *rig) crash(absent ...int) {
	r.t.Helper()
	r.power = r.power.Restart(r.rng.Uint64())
	r.reopen(absent...)
}

func (r *rig) write(off, n int64) {
	r.t.Helper()
	p := random(r.rng, n)
	must(r.t, r.Write(ctx, p, off))
	copy(r.want[off:], p)
}

func (r *rig) trim(off, n int64) {
	r.t.Helper()
	must(r.t, r.Zero(ctx, off, n, 0))
	clear(r.want[off : off+n])
}

// fillUp writes the first 2 MiB, and sends them home.
func (r *rig) fillUp() int64 {
	r.t.Helper()
	r.write(0, 2<<20)
	must(r.t, r.drain())
	return 2 << 20
}

func (r *rig) verify() {
	r.t.Helper()
	got := make([]byte, min(len(r.want), 16<<20))
	must(r.t, r.Read(ctx, got, 0))
	for off := 0; off < len(got); off += block {
		if !bytes.Equal(got[off:off+block], r.want[off:off+block]) {
			r.t.Fatalf("wrong bytes in the block at %d", off)
		}
	}
}

// verifyWithoutEach shows that every member is right, by doing without the others in turn.
func (r *rig) verifyWithoutEach() {
	r.t.Helper()
	must(r.t, r.Close())
	power, options := r.power, r.options
	r.options.manual, r.options.Witness = true, nil
	for i := 0; i < len(r.faults); i += 1 + len(r.faults)/8 {
		r.power = power.Kill()
		r.reopen(i)
		r.verify()
	}
	r.power, r.options = power.Kill(), options
	r.reopen()
}

func (r *rig) fault(i int, change func(*fault.Settings)) {
	r.t.Helper()
	must(r.t, r.faults[i].Update(change))
}

func (r *rig) member(i int) MemberStatus {
	r.t.Helper()
	for _, m := range r.Status().Members {
		if m.Name == name(i) {
			return m
		}
	}
	r.t.Fatalf("no member %s", name(i))
	return MemberStatus{}
}

func (r *rig) awaitMember(i int, state MemberState) {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprint(name(i), " is ", state), func() bool { return r.member(i).State == state })
}

func (r *rig) awaitHealthy() {
	r.t.Helper()
	testenv.Eventually(r.t, "the array is healthy", func() bool {
		st := r.Status()
		return st.State == Healthy && st.Rebuild == nil
	})
}

func (r *rig) expect(state State) {
	r.t.Helper()
	if got := r.Status().State; got != state {
		r.t.Fatalf("the array is %s, want %s", got, state)
	}
}

func (r *rig) scrubbed() ScrubReport {
	r.t.Helper()
	must(r.t, r.Scrub(ctx))
	testenv.Eventually(r.t, "the scrub ends", func() bool { return r.Status().Scrub == nil })
	return *r.Status().LastScrub
}

func (r *rig) sawEvent(kind string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(r.events, func(e Event) bool { return e.Kind == kind })
}

// place returns the drive that holds a block of a cell, and its offset there,
// which it finds by its contents.
func (r *rig) place(stripe int64, cell, row int) (drive int, off int64) {
	r.t.Helper()
	s := r.space.Load()
	site, err := r.siteOf(s, stripe)
	must(r.t, err)
	slot, home := s.home(stripe, cell, row)
	home = s.at(site, stripe, home)
	want := make([]byte, block)
	must(r.t, r.view.Load().readers[slot].disk.Read(ctx, want, home))
	for drive := range r.faults {
		if m := r.member(drive); m.Slot != slot || m.State != MemberActive {
			continue
		}
		near := make([]byte, 128<<10)
		must(r.t, r.power.Disks()[drive].Read(ctx, near, home))
		if i := bytes.Index(near, want); i >= 0 {
			return drive, home + int64(i)
		}
	}
	r.t.Fatalf("stripe %d cell %d row %d is not at home", stripe, cell, row)
	return 0, 0
}

// rot changes a stored block behind every layer's back.
func (r *rig) rot(stripe int64, cell, row int) (drive int) {
	r.t.Helper()
	drive, off := r.place(stripe, cell, row)
	must(r.t, r.power.Disks()[drive].Write(ctx, random(r.rng, 100), off+1000))
	return drive
}

// badSector makes a block unreadable until it is rewritten.
func (r *rig) badSector(stripe int64, cell, row int) (drive int) {
	r.t.Helper()
	drive, off := r.place(stripe, cell, row)
	r.fault(drive, func(s *fault.Settings) { s.Bad = append(s.Bad, fault.Range{Offset: off, Length: block}) })
	return drive
}

func (r *rig) counts() (total disktest.Counts) {
	for _, d := range r.power.Disks() {
		c := d.Counts()
		total.Reads += c.Reads
		total.Writes += c.Writes
		total.BytesRead += c.BytesRead
		total.BytesWritten += c.BytesWritten
	}
	return total
}

// plainOffers names disks d0, d1 and so on.
func plainOffers[D disk.Disk](disks []D) (offers []Member) {
	for i, d := range disks {
		offers = append(offers, Member{Name: name(i), Disk: d})
	}
	return offers
}
