package raid

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// finish does all the background work of a manual array.
func finish(a *Array) error {
	for {
		if worked, err := a.maintain(); err != nil || !worked {
			return err
		}
	}
}

// Longhorn 7103: writes and trims on both sides of the rebuild's position.
func TestRebuildUnderWritesAndTrims(t *testing.T) {
	eachKind(t, redundant, func(t *testing.T, k kind) {
		r := newRig(t, k, 1, true, Options{RebuildRate: 4 << 20})
		used := r.fillUp()
		r.fault(1, stop)
		for steps := 0; steps < 20 || r.member(k.members).State != MemberActive; steps++ {
			r.write(r.rng.Int64N(used-30_000), 1+r.rng.Int64N(30_000))
			if steps%4 == 0 {
				r.trim(r.rng.Int64N(used-200_000), r.rng.Int64N(200_000))
			}
			if steps%64 == 0 {
				r.verify()
			}
		}
		r.expect(Healthy)
		r.verifyWithoutEach()
	})
}

func TestRebuildCopiesOnlyUsedStripes(t *testing.T) {
	r := newRig(t, raid5, 1, false, Options{manual: true})
	r.write(1<<20, 10*r.space.Load().stripeBytes)
	must(t, r.Fail(ctx, "d0"))
	r.expect(Rebuilding)
	before := r.counts().BytesRead
	must(t, finish(r.Array))
	r.expect(Healthy)
	if n, most := r.counts().BytesRead-before, 11*r.space.Load().stripeBytes+64<<10; n > most {
		t.Errorf("read %d bytes, want at most %d", n, most)
	}
	r.verifyWithoutEach()
}

// DRBD 145: leave, write, return, compare.
func TestReturningMemberCatchesUp(t *testing.T) {
	eachKind(t, redundant, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{})
		r.fillUp()
		for _, absence := range []struct{ leave, come func() }{
			{func() { r.fault(0, stop) }, func() { r.fault(0, mend) }},
			{func() { r.reopen(0) }, func() { r.reopen() }},
			{func() { must(t, r.Fail(ctx, "d0")) }, func() { r.reopen(); must(t, r.Readd(ctx, "d0")) }},
		} {
			r.write(500_000, 9000) // still in the log when it leaves
			absence.leave()
			r.write(0, 200_000)
			r.trim(1<<20, 100_000)
			r.write(2<<20, 5000)
			absence.come()
			r.awaitHealthy()
			r.verifyWithoutEach()
		}
	})
}

func TestCatchUpCopiesOnlyWhatChanged(t *testing.T) {
	r := newRig(t, kind{Geometry{Level: RAID1, Chunk: block}, 2}, 0, false, Options{manual: true})
	r.fillUp()
	must(t, r.Fail(ctx, "d0"))
	r.write(1<<20, block)
	must(t, r.Readd(ctx, "d0"))
	before := r.power.Disks()[0].Counts().BytesWritten
	must(t, finish(r.Array))
	r.expect(Healthy)
	if n := r.power.Disks()[0].Counts().BytesWritten - before; n > 64<<10 {
		t.Errorf("it was given %d bytes", n)
	}
	r.verifyWithoutEach()
}

func TestReturningMemberFreesTheSpare(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid5, 1, false, Options{RebuildRate: 16 << 10})
	r.fillUp()
	r.fault(0, stop)
	r.awaitMember(4, MemberRebuilding)
	r.fault(0, mend)
	r.awaitHealthy()
	if r.member(0).State != MemberActive || r.member(4).State != MemberSpare {
		t.Errorf("%+v", r.Status())
	}
	r.verifyWithoutEach()
}

func TestGraceAndDomainsChooseTheSpare(t *testing.T) {
	r := newRig(t, raid5, 2, false, Options{manual: true})
	must(t, r.Close())
	offers := r.offers()
	offers[0].Disk, offers[0].Grace = nil, time.Hour
	offers[1].Domain, offers[4].Domain, offers[5].Domain = "n1", "n1", "n2"
	r.open(offers)
	r.assignSpares()
	r.expect(Degraded)
	must(t, r.Fail(ctx, "d0"))
	if m := r.member(5); m.State != MemberRebuilding || m.Replaces != "d0" {
		t.Errorf("%+v", r.Status())
	}
}

func TestReaddOfABlankDisk(t *testing.T) {
	r := newRig(t, raid5, 0, true, Options{})
	r.fillUp()
	r.rot(0, 1, 0)
	r.verify()
	old := r.member(1)
	must(t, r.Close())
	must(t, r.power.Disks()[1].Zero(ctx, 0, memberSize, 0))
	r.reopen()
	r.expect(Degraded)
	must(t, r.Readd(ctx, "d1"))
	r.awaitHealthy()
	if now := r.member(1); old.Counters.ParityErrors != 1 || now.ID == old.ID || now.Counters != (disk.Counters{}) {
		t.Errorf("%+v became %+v", old, now)
	}
	r.verifyWithoutEach()
}

