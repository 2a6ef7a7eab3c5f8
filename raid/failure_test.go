package raid

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/retry"
)

func stop(s *fault.Settings)  { s.Stop = true }
func hang(s *fault.Settings)  { s.Hang = true }
func mend(s *fault.Settings)  { *s = fault.Settings{Seed: s.Seed} }
func fill(s *fault.Settings)  { s.NoSpace = true }
func crawl(s *fault.Settings) { s.Latency = fault.Duration(100 * time.Millisecond) }

func TestDamageIsRepairedAndCountedOnce(t *testing.T) {
	eachKind(t, redundant, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{})
		r.fillUp()
		rotten, unreadable := r.rot(3, 0, 0), r.badSector(7, 0, 0)
		for range 3 {
			r.verify()
		}
		r.reopen()
		r.expect(Healthy)
		if a, b := r.member(rotten).Counters, r.member(unreadable).Counters; a.ParityErrors != 1 || b.MediumErrors != 1 {
			t.Errorf("counters: %+v and %+v", a, b)
		}
		if len(r.faults[unreadable].Settings().Bad) != 0 || !r.sawEvent("block_repaired") {
			t.Error("the bad sector was not rewritten")
		}
		r.verifyWithoutEach()
	})
}

func TestMaskedErrorsCount(t *testing.T) {
	r := newRig(t, raid5, 0, true, Options{})
	r.fillUp()
	must(t, r.Close())
	offers := r.offers()
	offers[1].Disk = retry.New(offers[1].Disk, retry.Options{Retries: 50, Backoff: -1})
	r.open(offers)
	r.fault(1, func(s *fault.Settings) { s.BER = 3e-6 })
	r.verify()
	if r.member(1).Counters.ParityErrors == 0 || r.sawEvent("block_repaired") {
		t.Errorf("%+v", r.member(1))
	}
}

func TestRottenLogRecordIsAnErasure(t *testing.T) {
	for _, checksums := range []bool{false, true} {
		r := newRig(t, raid6, 0, checksums, Options{manual: true})
		r.fillUp()
		for range 20 {
			r.write(r.rng.Int64N(1<<20), 6000)
			must(t, r.Flush(ctx))
		}
		r.power = r.power.Restart(1)
		s := r.space.Load()
		must(t, r.power.Disks()[2].Write(ctx, random(r.rng, 2*s.LogHalf-(64<<10)), s.logOffset(0, 0)+(32<<10)))
		r.options.manual = false
		r.reopen(4)
		r.verify()
		r.scrubbed()
		r.reopen()
		r.awaitHealthy()
		r.verifyWithoutEach()
	}
}

func TestMembersDropOutUnderWrites(t *testing.T) {
	eachKind(t, redundant, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{})
		r.fillUp()
		for _, i := range r.rng.Perm(k.members)[:k.tolerance()] {
			r.fault(i, stop)
			r.write(1000, 1<<20)
			r.awaitMember(i, MemberFailed)
		}
		r.expect(Degraded)
		r.verify()
		must(t, r.Flush(ctx))
		r.crash()
		r.verify()
	})
}

func TestIdleArrayNoticesAPulledDisk(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid5, 0, false, Options{})
	r.fault(1, stop)
	r.awaitMember(1, MemberFailed)
}

func TestLastCopyIsNeverEjected(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{})
	r.fillUp()
	must(t, r.Fail(ctx, "d0"))
	if err := r.Fail(ctx, "d1"); !errors.Is(err, ErrLastCopy) {
		t.Fatalf("failing the last copy: %v", err)
	}
	if st := r.Status(); st.Redundancy != 0 || len(st.Critical) != 3 {
		t.Errorf("%+v", st)
	}
	r.write(0, 9000)
	r.fault(1, stop)
	if err := r.Write(ctx, r.want[:1<<20], 0); !errors.Is(err, disk.ErrLink) {
		t.Fatalf("a write without it: %v", err)
	}
	r.expect(Failed)
	if r.Flush(ctx) == nil || !r.Status().Unflushed || r.member(1).State != MemberActive {
		t.Errorf("%+v", r.Status())
	}
	r.fault(1, mend)
	r.reopen()
	r.expect(Degraded)
	r.verify()
}

