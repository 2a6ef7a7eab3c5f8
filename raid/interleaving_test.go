package raid

import (
	"context"
	"errors"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// hooked lets a test refuse chosen reads and writes.
type hooked struct {
	disk.Disk
	i    int
	hook *func(i int, write bool, off int64) error
}

func (h hooked) Write(c context.Context, p []byte, off int64) error {
	if err := (*h.hook)(h.i, true, off); err != nil {
		return err
	}
	return h.Disk.Write(c, p, off)
}

func (h hooked) Read(c context.Context, p []byte, off int64) error {
	if err := (*h.hook)(h.i, false, off); err != nil {
		return err
	}
	return h.Disk.Read(c, p, off)
}

func noHook(int, bool, int64) error { return nil }

func (r *rig) reopenHooked(hook *func(int, bool, int64) error) {
	_ = r.Close()
	offers := r.offers()
	for i := range offers {
		offers[i].Disk = hooked{offers[i].Disk, i, hook}
	}
	r.open(offers)
}

func TestFlushedFirstWriteSurvivesAPromotion(t *testing.T) {
	eachKind(t, []kind{kinds[1], raid1, raid5}, func(t *testing.T, k kind) {
		r := newRig(t, k, 1, true, Options{manual: true})
		must(t, r.Replace(ctx, "d0", nil))
		n := r.space.Load().stripeBytes
		r.write(0, n) // direct
		r.write(0, n) // logged
		must(t, r.Flush(ctx))
		_, err := r.maintain() // copies the newer contents over the target's home, and promotes
		must(t, err)
		r.expect(Healthy)
		if k.tolerance() == 0 {
			r.crash()
		} else {
			r.crash(1)
		}
		r.verify()
	})
}

func TestTrimOutlivesAFailedAppend(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{manual: true})
	hook := noHook
	r.reopenHooked(&hook)
	s := r.space.Load()
	hook = func(i int, write bool, off int64) error {
		if write && i == 1 && off >= format.LabelArea && off < s.dataStart {
			return disk.ErrNoSpace
		}
		return nil
	}
	if r.Write(ctx, random(r.rng, s.stripeBytes), 0) == nil {
		t.Fatal("the write should fail")
	}
	hook = noHook
	r.trim(0, s.stripeBytes)
	must(t, r.Flush(ctx))
	r.sealIfIdle()
	r.power = r.power.Kill()
	r.reopen()
	r.verify()
}

func TestDivergedSpareIsNotOverwritten(t *testing.T) {
	r := newRig(t, raid1, 1, true, Options{manual: true})
	r.fillUp()
	r.reopen(0)
	r.assignSpares()
	_, err := r.maintain()
	must(t, err)
	r.expect(Healthy) // d1 and d2
	r.write(0, block)
	_ = r.Close()
	offers := r.offers(1)
	offers[2].Disk = nil // it turns up a moment after d0 was opened alone
	r.open(offers)
	m, _ := r.named("d2")
	if err := r.probe(ctx, m, false, r.reserveProbe(m)); !errors.Is(err, ErrSplit) {
		r.assignSpares()
		t.Fatalf("got %v, want ErrSplit; d2 is %s", err, r.member(2).State)
	}
}

func TestBadSpareGivesWayToAGoodOne(t *testing.T) {
	r := newRig(t, raid5, 2, false, Options{manual: true})
	hook := noHook
	r.reopenHooked(&hook)
	hook = func(i int, write bool, off int64) error {
		if write && i == 4 && off == 0 {
			return &disk.Error{Class: disk.ErrMedium, Len: block}
		}
		return nil
	}
	must(t, r.Fail(ctx, "d0"))
	for range 50 {
		for _, m := range r.roll() {
			r.supervise(m, false, false)
		}
		r.assignSpares()
	}
	r.expect(Rebuilding)
}

