package raid

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/vlsd-storage/vlsd/disk"
)

// Grow extends the array into room that has appeared on its members, to at least
// size bytes, or with 0 as far as they allow. I/O pauses while the map is moved.
func (a *Array) Grow(ctx context.Context, size int64) error {
	return a.administer(ctx, func() error {
		s := a.space.Load()
		if size != 0 && size <= s.size() {
			return nil
		}
		sizes := slices.Repeat([]int64{math.MaxInt64}, s.Slots)
		for _, m := range a.roll() {
			m := a.state(m)
			if m.link == nil {
				continue
			}
			err := m.link.do(func(ctx context.Context) error { return disk.Grow(ctx, m.link.disk, 0) })
			if m.Slot < 0 {
				continue
			}
			if err != nil {
				return fmt.Errorf("member %s: %w", m.Name, err)
			}
			sizes[m.Slot] = min(sizes[m.Slot], m.link.disk.Size())
		}

		want := int64(math.MaxInt64)
		if size != 0 {
			want = ceilDiv(size, s.stripeBytes)
		}
		next := s.extend(sizes, want)
		if next == nil {
			next = s
		}
		if size != 0 && next.Stripes < want {
			return fmt.Errorf("%w: the members hold at most %d bytes, not %d; enlarge them first", disk.ErrNoSpace, next.size(), size)
		}
		if next == s {
			return nil
		}
		return a.quiesced(func() error { return a.reshape(next) })
	})
}

// reshape moves the map to its new place, and then has the labels point there.
func (a *Array) reshape(next *space) error {
	if err := a.copyMap(next, a.view.Load().writers, directly); err != nil {
		return err
	}
	if err := a.update(2, func() { a.label.Shape = next.Shape }); err != nil {
		return err
	}
	m := &a.allocs
	directory := m.resized(next)
	m.loadMu.Lock()
	m.mu.Lock()
	m.directory, m.reserved = directory, nil
	a.space.Store(next)
	m.mu.Unlock()
	m.loadMu.Unlock()
	a.report("array_grown", "", fmt.Sprintf("it now holds %d bytes", next.size()))
	return nil
}
