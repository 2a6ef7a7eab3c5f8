package raid

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

var (
	fineRAID6 = kind{Geometry{Level: RAID6, Chunk: block}, 6}
	// movable have chunks so small that a crash test's model holds several slabs.
	movable = []kind{
		{Geometry{Level: RAID0, Chunk: block}, 3}, {Geometry{Level: RAID1, Chunk: 8 << 10}, 2},
		{Geometry{Level: RAID5, Chunk: block}, 4}, fineRAID6, {Geometry{Level: Vote, Chunk: 8 << 10}, 3},
	}
)

func slabSize(a *Array) int64 { return a.space.Load().Slab * a.space.Load().stripeBytes }

func (r *rig) site(slab int64) int64 {
	r.t.Helper()
	s := r.space.Load()
	site, err := r.siteOf(s, slab*s.Slab)
	must(r.t, err)
	return site
}

// checkSites makes sure that each site is vacant or holds one slab. No write may be under way.
func checkSites(a *Array) error {
	s := a.space.Load()
	if s.Slab == 0 {
		return nil
	}
	sites := slices.Concat(a.vacancies.free, a.vacancies.limbo)
	for _, c := range a.allocs.changes(true) {
		for _, r := range c.relocations {
			sites = append(sites, r.from)
		}
	}
	for stripe := int64(0); stripe < s.Stripes; stripe += s.Slab {
		site, err := a.siteOf(s, stripe)
		if err != nil {
			return err
		}
		sites = append(sites, site)
	}
	n := len(sites)
	if slices.Sort(sites); n != int(s.sites()) || len(slices.Compact(sites)) != n {
		return fmt.Errorf("%w: %d sites are vacant or in use, not each of the %d once", disktest.ErrViolation, n, s.sites())
	}
	return nil
}

// moveSlabs overwrites a slab or two, and sometimes a little on either side.
func (c *crasher) moveSlabs(t *testing.T, a *Array, model *disktest.Model) {
	t.Helper()
	size := slabSize(a)
	off, n := c.rng.Int64N(modelSize/size)*size, (1+c.rng.Int64N(2))*size
	if c.rng.IntN(4) == 0 {
		off, n = max(off-700, 0), n+5000
	}
	before := a.log.active.moves
	must(t, model.Write(ctx, a, random(c.rng, min(n, modelSize-off)), off))
	if a.log.active.moves > before {
		c.moved++
	}
}

func TestPowerCutsWhileSlabsMove(t *testing.T) {
	eachKind(t, movable, func(t *testing.T, k kind) {
		quota := int64(700)
		if testenv.IsLong() {
			quota *= 20
		}
		c := &crasher{kind: k, rng: newRand(t), options: Options{tinySlabs: true}}
		for run := 0; c.checked < quota || c.moved < 30; run++ {
			c.checksums = run%2 == 0
			must(t, c.run(t, 24, 2*k.members))
		}
		t.Logf("%d crash states, %d moving writes", c.checked, c.moved)
	})
}

func TestOverwriteOfSlabsIsWrittenOnce(t *testing.T) {
	for _, k := range []kind{raid1, voted, raid6} {
		r := &rig{t: t, rng: newRand(t), power: disktest.NewPower()}
		for range k.members {
			r.power.NewDisk(128 << 20)
		}
		var err error
		r.Array, err = Create(ctx, Geometry{Level: k.Level}, plainOffers(r.power.Disks()), Options{manual: true})
		must(t, err)
		const slabs = 16 // raid6 has a vacancy for each, and the mirrors must reuse theirs
		r.want = make([]byte, slabs*slabBytes)
		var written [2]int64
		for pass := range written {
			before := r.counts().BytesWritten
			for slab := range int64(slabs) {
				r.write(slab*slabBytes, slabBytes)
			}
			must(t, r.drain())
			written[pass] = r.counts().BytesWritten - before
		}
		if written[1] > written[0]*21/20 {
			t.Errorf("%s: the overwrite took %d bytes, and the first write %d", k.Level, written[1], written[0])
		}
		for slab := range int64(slabs) {
			if got := r.site(slab); got != slab {
				t.Errorf("%s: slab %d went to site %d, out of sequence", k.Level, slab, got)
			}
		}
		r.verify()
		must(t, r.Close())
	}
}

// shuffled returns a rig whose first slabs have all moved.
func shuffled(t *testing.T, k kind, spares int, o Options) (r *rig, size int64) {
	t.Helper()
	o.tinySlabs = true
	r = newRig(t, k, spares, true, o)
	r.fillUp()
	size = slabSize(r.Array)
	for _, slab := range r.rng.Perm(12) {
		r.write(int64(slab)*size, size)
	}
	must(t, r.drain())
	return r, size
}

func TestMovedSlabsAreRepairedRebuiltAndGrown(t *testing.T) {
	eachKind(t, movable[1:], func(t *testing.T, k kind) {
		r, size := shuffled(t, k, 1, Options{})
		r.write(size+100, 2*size)
		r.trim(5*size+block, 2*size)
		must(t, r.drain())
		r.rot(1, 0, 0)
		if report := r.scrubbed(); report.Mended != 1 || report.Lost != 0 {
			t.Errorf("the scrub: %+v", report)
		}
		must(t, r.Fail(ctx, "d0"))
		for slab := range int64(12) {
			r.write(slab*size, size)
		}
		r.awaitHealthy()

		before := r.Size()
		for _, d := range r.power.Disks() {
			must(t, errors.Join(d.Grow(ctx, 2*memberSize), d.Flush(ctx)))
		}
		must(t, r.Grow(ctx, 0))
		r.want = append(r.want, make([]byte, r.Size()-before)...)
		for range 2 {
			r.write(before/size*size-size, 3*size)
		}
		must(t, errors.Join(r.drain(), checkSites(r.Array)))
		r.verifyWithoutEach()
	})
}

func TestConcurrentMoves(t *testing.T) {
	eachKind(t, movable[1:], func(t *testing.T, k kind) {
		r, size := shuffled(t, k, 1, Options{})
		var wg sync.WaitGroup
		for client := range int64(8) {
			rng := newRand(t)
			wg.Go(func() {
				for i := range 40 {
					off, n := (rng.Int64N(4)*8+client)*size, size
					if i%8 == 7 {
						off, n = off+block, 2*block
					}
					p := random(rng, n)
					copy(r.want[off:], p)
					if err := errors.Join(r.Write(ctx, p, off), r.Read(ctx, p, off)); err != nil || !slices.Equal(p, r.want[off:off+n]) {
						t.Errorf("reading back at %d: wrong bytes or %v", off, err)
					}
				}
			})
		}
		must(t, r.Replace(ctx, "d0", nil))
		wg.Wait()
		r.awaitMember(0, MemberRetired)
		must(t, errors.Join(r.drain(), checkSites(r.Array)))
		r.verifyWithoutEach()
	})
}
