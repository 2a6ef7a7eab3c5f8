package raid

import (
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// btrfs RAID5/6, 2016: corrupt, scrub, remove each member in turn, compare.
func TestScrubMendsDataAndParity(t *testing.T) {
	eachKind(t, redundant, func(t *testing.T, k kind) {
		for _, checksums := range []bool{true, false} {
			if !checksums && k.tolerance() < 2 && k.Level != Vote {
				continue
			}
			r := newRig(t, k, 0, checksums, Options{})
			used := r.fillUp()
			last := r.space.Load().Cells - 1
			culprit := r.rot(1, 0, 0)
			r.rot(2, last, 0)
			r.badSector(3, last, 0)
			if got := r.scrubbed(); got.Found != 3 || got.Mended != 3 || got.Lost+got.Guessed != 0 || got.Checked < used {
				t.Errorf("with checksums %v: %+v", checksums, got)
			}
			if r.member(culprit).Counters.ParityErrors == 0 {
				t.Errorf("with checksums %v the culprit was not counted", checksums)
			}
			if got := r.scrubbed(); got.Found != 0 {
				t.Errorf("the second scrub: %+v", got)
			}
			r.verifyWithoutEach()
		}
	})
}

func TestScrubSaysWhatItCannotKnow(t *testing.T) {
	r := newRig(t, raid5, 0, false, Options{})
	r.fillUp()
	r.rot(1, 3, 0)
	if got := r.scrubbed(); got.Found != 1 || got.Guessed != 1 || got.Mended != 0 {
		t.Errorf("single parity, no checksums: %+v", got)
	}
	r.verifyWithoutEach()

	r = newRig(t, raid5, 0, true, Options{})
	r.fillUp()
	r.rot(1, 0, 0)
	r.rot(1, 1, 0)
	r.rot(9, 1, 0)
	if got := r.scrubbed(); got.Found != 3 || got.Lost != 2 || got.Mended != 1 || !r.sawEvent("data_lost") {
		t.Errorf("two bad blocks in a row: %+v", got)
	}
}

// DRBD 68: writes in flight are no mismatch.
func TestScrubUnderWritesFindsNothing(t *testing.T) {
	eachKind(t, []kind{raid6, voted}, func(t *testing.T, k kind) {
		r := newRig(t, k, 0, false, Options{RebuildRate: 8 << 20})
		used := r.fillUp()
		must(t, r.Scrub(ctx))
		for r.Status().Scrub != nil {
			r.write(r.rng.Int64N(used-90_000), 1+r.rng.Int64N(90_000))
			r.trim(r.rng.Int64N(used-90_000), r.rng.Int64N(90_000))
		}
		if got := r.Status().LastScrub; got.Found != 0 || got.Checked == 0 {
			t.Errorf("%+v", got)
		}
	})
}

func TestScrubResumes(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid5, 0, true, Options{RebuildRate: 1 << 20})
	r.write(0, r.Size())
	must(t, r.drain())
	r.rot(0, 0, 0)
	must(t, r.Scrub(ctx))
	testenv.Eventually(t, "a third is done", func() bool {
		p := r.Status().Scrub
		return p == nil || p.Done > r.Size()/3
	})
	r.options.manual, r.options.RebuildRate = true, -1
	r.reopen()
	before := r.counts().BytesRead
	must(t, finish(r.Array))
	if got := r.Status().LastScrub; got.Checked != r.Size() || got.Mended != 1 || r.counts().BytesRead-before > r.Size() {
		t.Errorf("%+v after reading %d bytes of %d", got, r.counts().BytesRead-before, r.Size())
	}
}

func TestScrubOnASchedule(t *testing.T) {
	t.Parallel()
	r := newRig(t, raid5, 0, true, Options{ScrubEvery: time.Second})
	r.fillUp()
	drive := r.rot(1, 3, 0)
	testenv.Eventually(t, "a scrub finds the rot", func() bool { return r.member(drive).Counters.ParityErrors == 1 })
}