// OpenZFS 17065: a flush fails and drops its data, and the next would succeed.
func TestFailedFlushMakesAMemberStale(t *testing.T) {
	eachKind(t, []kind{raid1, raid6}, func(t *testing.T, k kind) {
		for _, duringCheckpoint := range []bool{false, true} {
			r := newRig(t, k, 0, false, Options{manual: true})
			r.write(0, 1<<20)
			must(t, r.drain())
			r.write(5000, 100_000)
			r.write(1<<20, 200_000)
			if duringCheckpoint {
				must(t, r.Flush(ctx))
				must(t, r.update(1, func() { r.label.Log.Committed = r.appended.Load() }))
			}
			r.power.Disks()[1].FailFlush()
			must(t, r.drain())
			r.crash()
			if m := r.member(1); m.State != MemberStale || m.Counters.HardwareErrors != 1 {
				t.Fatalf("%+v", m)
			}
			r.verify()
			r.options.manual = false
			r.reopen()
			r.awaitHealthy()
			r.verifyWithoutEach()
		}
	})
}

func TestFailedFlushOfTheLastCopyIsNeverRetriedIntoSuccess(t *testing.T) {
	r := newRig(t, kinds[1], 0, false, Options{manual: true})
	r.write(0, 100_000)
	r.power.Disks()[0].FailFlush()
	for range 3 {
		if r.Flush(ctx) == nil {
			t.Fatal("a flush succeeded")
		}
	}
	if r.Read(ctx, make([]byte, block), 0) == nil || r.Close() == nil {
		t.Error("a read of the dropped data, or Close, succeeded")
	}
}

func TestWitnessRefusalStopsTheWrite(t *testing.T) {
	r := newRig(t, raid1, 0, false, Options{manual: true})
	r.fillUp()
	r.Array.options.Witness = func(context.Context, []string) error { return errors.New("no quorum") }
	r.fault(0, stop)
	if err := r.Write(ctx, r.want[:block], 0); err == nil {
		t.Fatal("a write was acknowledged without a member that is still recorded as fresh")
	}
	r.fault(0, mend)
	r.reopen()
	r.expect(Healthy)
}

// Longhorn 10718: the backing store fills up.
func TestFullMembers(t *testing.T) {
	eachKind(t, []kind{raid1, raid6}, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, true, Options{})
		r.write(0, 1<<20)
		for i := range r.faults {
			r.fault(i, fill)
		}
		if err := r.Write(ctx, r.want[:block], 2<<20); !errors.Is(err, disk.ErrNoSpace) {
			t.Fatalf("a write to new space: %v", err)
		}
		r.write(100, 700_000)
		r.trim(128<<10, 256<<10)
		must(t, r.Flush(ctx))
		r.verify()
		r.crash()
		r.expect(Healthy)
		r.trim(512<<10, 128<<10)
		for i := range r.faults {
			r.fault(i, mend)
		}
		r.write(2<<20, block)
		r.verifyWithoutEach()
	})
}

// On a copy-on-write file system even an overwrite needs space, so the log cannot empty.
func TestFullMembersBlockTheCheckpoint(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{manual: true})
	r.fillUp()
	s := r.space.Load()
	r.write(0, 4*s.stripeBytes)
	must(t, r.view.Load().readers[0].disk.Zero(ctx, s.dataStart, 4*s.Chunk, 0))
	r.fault(0, fill)
	if err := r.drain(); !errors.Is(err, disk.ErrNoSpace) {
		t.Fatalf("checkpoint: %v", err)
	}
	if err := r.Write(ctx, r.want[:block], 0); !errors.Is(err, disk.ErrNoSpace) {
		t.Fatalf("write: %v", err)
	}
	r.trim(0, 96<<10)
	must(t, r.Flush(ctx))
	r.crash()
	r.expect(Healthy)
	r.verify()
	r.fault(0, mend)
	r.write(0, 9000)
	r.verifyWithoutEach()
}

// OpenZFS 6885 and 1857: a member hangs, and its write lands long after.
func TestHungMember(t *testing.T) {
	eachKind(t, []kind{raid6, voted}, func(t *testing.T, k kind) {
		for _, firstCall := range []func(*rig){(*rig).verify, func(r *rig) { r.write(0, 2<<20) }} {
			r := newRig(t, k, 0, true, Options{Timeout: 2 * time.Second})
			r.write(0, 1<<20)
			r.fault(1, hang)
			firstCall(r)
			r.awaitMember(1, MemberFailed)
			if r.member(1).Counters.AbortedCommands == 0 {
				t.Errorf("%+v", r.member(1))
			}
			r.write(0, 2<<20)
			r.fault(1, mend)
			r.awaitHealthy()
			r.verifyWithoutEach()
		}
	})
}

