package raid

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// witnessed has the rig remember the fresh members, as the daemon does.
func (r *rig) witnessed() {
	var mu sync.Mutex
	r.options.Witness = func(_ context.Context, fresh []string) error {
		mu.Lock()
		defer mu.Unlock()
		r.options.Fresh = fresh
		return nil
	}
	r.reopen()
}

func contents(t *testing.T, d disk.Disk) []byte {
	t.Helper()
	p := make([]byte, d.Size())
	must(t, d.Read(ctx, p, 0))
	return p
}

func copyOf(t *testing.T, d disk.Disk) *disk.Memory {
	t.Helper()
	m := disk.NewMemory(d.Size())
	must(t, m.Write(ctx, contents(t, d), 0))
	return m
}

// mdadm 22: members leave and return in every order.
func TestStaleMirrorsNeverWin(t *testing.T) {
	eachKind(t, []kind{{Geometry{Level: RAID1}, 3}, voted}, func(t *testing.T, k kind) {
		for sequence := range 7 * 7 * 7 {
			t.Run("", func(t *testing.T) {
				r := newRig(t, k, 0, false, Options{manual: true})
				r.want = r.want[:64<<10]
				r.write(0, 9000)
				r.witnessed()
				for _, present := range []int{sequence%7 + 1, sequence/7%7 + 1, sequence/49 + 1, 7} {
					r.crash(slices.DeleteFunc([]int{0, 1, 2}, func(i int) bool { return present>>i&1 != 0 })...)
					if r.Status().State == Failed {
						if err := r.Read(ctx, make([]byte, block), 0); err == nil || present == 7 {
							t.Fatalf("with members %03b it failed, and a read gave %v", present, err)
						}
						continue
					}
					r.verify()
					r.write(0, 9000)
					must(t, r.Flush(ctx))
				}
			})
		}
	})
}

func TestLabelsAloneOutrankTwoStaleCopies(t *testing.T) {
	r := newRig(t, kind{Geometry{Level: RAID1}, 3}, 0, false, Options{})
	r.fillUp()
	r.reopen(0, 1)
	r.write(5000, 100_000)
	r.reopen()
	r.verify()
	r.awaitHealthy()
	r.verifyWithoutEach()
}

func TestDivergedMirrorsAreRefused(t *testing.T) {
	r := newRig(t, raid1, 0, false, Options{})
	r.fillUp()
	r.reopen(0)
	must(t, r.Write(ctx, []byte("on one side"), 1<<20))
	r.reopen(1)
	for range 3 {
		r.write(0, 9000)
		must(t, r.drain())
	}
	must(t, r.Close())
	if _, err := Open(ctx, r.offers(), r.options); !errors.Is(err, ErrSplit) {
		t.Fatalf("Open: %v", err)
	}
	r.options.Force = true
	r.reopen()
	r.awaitHealthy()
	r.verifyWithoutEach()
}

func TestFailedMemberCannotPassForTheSurvivor(t *testing.T) {
	r := newRig(t, raid1, 0, false, Options{})
	r.fillUp()
	must(t, r.Fail(ctx, "d0"))
	r.write(0, 9000)
	r.reopen(1)
	r.expect(Failed)
	if err := r.Read(ctx, make([]byte, block), 0); err == nil {
		t.Error("the failed member was read")
	}
}

// OpenZFS 2625: disks are renamed, and strangers get among them.
func TestLabelsDecideAssembly(t *testing.T) {
	r, other := newRig(t, raid6, 1, false, Options{}), newRig(t, raid6, 0, false, Options{})
	r.fillUp()
	must(t, errors.Join(r.Close(), other.Close()))
	oldCopy := copyOf(t, r.power.Disks()[2])
	r.reopen()
	r.write(100, 1<<20)
	must(t, r.Close())

	junk := disk.NewMemory(memberSize)
	must(t, junk.Write(ctx, []byte("somebody's file system"), 1024))
	strangers := []Member{
		{Name: "foreign", Disk: other.power.Disks()[0], Spare: true}, {Name: "junk", Disk: junk, Spare: true},
		{Name: "old", Disk: oldCopy}, {Name: "blank", Disk: disk.NewMemory(memberSize)},
	}
	var before [][]byte
	for _, s := range strangers {
		before = append(before, contents(t, s.Disk))
	}
	offers := append(r.offers(), Member{Name: "clone", Disk: copyOf(t, r.power.Disks()[1])})
	r.rng.Shuffle(7, func(i, j int) { offers[i].Name, offers[j].Name = offers[j].Name, offers[i].Name })
	r.rng.Shuffle(7, func(i, j int) { offers[i], offers[j] = offers[j], offers[i] })
	r.open(append(strangers, offers...))
	r.expect(Healthy)
	r.write(0, 50_000)
	r.verify()

	reasons := map[string]string{"foreign": "belongs to", "junk": "other data", "old": "clone", "clone": "clone", "blank": "blank"}
	for _, m := range r.Status().Members {
		if want, stranger := reasons[m.Name]; stranger != (m.State == MemberMissing) || !strings.Contains(m.Reason, want) {
			t.Errorf("%+v", m)
		}
	}
	must(t, r.Close())
	for i, s := range strangers {
		if !slices.Equal(before[i], contents(t, s.Disk)) {
			t.Errorf("%s was written to", s.Name)
		}
	}
}