// btrfs-progs 932: degraded, plus a bad sector.
func TestRebuildSurvivesAnUnrecoverableRow(t *testing.T) {
	r := newRig(t, raid5, 1, true, Options{manual: true})
	r.fillUp()
	s := r.space.Load()
	gone, _ := r.place(5, 0, 2)
	r.badSector(5, 1, 2)
	must(t, r.Fail(ctx, name(gone)))
	must(t, finish(r.Array))
	r.reopen()
	r.expect(Healthy)

	lost := []int64{5*s.stripeBytes + 2*block, 5*s.stripeBytes + s.Chunk + 2*block}
	p := make([]byte, block)
	for off := int64(0); off < 2<<20; off += block {
		err := r.Read(ctx, p, off)
		if slices.Contains(lost, off) != errors.Is(err, disk.ErrMedium) || err == nil && !slices.Equal(p, r.want[off:off+block]) {
			t.Fatalf("at %d: wrong bytes or %v", off, err)
		}
	}
	for _, off := range lost {
		r.write(off, block)
		r.reopen()
		must(t, r.Read(ctx, p, off))
	}
	r.verifyWithoutEach()
}

// OpenZFS 6613: a restart costs at most one checkpoint.
func TestRebuildResumes(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid5, 1, false, Options{RebuildRate: 1 << 20})
	r.write(0, r.Size())
	must(t, r.Fail(ctx, "d0"))
	var done int64
	testenv.Eventually(t, "a third is done", func() bool {
		if p := r.Status().Rebuild; p != nil {
			done = p.Done
		}
		return done > r.Size()/3
	})
	r.options.manual, r.options.RebuildRate = true, -1
	r.crash()
	if r.member(4).State == MemberStale {
		must(t, r.Readd(ctx, "d4"))
	}
	before := r.counts().BytesRead
	must(t, finish(r.Array))
	r.expect(Healthy)
	if n, most := r.counts().BytesRead-before, r.Size()-done+r.Size()/8; n > most {
		t.Errorf("read %d bytes after the restart, want at most %d", n, most)
	}
	r.verifyWithoutEach()
}

func TestReplace(t *testing.T) {
	eachKind(t, kinds, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{RebuildRate: 16 << 20})
		used := r.fillUp()
		old, _ := r.place(2, 0, 0)
		if k.tolerance() > 0 {
			r.badSector(2, 0, 0)
		}
		if err := r.Replace(ctx, name(old), nil); !errors.Is(err, ErrNoSpare) {
			t.Fatalf("with no spare: %v", err)
		}
		with := r.offer(r.addDrive())
		must(t, r.Replace(ctx, name(old), &with))
		for r.member(old).State != MemberRetired {
			r.write(r.rng.Int64N(used-9000), 9000)
			if st := r.Status(); st.State != Healthy || st.Redundancy != k.tolerance() {
				t.Fatalf("%+v", st)
			}
		}
		r.reopen()
		r.verify()
		retired, err := withChecksums(r.power.Disks()[old])
		must(t, err)
		if label, err := Inspect(ctx, retired); err != nil || label.Member != r.member(old).ID || r.member(old).State != MemberRetired {
			t.Errorf("the old member: %+v, %v", r.member(old), err)
		}
		r.reopen(old)
		r.expect(Healthy)
		if r.verify(); k.tolerance() > 0 {
			r.verifyWithoutEach()
		}
	})
}

func TestRealFailureTakesTheSpareFromAReplacement(t *testing.T) {
	r := newRig(t, raid6, 1, false, Options{manual: true})
	r.fillUp()
	must(t, r.Replace(ctx, "d0", nil))
	r.write(0, 100_000)
	must(t, r.Fail(ctx, "d3"))
	if m := r.member(6); m.Replaces != "d3" || !r.sawEvent("replace_cancelled") {
		t.Fatalf("%+v", m)
	}
	must(t, finish(r.Array))
	r.expect(Healthy)
	r.verifyWithoutEach()
}

func TestOldMemberDiesDuringItsReplacement(t *testing.T) {
	r := newRig(t, raid5, 1, false, Options{manual: true})
	r.fillUp()
	must(t, r.Replace(ctx, "d0", nil))
	r.write(0, 100_000)
	r.fault(0, stop)
	r.write(50_000, 100_000)
	must(t, finish(r.Array))
	r.expect(Healthy)
	r.verifyWithoutEach()
}

