package raid

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// A ref says where a block's contents are.
type ref struct {
	at  uint32 // a block number in the log, or one of the two below
	sum uint32
}

const (
	atHome  = 0
	nowhere = math.MaxUint32
)

// A blockRange is the blocks from start up to, but without, end.
type blockRange struct{ start, end int64 }

// An overlay knows which of a slot's blocks are not to be read from home: those
// with newer contents in the log, and those that are bad.
type overlay struct {
	mu           sync.RWMutex
	newer, older map[int64]ref // by home block: the active and the sealed epoch
	bad          []blockRange  // sorted
	// retired counts the times that log space was freed for reuse.
	retired atomic.Uint64
}

func (o *overlay) lookup(first int64, refs []ref) (retired uint64) {
	o.mu.RLock()
	defer o.mu.RUnlock()
	for i := range refs {
		b := first + int64(i)
		r, ok := o.newer[b]
		if !ok {
			r, ok = o.older[b]
		}
		if !ok && len(o.bad) > 0 && o.overlapsBad(b, b+1) {
			r.at = nowhere
		}
		refs[i] = r
	}
	return o.retired.Load()
}

// put records n blocks from first. With no sums they are void.
func (o *overlay) put(first int64, n int, logOffset int64, sums []uint32) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.newer == nil {
		o.newer = map[int64]ref{}
	}
	for i := range n {
		r := ref{at: nowhere}
		if sums != nil {
			r = ref{uint32(logOffset/block) + uint32(i), sums[i]}
		}
		o.newer[first+int64(i)] = r
	}
}

// forget drops the active epoch's entry for a block.
func (o *overlay) forget(b int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.newer, b)
}

func (o *overlay) seal() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.newer, o.older = o.older, o.newer
}

// retire forgets the sealed epoch, or both.
func (o *overlay) retire(both bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	clear(o.older)
	if both {
		clear(o.newer)
	}
	o.retired.Add(1)
}

// A move is a block that has to go home.
type move struct {
	home int64
	ref
	to int64 // the offset at which that lies now, once it is known
}

// moves lists the blocks of the sealed epoch, or of both, in log order.
func (o *overlay) moves(list []move, both bool) []move {
	o.mu.RLock()
	for b, r := range o.older {
		if _, again := o.newer[b]; !again || !both {
			list = append(list, move{home: b, ref: r})
		}
	}
	if both {
		for b, r := range o.newer {
			list = append(list, move{home: b, ref: r})
		}
	}
	o.mu.RUnlock()
	slices.SortFunc(list, func(x, y move) int { return cmp.Compare(x.at, y.at) })
	return list
}

// badFrom returns the index of the first bad range that ends after b.
func (o *overlay) badFrom(b int64) int {
	i, _ := slices.BinarySearchFunc(o.bad, b, func(r blockRange, b int64) int { return cmp.Compare(r.end, b+1) })
	return i
}

func (o *overlay) overlapsBad(start, end int64) bool {
	i := o.badFrom(start)
	return i < len(o.bad) && o.bad[i].start < end
}

func (o *overlay) anyBad(start, end int64) bool {
	o.mu.RLock()
	defer o.mu.RUnlock()
	return o.overlapsBad(start, end)
}

// anyBad reports whether any block of n stripes is marked bad.
func (a *Array) anyBad(first, n int64) bool {
	s := a.space.Load()
	for stripe := first; stripe < first+n; stripe++ {
		for cell := range s.Cells {
			if slot, off := s.home(stripe, cell, 0); a.slots[slot].anyBad(off/block, (off+s.Chunk)/block) {
				return true
			}
		}
	}
	return false
}

func (o *overlay) badRanges() []blockRange {
	o.mu.RLock()
	defer o.mu.RUnlock()
	return slices.Clone(o.bad)
}

func (o *overlay) markBad(start, end int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := o.badFrom(start - 1)
	j := i
	for ; j < len(o.bad) && o.bad[j].start <= end; j++ {
		start, end = min(start, o.bad[j].start), max(end, o.bad[j].end)
	}
	o.bad = slices.Replace(o.bad, i, j, blockRange{start, end})
}

func (o *overlay) clearBad(start, end int64) {
	if !o.anyBad(start, end) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	var rest []blockRange
	i := o.badFrom(start)
	j := i
	for ; j < len(o.bad) && o.bad[j].start < end; j++ {
		if r := o.bad[j]; r.start < start {
			rest = append(rest, blockRange{r.start, start})
		}
		if r := o.bad[j]; r.end > end {
			rest = append(rest, blockRange{end, r.end})
		}
	}
	o.bad = slices.Replace(o.bad, i, j, rest...)
}

// appendBad adds the bad ranges to a label's list, joining the closest where
// there are too many. That errs on the safe side: a good block is reconstructed.
func (o *overlay) appendBad(list []format.Bad, slot, limit int) []format.Bad {
	bad := o.badRanges()
	var joinUpTo int64
	if len(bad) > limit {
		gaps := make([]int64, len(bad)-1)
		for i := range gaps {
			gaps[i] = bad[i+1].start - bad[i].end
		}
		slices.Sort(gaps)
		joinUpTo = gaps[len(bad)-limit-1]
	}
	for i, r := range bad {
		if i > 0 && r.start-bad[i-1].end <= joinUpTo {
			list[len(list)-1].End = r.end
		} else {
			list = append(list, format.Bad{Slot: slot, Start: r.start, End: r.end})
		}
	}
	return list
}

var errVoid = fmt.Errorf("%w: the block was lost earlier", disk.ErrCorrupt)

// A reading says how a caller wants its blocks read.
type reading struct {
	how      patience
	deadline time.Time
	raw      bool // leave logged blocks unverified, for a vote to judge
}

// readSlot reads the current contents of a slot's blocks, from its log or from off,
// where their home now lies. The caller holds the stripe's lock.
func (a *Array) readSlot(slot int, p []byte, home, off int64, r reading) error {
	var buffer [16]ref
	o := &a.slots[slot]
	for len(p) > 0 {
		l := a.view.Load().readers[slot]
		if l == nil {
			return errOut
		}
		refs := buffer[:min(len(buffer), len(p)/block)]
		retired := o.lookup(home/block, refs)
		logged, err := readRefs(l, p, off, refs, r)
		if logged && o.retired.Load() != retired {
			continue // the log may have been overwritten under the read
		}
		if l.out.Load() {
			if a.view.Load().readers[slot] == l {
				return errOut
			}
			continue
		}
		if err != nil {
			return err
		}
		for i, ref := range refs {
			if ref.at != atHome && !r.raw && format.Sum(p[i*block:][:block]) != ref.sum {
				if r.how != quiet {
					l.tally.Load().mismatch(int64(ref.at) * block)
				}
				return disk.ErrCorrupt
			}
		}
		n := int64(len(refs)) * block
		p, home, off = p[n:], home+n, off+n
	}
	return nil
}

func readRefs(l *link, p []byte, off int64, refs []ref, r reading) (logged bool, err error) {
	for i := 0; i < len(refs) && err == nil; {
		from, step := off+int64(i)*block, uint32(0)
		switch refs[i].at {
		case nowhere:
			return logged, errVoid
		case atHome:
		default:
			logged, from, step = true, int64(refs[i].at)*block, 1
		}
		j := i + 1
		for j < len(refs) && refs[j].at == refs[j-1].at+step {
			j++
		}
		err = l.read(p[i*block:j*block], from, r.how, r.deadline)
		i = j
	}
	return logged, err
}