func TestOlderCopyOfAMemberIsRebuilt(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{})
	r.fillUp()
	old := contents(t, r.power.Disks()[2])
	r.write(100, 1<<20)
	must(t, r.Close())
	must(t, r.power.Disks()[2].Write(ctx, old, 0))
	r.reopen()
	r.verify()
	r.awaitHealthy()
	r.verifyWithoutEach()
}

func TestDisksChangePlacesWhileAway(t *testing.T) {
	r := newRig(t, raid6, 0, false, Options{})
	r.fillUp()
	must(t, r.Close())
	offers := r.offers()
	offers[0].Disk, offers[0].Reopen, offers[1].Disk, offers[1].Reopen = nil, offers[1].Reopen, nil, offers[0].Reopen
	r.open(offers)
	r.write(0, 300_000)
	r.awaitHealthy()
	r.verifyWithoutEach()
}

func TestCreateRefusesDataAndOpenRefusesBlanks(t *testing.T) {
	for _, off := range []int64{0, 65 << 10, memberSize - 512} {
		disks := []*disk.Memory{disk.NewMemory(memberSize), disk.NewMemory(memberSize)}
		if _, err := Open(ctx, plainOffers(disks), Options{}); !errors.Is(err, disk.ErrBlank) {
			t.Errorf("Open of blanks: %v", err)
		}
		must(t, disks[1].Write(ctx, []byte{1}, off))
		if _, err := Create(ctx, raid1.Geometry, plainOffers(disks), Options{}); !errors.Is(err, disk.ErrForeign) {
			t.Errorf("Create over a byte at %d: %v", off, err)
		}
		if slices.Max(contents(t, disks[0])) != 0 {
			t.Error("a refused Create wrote to the other member")
		}
		a, err := Create(ctx, raid1.Geometry, plainOffers(disks), Options{Force: true})
		must(t, err)
		must(t, a.Close())
		if _, err := Create(ctx, raid1.Geometry, plainOffers(disks), Options{}); !errors.Is(err, disk.ErrForeign) {
			t.Errorf("Create over an array: %v", err)
		}
	}
}

func TestInterruptedCreateOpensOrRepeats(t *testing.T) {
	for cut := int64(0); ; cut++ {
		power := disktest.NewPower()
		for range 4 {
			power.NewDisk(memberSize)
		}
		// The witness still names the members of the array that this one replaces.
		fresh := []string{newID().String(), newID().String()}
		witness := func(_ context.Context, ids []string) error {
			if power.IsCut() {
				return disk.ErrLink
			}
			fresh = ids
			return nil
		}
		power.CutAfter(cut)
		if a, err := Create(ctx, raid5.Geometry, plainOffers(power.Disks()), Options{manual: true, Witness: witness, Fresh: fresh}); err == nil {
			a.abandon()
			return
		}
		offers := plainOffers(power.Kill().Disks())
		a, err := Open(ctx, offers, Options{Fresh: fresh})
		if errors.Is(err, disk.ErrBlank) {
			a, err = Create(ctx, raid5.Geometry, offers, Options{Fresh: fresh})
		}
		if err != nil {
			t.Fatalf("cut after %d: %v", cut, err)
		}
		if s := a.Status(); s.State != Healthy {
			t.Fatalf("cut after %d: %+v", cut, s)
		}
		must(t, a.Close())
	}
}

func TestEitherLabelIsEnough(t *testing.T) {
	for copy := range 2 {
		r := newRig(t, raid5, 0, false, Options{})
		r.fillUp()
		must(t, r.Close())
		for _, d := range r.power.Disks() {
			must(t, d.Write(ctx, make([]byte, format.LabelArea), r.space.Load().labelOffset(copy)))
		}
		label, err := Inspect(ctx, r.power.Disks()[0])
		if err != nil || !label.Clean || label.Size != r.Size() || label.Member != r.member(0).ID {
			t.Errorf("Inspect: %+v, %v", label, err)
		}
		r.reopen()
		r.expect(Healthy)
		r.verify()
	}
}