func TestGrow(t *testing.T) {
	eachKind(t, kinds, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{})
		r.fillUp()
		before := r.Size()
		if err := r.Grow(ctx, 2*before); !errors.Is(err, disk.ErrNoSpace) || r.Size() != before {
			t.Fatalf("before the members are larger: %v", err)
		}
		for _, d := range r.power.Disks() {
			must(t, errors.Join(d.Grow(ctx, 3*memberSize), d.Flush(ctx)))
		}
		must(t, r.Grow(ctx, before+1))
		must(t, r.Grow(ctx, 0))
		if r.Size() < 3*before {
			t.Fatalf("grew from %d only to %d", before, r.Size())
		}
		r.want = append(r.want, make([]byte, r.Size()-before)...)
		r.write(before-100_000, 2<<20)
		r.write(r.Size()-9000, 9000)
		r.reopen()
		r.verify()
		tail := make([]byte, 9000)
		if err := r.Read(ctx, tail, r.Size()-9000); err != nil || !slices.Equal(tail, r.want[r.Size()-9000:]) {
			t.Errorf("the new end: wrong bytes or %v", err)
		}
	})
}

// Longhorn 7425: the power is cut at every step, and the target is never trusted early.
func TestPowerCutsDuringMaintenance(t *testing.T) {
	type job struct {
		budget int // members that may be lost at the cut, on top of the job's own
		start  func(*testing.T, *crasher, *Array, state)
	}
	jobs := map[string]job{
		"rebuild": {1, func(t *testing.T, _ *crasher, a *Array, _ state) { must(t, a.Fail(ctx, "d0")) }},
		"replace": {2, func(t *testing.T, _ *crasher, a *Array, _ state) { must(t, a.Replace(ctx, "d0", nil)) }},
		"catch-up": {1, func(t *testing.T, c *crasher, a *Array, s state) {
			must(t, errors.Join(a.Fail(ctx, "d6"), a.Fail(ctx, "d0")))
			c.work(t, a, s.model, 5)
			must(t, a.Readd(ctx, "d0"))
		}},
		"grow": {2, func(t *testing.T, _ *crasher, a *Array, s state) {
			for _, d := range s.power.Disks() {
				must(t, errors.Join(d.Grow(ctx, 2*memberSize), d.Flush(ctx)))
			}
			must(t, a.Grow(ctx, 0))
		}},
	}
	for title, job := range maps.Clone(jobs) {
		jobs[title+" with moves"] = job
	}
	for title, job := range jobs {
		t.Run(title, func(t *testing.T) {
			t.Parallel()
			c := &crasher{kind: raid6, rng: newRand(t)}
			if strings.HasSuffix(title, "moves") {
				c.kind, c.options.tinySlabs = fineRAID6, true
			}
			c.checksums = c.rng.IntN(2) == 0
			// Whatever was interrupted can be finished, and is then right.
			c.after = func(a *Array, model *disktest.Model) error {
				for _, m := range a.Status().Members {
					if m.State == MemberStale {
						if err := a.Readd(ctx, m.Name); err != nil {
							return err
						}
					}
				}
				return errors.Join(finish(a), model.Verify(ctx, a), checkParity(a), checkSites(a))
			}
			a, s := c.create(t, 1)
			must(t, s.model.Write(ctx, a, random(c.rng, modelSize), 0))
			states := c.record(s, 1, func() {
				job.start(t, c, a, s)
				c.work(t, a, s.model, 8)
				must(t, finish(a))
				c.work(t, a, s.model, 3)
				must(t, a.Close())
			})
			for i, s := range states {
				if err := c.check(s, job.budget, 0); err != nil {
					t.Fatalf("cut %d of %d: %v", i, len(states), err)
				}
			}
			t.Logf("%d crash states", c.checked)
		})
	}
}

func TestRebuildWaitsOutAFullTarget(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid5, 1, false, Options{})
	r.fillUp()
	r.fault(4, func(s *fault.Settings) { s.NoSpace = true })
	must(t, r.Fail(ctx, "d0"))
	r.write(0, 3<<20)
	r.fault(4, mend)
	r.awaitHealthy()
	r.verifyWithoutEach()
}

func TestRebuiltArrayIsRedundantAtOnce(t *testing.T) {
	r := newRig(t, raid5, 1, false, Options{manual: true})
	r.fillUp()
	r.write(5000, 300_000)
	must(t, r.Flush(ctx))
	r.crash(0)
	r.assignSpares()
	must(t, r.rebuild(r.view.Load()))
	must(t, r.Fail(ctx, "d1"))
	r.verify()
}