func TestDirectoryIsLevelledAfterAStuckRecovery(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{manual: true})
	hook := noHook
	r.reopenHooked(&hook)
	s := r.space.Load()
	r.write(0, s.stripeBytes)
	r.write(0, block)
	// The process dies when only d0 has the new directory.
	hook = func(i int, write bool, off int64) error {
		if write && i != 0 && (off == s.pageOffset(i, format.DirectoryPage, 0) || off == s.pageOffset(i, format.DirectoryPage, 1)) {
			return disk.ErrNoSpace
		}
		return nil
	}
	if r.drain() == nil {
		t.Fatal("the checkpoint should stop")
	}
	r.power = r.power.Kill()
	r.reopenHooked(&hook) // still full during recovery
	hook = noHook
	must(t, r.drain())
	r.expect(Healthy)
	r.verify()
	r.reopen(0)
	r.verify()
}

func TestTrimWorksOnAFullDiskAfterARestart(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{manual: true})
	hook := noHook
	r.reopenHooked(&hook)
	s := r.space.Load()
	r.fillUp()
	r.trim(0, s.stripeBytes)
	r.write(0, s.stripeBytes) // through the log
	_, home := s.home(0, 0, 0)
	hook = func(_ int, write bool, off int64) error {
		if write && off == home {
			return disk.ErrNoSpace
		}
		return nil
	}
	if r.drain() == nil {
		t.Fatal("the checkpoint should stop")
	}
	r.trim(10*s.stripeBytes, s.stripeBytes) // let in
	r.reopenHooked(&hook)
	r.trim(11*s.stripeBytes, s.stripeBytes)
	must(t, r.Flush(ctx))
	r.power = r.power.Restart(r.rng.Uint64())
	r.reopenHooked(&hook)
	r.verify()
	r.trim(0, s.stripeBytes) // the cure
	r.write(1<<20, block)
	r.verifyWithoutEach()
}

func TestMemberDiesDuringRecovery(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{manual: true})
	hook := noHook
	r.reopenHooked(&hook)
	s := r.space.Load()
	r.fillUp()
	hook = func(i int, write bool, _ int64) error {
		if write && i == 0 {
			return disk.ErrNoSpace // stands for a kill before d0 has its record
		}
		return nil
	}
	_ = r.Write(ctx, r.want[:block], 0)
	r.power = r.power.Kill()
	_ = r.Close()
	_, home := s.home(0, 1, 0)
	dead := false
	hook = func(i int, _ bool, off int64) error {
		if i == 1 {
			if dead = dead || off == home; dead {
				return disk.ErrLink
			}
		}
		return nil
	}
	r.reopenHooked(&hook)
	r.expect(Degraded)
	r.verify()
}

func TestSplitIsSeenThroughANewMember(t *testing.T) {
	r := newRig(t, raid1, 0, true, Options{manual: true})
	r.fillUp()
	r.reopen(1) // d0 alone, then copied onto a new disk
	with := r.offer(r.addDrive())
	must(t, r.Replace(ctx, "d0", &with))
	_, err := r.maintain()
	must(t, err)
	r.write(0, block)
	for range 10 {
		r.reopen(0, 2) // d1 alone, for more generations
	}
	_ = r.Close()
	a, err := Open(ctx, r.offers(0), r.options)
	if err == nil {
		_ = a.Close()
	}
	if !errors.Is(err, ErrSplit) {
		t.Fatalf("got %v, want ErrSplit", err)
	}
}

func TestCatchUpKeepsItsOwnGoodBlock(t *testing.T) {
	r := newRig(t, raid1, 0, true, Options{manual: true})
	r.fillUp()
	r.rot(2, 1, 0) // latent, on d1; d0's copy is good
	must(t, r.Fail(ctx, "d0"))
	r.write(0, block) // another stripe under the same stamp
	must(t, r.Readd(ctx, "d0"))
	_, err := r.maintain()
	must(t, err)
	r.expect(Healthy)
	r.verify()
}