func TestLostMapGivesErrorsNotZeros(t *testing.T) {
	for _, number := range []int64{0, format.DirectoryPage} {
		r := newRig(t, raid1, 0, false, Options{})
		r.fillUp()
		for copy := range 2 {
			must(t, r.Close())
			for slot, d := range r.power.Disks() {
				must(t, d.Write(ctx, make([]byte, block), r.space.Load().pageOffset(slot, number, copy)))
			}
			if r.reopen(); copy == 0 {
				r.verify()
			} else if err := r.Read(ctx, make([]byte, block), 0); err == nil {
				t.Errorf("without page %x a read succeeded", number)
			}
		}
	}
}

func TestBeyondToleranceTheRestStaysReadable(t *testing.T) {
	eachKind(t, []kind{kinds[0], kinds[1], raid5, raid6}, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{manual: true})
		r.write(0, r.Size())
		for range 40 {
			r.write(r.rng.Int64N(r.Size()-9000), 9000)
		}
		must(t, r.Flush(ctx))
		absent := r.rng.Perm(k.members)[:k.tolerance()+1]
		r.crash(absent...)
		r.expect(Failed)

		written := r.counts().Writes
		s, p := r.space.Load(), make([]byte, k.Chunk)
		for off := int64(0); off < r.Size(); off += k.Chunk {
			slot, _ := s.home(off/s.stripeBytes, int(off%s.stripeBytes/k.Chunk), 0)
			err := r.Read(ctx, p, off)
			if gone := slices.Contains(absent, slot); gone != (err != nil) || !gone && !slices.Equal(p, r.want[off:off+k.Chunk]) {
				t.Fatalf("at %d, on slot %d without %v: wrong bytes or %v", off, slot, absent, err)
			}
		}
		if r.Write(ctx, p, 0) == nil || r.counts().Writes != written {
			t.Error("a failed array wrote")
		}
		r.reopen()
		r.expect(Healthy)
		r.verify()
	})
}

func TestOpensOnNoisyMembers(t *testing.T) {
	r := newRig(t, voted, 0, false, Options{ByBit: true})
	r.want = r.want[:256<<10]
	r.write(0, 256<<10)
	must(t, r.Flush(ctx))
	for i := range 3 {
		r.fault(i, func(s *fault.Settings) { s.BER = 1e-4 })
	}
	r.crash()
	r.expect(Healthy)
	r.verify()
}

func FuzzShape(f *testing.F) {
	f.Add("raid6", uint8(6), int64(65536), int64(20), int64(1<<20), int64(4<<20), int64(1), int64(8<<20), int64(4), int64(2))
	f.Fuzz(func(t *testing.T, level string, slots uint8, chunk, stripes, half, second, pages, mapOffset, slab, vacancies int64) {
		s, err := loadSpace(format.Shape{
			Level: level, Chunk: chunk, Stripes: stripes, LogHalf: half, SecondLabel: second, MapPages: pages,
			Slab: slab, Vacancies: vacancies,
			MapOffsets: slices.Repeat([]int64{mapOffset}, int(slots)),
		})
		for cell := 0; err == nil && cell < s.Cells; cell++ {
			if slot, off := s.home(s.Stripes-1, cell, s.rows-1); off < s.dataStart || off >= s.MapOffsets[slot] {
				t.Fatalf("the last stripe lies at %d", off)
			}
		}
	})
}

func TestOneBadSectorSparesTheMapOfAMirrorsLastMember(t *testing.T) {
	const size = 1 << 30
	r := &rig{t: t, rng: newRand(t), kind: kind{Geometry{Level: RAID1}, 2}, checksums: true, power: disktest.NewPower()}
	r.options.manual, r.want = true, make([]byte, block)
	for range 2 {
		i := r.addDrive()
		must(t, errors.Join(r.power.Disks()[i].Grow(ctx, size), r.power.Disks()[i].Flush(ctx)))
	}
	var err error
	r.Array, err = Create(ctx, r.kind.Geometry, r.offers(), r.options)
	must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	r.write(0, block)
	r.reopen(1)
	must(t, r.Close())

	// The map is in the upper half, and so are its checksums.
	var read []int64
	hook := func(_ int, write bool, off int64) error {
		if !write && off > size/2 {
			read = append(read, off)
		}
		return nil
	}
	closed := r.power
	r.power = closed.Kill()
	d, err := withChecksums(hooked{r.power.Disks()[0], 0, &hook})
	must(t, err)
	r.open([]Member{{Name: name(0), Disk: d}, {Name: name(1)}})
	r.verify()
	for _, off := range slices.Clone(read) {
		r.power = closed.Kill()
		r.fault(0, func(s *fault.Settings) { s.Bad = []fault.Range{{Offset: off, Length: block}} })
		r.reopen(1)
		r.verify()
	}
}
