package raid

import (
	"errors"
	"slices"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func newDRNet(t *testing.T, p Placement, o Options) *rig {
	t.Helper()
	o.manual = true
	r := newRig(t, kind{Geometry{DRNet, block, p}, 25}, 0, false, o)
	r.want = r.want[:5*r.space.Load().stripeBytes]
	r.write(0, int64(len(r.want)))
	must(t, r.Close())
	return r
}

func TestDRNetRecoversRealData(t *testing.T) {
	for _, p := range []Placement{Fixed, MPG, MPN} {
		t.Run(string(p), func(t *testing.T) {
			t.Parallel()
			r := newDRNet(t, p, Options{})
			var losses [][]int
			for i := range 25 {
				for j := range i {
					losses = append(losses, []int{i, j})
				}
			}
			if p == Fixed {
				nine := r.rng.Perm(25)[:9]
				for !r.kind.Survives(25, nine) {
					nine = r.rng.Perm(25)[:9]
				}
				losses = append(losses, nine, []int{5*3 + 1, 5*2 + 2, 5*3 + 3, 5*1 + 3})
			}
			whole, want := r.power, r.want
			for i, lost := range losses {
				r.power, r.want, r.options.Eager = whole.Kill(), slices.Clone(want), i%2 == 0
				r.reopen(lost...)
				r.expect(Degraded)
				r.verify()
				r.write(r.rng.Int64N(300_000), 50_000)
				r.verify()
			}
			if p != Fixed {
				return
			}
			if st := r.Status(); !slices.Contains(st.Critical, "d2") || !errors.Is(r.Fail(ctx, "d2"), ErrLastCopy) {
				t.Errorf("after the paper's four losses, 02 should be critical: %v", st.Critical)
			}
			r.reopen(2, 16, 12, 18, 8)
			if err := r.Read(ctx, r.want, 0); r.Status().State != Failed || !errors.Is(err, disk.ErrLink) {
				t.Errorf("with 02 lost too: %v", err)
			}
		})
	}
}

func TestDRNetAccessesOfSmallWrites(t *testing.T) {
	busiest := map[Placement]int64{}
	for _, p := range []Placement{Fixed, MPG, MPN} {
		r := newDRNet(t, p, Options{})
		r.reopen()
		r.verify()
		var before []int64
		for _, d := range r.power.Disks() {
			before = append(before, d.Counts().Reads+d.Counts().Writes)
		}
		total := r.counts()
		for off := int64(0); off < int64(len(r.want)); off += block {
			r.write(off, block)
		}
		if now := r.counts(); now.Reads-total.Reads != 300 || now.Writes-total.Writes != 300 {
			t.Errorf("%s: 100 writes took %d reads and %d writes, want 300 of each", p, now.Reads-total.Reads, now.Writes-total.Writes)
		}
		for i, d := range r.power.Disks() {
			busiest[p] = max(busiest[p], d.Counts().Reads+d.Counts().Writes-before[i])
		}
	}
	// Rotation gains 10/3 where the busiest member is the limit.
	if busiest[Fixed] != 80 || busiest[MPG] != 24 || busiest[MPN] != 24 {
		t.Errorf("accesses of the busiest member: %v", busiest)
	}
}

func TestDRNetAccessesOfReconstruction(t *testing.T) {
	for eager, want := range map[bool]int64{false: 4, true: 8} {
		r := newDRNet(t, Fixed, Options{Eager: eager})
		r.reopen(r.space.Load().Place(0, 0).Slot)
		must(t, r.Read(ctx, make([]byte, block), block))
		before := r.counts().Reads
		must(t, r.Read(ctx, make([]byte, block), 0))
		testenv.Eventually(t, "the race has ended", func() bool { return r.counts().Reads-before >= want })
		if got := r.counts().Reads - before; got != want {
			t.Errorf("eager %v: %d reads, want %d", eager, got, want)
		}
	}
}