func TestReadMeetsItsDeadline(t *testing.T) {
	r := newRig(t, kinds[1], 0, false, Options{})
	r.fillUp()
	r.fault(0, hang)
	defer r.fault(0, mend)
	soon, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
	defer cancel()
	if err := r.Read(soon, make([]byte, block), 0); !errors.Is(err, disk.ErrAborted) || r.member(0).Counters != (disk.Counters{}) {
		t.Errorf("%v, %+v", err, r.member(0))
	}
}

func TestSlowMemberIsReadAround(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid6, 0, false, Options{})
	r.fillUp()
	r.fault(0, crawl)
	testenv.Eventually(t, "it is seen to be slow", func() bool {
		must(t, r.Read(ctx, make([]byte, block), 0))
		return r.member(0).Slow
	})
	before := r.power.Disks()[0].Counts().BytesRead
	r.verify()
	if n := r.power.Disks()[0].Counts().BytesRead - before; n > 128<<10 {
		t.Errorf("%d bytes were read from it", n)
	}
	r.expect(Healthy)
	r.fault(0, mend)
	testenv.Eventually(t, "it is read again", func() bool { return !r.member(0).Slow })
}

func TestErrorRate(t *testing.T) {
	for k, want := range map[kind]MemberState{raid6: MemberFailed, raid5: MemberRetired} {
		r := newRig(t, k, 1, false, Options{})
		r.fillUp()
		tally := r.view.Load().readers[0].tally.Load()
		for b := range int64(errorRateLimit + 1) {
			if r.member(0).State != MemberActive {
				t.Fatalf("it was failed after %d errors", b)
			}
			tally.add(&disk.Error{Class: disk.ErrMedium, Off: b * block, Len: block})
		}
		r.awaitMember(0, want)
		r.verify()
	}
}

func TestVote(t *testing.T) {
	flip := func(r *rig, cell int, bit byte) int {
		slot, off := r.space.Load().home(0, cell, 1)
		must(t, r.power.Disks()[slot].Write(ctx, []byte{r.want[block] ^ bit}, off))
		return slot
	}
	for _, byBit := range []bool{false, true} {
		r := newRig(t, voted, 0, false, Options{ByBit: byBit, manual: true})
		r.fillUp()
		for cell := range 3 {
			loser := flip(r, cell, 1)
			r.verify()
			must(t, r.drain())
			if got := r.member(loser).Counters.ParityErrors; got != 1 {
				t.Errorf("the loser has %d errors", got)
			}
		}

		flip(r, 0, 1)
		flip(r, 1, 2)
		p := make([]byte, 3*block)
		err := r.Read(ctx, p, 0)
		if e, _ := errors.AsType[*disk.Error](err); byBit {
			r.verify()
			must(t, errors.Join(err, r.drain()))
		} else if !errors.Is(err, disk.ErrCorrupt) || e.Off != block || e.Len != block || !slices.Equal(p[2*block:], r.want[2*block:3*block]) {
			t.Fatalf("with no majority: %v", err)
		}

		r.write(block, block)
		r.reopen(2)
		r.verify()
		flip(r, 0, 1)
		if err := r.Read(ctx, p, 0); !errors.Is(err, disk.ErrCorrupt) {
			t.Errorf("when the last two disagree: %v", err)
		}
	}
}

func TestUnreadableLogIsNotTakenForItsEnd(t *testing.T) {
	eachKind(t, []kind{kinds[0], kinds[1], raid1}, func(t *testing.T, k kind) {
		for position := range 2 { // the header, then the payload
			r := newRig(t, k, 0, false, Options{manual: true})
			r.fillUp()
			r.write(0, block)
			must(t, r.Flush(ctx))
			off := r.space.Load().logOffset(r.log.active.number, position)
			for i := range k.tolerance() + 1 {
				r.fault(i, func(s *fault.Settings) { s.Bad = []fault.Range{{Offset: off, Length: block}} })
			}
			r.crash()
			if err := r.Read(ctx, make([]byte, block), 0); err == nil {
				t.Errorf("block %d of the log is unreadable, yet a read succeeded", position)
			}
			r.fault(0, mend)
			r.reopen()
			r.verify()
		}
	})
}
