package raid

import (
	"context"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// Zero frees the whole stripes in a range, and writes zeros over the rest.
func (a *Array) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if err := a.begin(ctx, off, n); err != nil || n == 0 {
		return err
	}
	// A failed write could yet allocate what now looks as if it needs no zeroing.
	if a.log.broken.Load() {
		if err := a.drain(); err != nil {
			return err
		}
	}
	s, end := a.space.Load(), off+n
	first, last := ceilDiv(off, s.stripeBytes), end/s.stripeBytes
	var edges []blockRange // in bytes
	if flags&disk.ZeroKeep != 0 {
		first, last, edges = 0, 0, []blockRange{{off, end}}
	} else {
		head := min(end, first*s.stripeBytes)
		for _, edge := range []blockRange{{off, head}, {max(head, last*s.stripeBytes), end}} {
			if edge.start == edge.end {
				continue
			}
			states, err := a.stripeStates(edge.start/s.stripeBytes, 1)
			if err != nil {
				return err
			}
			if states.allocated != 0 {
				edges = append(edges, edge)
			}
		}
	}
	if flags&disk.ZeroFast != 0 && len(edges) > 0 && first >= last {
		return disk.ErrUnsupported
	}

	// Freeing comes first, since on a full disk it makes room for the writes.
	for endPage := ceilDiv(last, pageBits); first < last; {
		if first = max(first, a.allocs.nextPage(first/pageBits, endPage)*pageBits); first >= last {
			break
		}
		count := min(last-first, lockCount-first%lockCount)
		if err := a.begin(ctx, off, n); err != nil {
			return err
		}
		if err := a.free(first, count); err != nil {
			return err
		}
		first += count
	}
	for _, edge := range edges {
		// The pieces meet at aligned offsets, so that they tear no sector and can move whole slabs.
		for at := edge.start; at < edge.end; at += maxChunk - at%maxChunk {
			if err := a.Write(ctx, zeros[:min(maxChunk-at%maxChunk, edge.end-at)], at); err != nil {
				return err
			}
		}
	}
	return nil
}

// free releases the allocated ones among n stripes of one map page.
func (a *Array) free(first, n int64) error {
	a.stripes.lock(first, n)
	defer a.stripes.unlock(first, n)
	allocated, err := a.allocated(first / pageBits)
	if err != nil {
		return err
	}
	t := newTxn()
	defer t.release()
	base := first / pageBits * pageBits
	end := first + n - base
	for from := nextBit(&allocated, first-base, true); from < end; {
		to := min(end, nextBit(&allocated, from, false))
		t.entries = append(t.entries, format.Entry{Kind: format.Free, Stripe: base + from, Count: int(to - from)})
		t.frames = append(t.frames, nil)
		from = nextBit(&allocated, to, true)
	}
	if len(t.entries) == 0 {
		return nil
	}
	return a.commit(t)
}
