package soak

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
)

const (
	scratchSize = 16 << 20
	// memberTimeout is for the lowest arrays. A hang costs this long.
	memberTimeout = 2 * time.Second
)

// scratchSpec is v with small simulated leaves, on one node, and with short
// timeouts. Its fault layers are harmless, as the schedule must know every fault.
func scratchSpec(v *config.Volume) *config.Volume {
	v = v.Clone()
	v.ReadOnly = false
	size := int64(scratchSize)
	for n := range v.Root.Walk() {
		if n.Type.IsArray() {
			// An array moves slabs only if its members are large enough, as real ones are.
			chunk := cmp.Or(n.Chunk, 64<<10)
			size = max(size, 64*chunk, 528*min(chunk, 256<<10))
		}
	}
	var scale func(n *config.Node, stored bool) time.Duration
	scale = func(n *config.Node, stored bool) time.Duration {
		timeout := memberTimeout
		for _, c := range slices.Concat(n.Children(), n.Each) {
			timeout = max(timeout, scale(c, stored || !n.Type.IsTransparent()))
		}
		n.Node, n.Fault = "", nil
		switch {
		case n.Type.IsLeaf():
			*n = config.Node{Type: config.TypeMemory, Name: n.Name, Size: size}
		case n.Type == config.TypeVariable && stored:
			n.Size = size * 3 / 4
		case n.Type.IsArray():
			n.Timeout, n.ScrubEvery, n.RebuildRate = config.Duration(timeout), new(config.Duration(0)), -1
			return 3 * timeout
		}
		return timeout
	}
	scale(v.Root, false)
	return v
}

// A drive is one simulated leaf.
type drive struct {
	index  int // among the power supply's disks
	faults *fault.Injector
	// failFlush makes the next flush fail and drop its data.
	failFlush atomic.Bool
}

// flaky is a drive's disk, whose flush can be made to fail.
type flaky struct {
	*disktest.Disk
	drive *drive
}

func (f flaky) Flush(ctx context.Context) error {
	if f.drive.failFlush.Swap(false) {
		f.FailFlush()
	}
	return f.Disk.Flush(ctx)
}

// drives is the hardware of one life, and the state store beside it.
type drives struct {
	mu      sync.Mutex
	power   *disktest.Power
	rng     *rand.Rand
	byName  map[string]*drive
	fresh   map[string][]string
	swapped func(disk.Disk) disk.Disk // nil outside tests
}

func newDrives(seed uint64) *drives {
	return &drives{
		power: disktest.NewPower(), rng: rand.New(rand.NewPCG(seed, 1)),
		byName: map[string]*drive{}, fresh: map[string][]string{},
	}
}

var errDead = errors.New("the process is dead")

// options connect a graph to the drives, until the next crash.
func (d *drives) options() graph.Options {
	power := d.power
	return graph.Options{
		Leaf: func(_ context.Context, l config.Leaf) (disk.Disk, error) {
			d.mu.Lock()
			defer d.mu.Unlock()
			if power.IsCut() {
				return nil, errDead
			}
			if d.byName[l.Member] == nil {
				d.install(l.Member, l.Node.Size)
			}
			dr := d.byName[l.Member]
			var leaf disk.Disk = flaky{power.Disks()[dr.index], dr}
			if d.swapped != nil {
				leaf = d.swapped(leaf)
			}
			return dr.faults.Wrap(leaf), nil
		},
		Witness: func(_ context.Context, array string, fresh []string) error {
			d.mu.Lock()
			defer d.mu.Unlock()
			if power.IsCut() {
				return errDead
			}
			d.fresh[array] = slices.Clone(fresh)
			return nil
		},
		Fresh: func(array string) []string {
			d.mu.Lock()
			defer d.mu.Unlock()
			return d.fresh[array]
		},
	}
}

// install puts a blank drive in a bay. The caller holds mu.
func (d *drives) install(name string, size int64) {
	faults, _ := fault.NewInjector(fault.Settings{Seed: d.rng.Uint64()}) // a seed cannot be wrong
	d.byName[name] = &drive{index: len(d.power.Disks()), faults: faults}
	d.power.NewDisk(size)
}

// swap pulls the drives beneath a member for good, and puts in blank ones.
func (d *drives) swap(member *config.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, l := range member.Leaves() {
		old := d.byName[l.Member]
		_ = old.faults.Set(fault.Settings{Stop: true}) // valid
		d.install(l.Member, d.power.Disks()[old.index].Size())
	}
}

// each calls f for every drive beneath a stack.
func (d *drives) each(top *config.Node, f func(flaky, *fault.Settings)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	disks := d.power.Disks()
	for _, l := range top.Leaves() {
		if dr := d.byName[l.Member]; dr != nil {
			_ = dr.faults.Update(func(s *fault.Settings) { f(flaky{disks[dr.index], dr}, s) }) // the schedule's faults are valid
		}
	}
}

// largest is the size of the largest drive.
func (d *drives) largest() (size int64) {
	for _, disk := range d.power.Disks() {
		size = max(size, disk.Size())
	}
	return size
}

// restart brings the drives back after a crash.
func (d *drives) restart(powerLost bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if powerLost {
		d.power = d.power.Restart(d.rng.Uint64())
	} else {
		d.power = d.power.Kill()
	}
}

// usedRanges picks some ranges in the allocated space of a drive.
func usedRanges(d disk.Disk, rng *rand.Rand) []fault.Range {
	const block, count = 4096, 24
	var blocks []int64
	for off := int64(0); off < d.Size(); {
		extents, err := d.Extents(context.Background(), off, d.Size()-off)
		if err != nil {
			break
		}
		for _, e := range extents {
			for at := off; !e.Hole && at < off+e.Length; at += block {
				blocks = append(blocks, at)
			}
			off += e.Length
		}
	}
	var ranges []fault.Range
	for range min(count, len(blocks)) {
		ranges = append(ranges, fault.Range{Offset: blocks[rng.IntN(len(blocks))], Length: disk.SectorSize << rng.IntN(6)})
	}
	return ranges
}
