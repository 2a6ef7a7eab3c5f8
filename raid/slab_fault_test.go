package raid

import (
	"errors"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// unmoved returns a rig with 16 slabs where they were first written, and a hook on its drives.
func unmoved(t *testing.T, k kind, checksums bool) (r *rig, size int64, hook *func(int, bool, int64) error) {
	t.Helper()
	r, hook = newRig(t, k, 0, checksums, Options{manual: true, tinySlabs: true}), new(noHook)
	size = slabSize(r.Array)
	r.write(0, 16*size)
	r.reopenHooked(hook)
	return r, size, hook
}

func TestOverwriteNeedsNoNewSpace(t *testing.T) {
	r := newRig(t, fineRAID6, 0, false, Options{manual: true, tinySlabs: true})
	r.fillUp()
	r.fault(2, func(s *fault.Settings) { s.NoSpace = true })
	r.write(0, 8*slabSize(r.Array))
	must(t, errors.Join(r.drain(), checkSites(r.Array)))
	r.expect(Healthy)
	r.verifyWithoutEach()
}

func TestSiteOfAFailedBatchIsNotReused(t *testing.T) {
	r, size, hook := unmoved(t, fineRAID6, false)
	*hook = func(i int, write bool, off int64) error {
		if write && i == 1 && off >= format.LabelArea && off < r.space.Load().dataStart {
			return disk.ErrNoSpace
		}
		return nil
	}
	free := len(r.vacancies.free)
	failed := r.space.Load().span(r.want[:size], 0)
	if r.writeSpan(failed, true) == nil || len(r.vacancies.free) != free-1 {
		t.Fatalf("the write should fail and keep its site; %d of %d are free", len(r.vacancies.free), free)
	}
	*hook = noHook
	must(t, r.drain())
	if len(r.vacancies.free) != free {
		t.Errorf("after the log restarted, %d of %d sites are free", len(r.vacancies.free), free)
	}
	r.verifyWithoutEach()
}

func TestRepairOfAnEdgeKeepsItsSlabInPlace(t *testing.T) {
	eachKind(t, movable[1:], func(t *testing.T, k kind) {
		r, size, _ := unmoved(t, k, true)
		r.rot(0, 0, 0)
		r.write(512, size-512)
		r.verifyWithoutEach()
	})
}

func TestBadVacantSiteFailsNoWrite(t *testing.T) {
	r, size, hook := unmoved(t, movable[2], false)
	must(t, r.Fail(ctx, "d3"))
	refused := 0
	*hook = func(i int, write bool, off int64) error {
		if write && i == 0 && off == r.space.Load().dataStart {
			refused++
			return disk.ErrMedium
		}
		return nil
	}
	for slab := range int64(16) {
		r.write(slab*size, size)
	}
	if r.verify(); refused != 1 {
		t.Errorf("the bad site was tried %d times", refused)
	}
}

func TestTrimIsLetInWhenAnEpochHasHadItsMoves(t *testing.T) {
	r, size, _ := unmoved(t, movable[2], false)
	seal := func() {
		r.logMu.Lock()
		defer r.logMu.Unlock()
		must(t, r.seal())
	}
	// As on a copy-on-write file system, a logged block's home needs space.
	s := r.space.Load()
	r.write(size, s.stripeBytes)
	for cell := range s.Cells {
		slot, home := s.home(s.Slab, cell, 0)
		must(t, r.view.Load().readers[slot].disk.Zero(ctx, home, s.Chunk, 0))
	}
	seal()
	r.write(4*size, 2*size)
	r.fault(0, fill)
	if r.checkpointSealed(); !r.stuck.Load() {
		t.Fatal("the checkpoint should stop")
	}
	r.trim(8*size, size)
	r.reopen()
	r.trim(9*size, size)
	r.verify()
}

// killAtLabel runs f, and carries on from the moment of the first label write that when accepts.
func (r *rig) killAtLabel(hook *func(int, bool, int64) error, when func() bool, f func()) {
	var mu sync.Mutex
	var killed *disktest.Power
	inner := *hook
	*hook = func(i int, write bool, off int64) error {
		mu.Lock()
		defer mu.Unlock()
		if write && killed == nil && off%r.space.Load().SecondLabel == 0 && when() {
			killed = r.power.Kill()
		}
		return inner(i, write, off)
	}
	f()
	r.power, *hook = killed, inner
}

// loseMove moves slab 0, and leaves drives whose map has that move while their log and labels do not.
func (r *rig) loseMove(hook *func(int, bool, int64) error) {
	epoch, position := r.log.active.number, r.log.active.filled[0]
	r.write(0, slabSize(r.Array))
	r.killAtLabel(hook, func() bool { return r.label.Log.Epoch != epoch }, func() { _ = r.drain() })
	for _, d := range r.power.Disks() {
		must(r.t, d.Write(ctx, random(r.rng, block), r.space.Load().logOffset(epoch, position)))
	}
	r.options.Force = true
}

func TestForcedRecoveryOffersNoSiteThatIsInUse(t *testing.T) {
	r, size, hook := unmoved(t, fineRAID6, false)
	r.loseMove(hook)
	r.reopen()
	r.write(size, 8*size)
	r.verify()
}

func TestForcedRecoveryLevelsTheMaps(t *testing.T) {
	r, size, hook := unmoved(t, fineRAID6, false)
	s := r.space.Load()
	old := make([]byte, s.mapBytes())
	must(t, r.power.Disks()[0].Read(ctx, old, s.MapOffsets[0]))
	r.loseMove(hook)
	for i, d := range r.power.Disks()[1:] { // as if only d0 had got the page
		must(t, d.Write(ctx, old, s.MapOffsets[i+1]))
	}
	r.reopen()
	r.options.Force = false
	r.write(0, size)
	r.verifyWithoutEach()
}

func TestForcedRecoveryOnAFullDiskGivesUpItsVacancies(t *testing.T) {
	r, size, hook := unmoved(t, fineRAID6, false)
	s := r.space.Load()
	r.write(10*size, s.stripeBytes)
	r.loseMove(hook)
	_, home := s.home(10*s.Slab, 0, 0)
	*hook = func(_ int, write bool, off int64) error {
		if write && off == home {
			return disk.ErrNoSpace
		}
		return nil
	}
	r.reopenHooked(hook)
	// The trim's number is past the lost batch, so the next open sees no loss.
	r.killAtLabel(hook, func() bool { return true }, func() { r.trim(12*size, size) })
	r.options.Force = false
	r.reopen()
	r.write(8*size, size)
	r.verify()
}

func TestRecoveryCopiesNoNoiseOverAMovedSlab(t *testing.T) {
	r, size, _ := unmoved(t, movable[4], false)
	r.write(0, size)
	s := r.space.Load()
	for _, i := range []int{0, 2} { // only d1 got the new blocks before the power went
		for stripe := range s.Slab {
			must(t, r.power.Disks()[i].Write(ctx, zeros[:s.Chunk], s.at(r.site(0), stripe, 0)))
		}
	}
	r.power = r.power.Kill()
	r.fault(1, func(s *fault.Settings) { s.BER = 1e-4 })
	r.reopen()
	r.fault(1, mend)
	r.verify()
}

func TestNoisyReadsUndoNoFlushedWrite(t *testing.T) {
	r, _, _ := unmoved(t, movable[4], false)
	r.write(0, block)
	must(t, r.Flush(ctx))
	logged := int64(r.slots[0].moves(nil, true)[0].at) * block
	r.power = r.power.Kill()
	must(t, r.power.Disks()[0].Write(ctx, zeros[:block], logged))
	for i := range r.faults {
		r.fault(i, func(s *fault.Settings) { s.BER = 1e-4 })
	}
	r.reopen()
	for i := range r.faults {
		r.fault(i, mend)
	}
	r.verify()
}

func TestStoredNoiseUndoesNoFlushedWrite(t *testing.T) {
	r := newRig(t, movable[4], 0, false, Options{manual: true, ByBit: true})
	r.fillUp()
	r.write(0, block)
	must(t, r.Flush(ctx))
	r.power = r.power.Kill()
	for i, d := range r.power.Disks() { // each copy has another wrong bit
		logged := int64(r.slots[i].moves(nil, true)[0].at) * block
		must(t, d.Write(ctx, []byte{r.want[i] ^ 1}, logged+int64(i)))
	}
	r.reopen()
	r.verify()
}
