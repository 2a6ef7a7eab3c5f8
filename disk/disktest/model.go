package disktest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/internal/sparse"
)

// ErrViolation is wrapped by every error that means that a disk broke a promise.
var ErrViolation = errors.New("promise broken")

// A Model knows, sector by sector, what a disk that began as zeros may hold now
// and after power loss. Its methods make a call on the disk and record the outcome.
// They may run concurrently on ranges that do not overlap.
//
// A failed write leaves its sectors in doubt, old or new. A read settles the doubt:
// from then on the sector must keep the value that it showed.
type Model struct {
	mu      sync.Mutex
	size    int64
	clock   uint64
	settled *sparse.Array       // sectors with one possible value
	open    map[int64][]version // the others, by number; clones share the slices
	touched *sparse.Array       // allocated wherever Verify has to look
}

// A version is one value that a sector may have after power loss.
type version struct {
	data  *[sector]byte
	until uint64 // when reads could no longer return it; 0 while they can
}

var zeroSector [sector]byte

// NewModel returns the model of a disk of size bytes, all zeros.
func NewModel(size int64) *Model {
	m := &Model{size: size, settled: new(sparse.Array), touched: new(sparse.Array), open: map[int64][]version{}}
	if size <= 1<<20 {
		m.touched.Zero(0, size, true)
	}
	return m
}

// Clone returns an independent copy, in which the calls now running have failed.
func (m *Model) Clone() *Model {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Model{size: m.size, clock: m.clock, settled: m.settled.Clone(), touched: m.touched.Clone(), open: maps.Clone(m.open)}
}

// Grow records that the disk is now size bytes long, and zeros in the new part.
func (m *Model) Grow(size int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.size = max(m.size, size)
}

// PowerLoss puts every unflushed write in doubt. The death of a process does not.
func (m *Model) PowerLoss() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for s, old := range m.open {
		versions := slices.Clone(old)
		for i := range versions {
			versions[i].until = 0
		}
		m.open[s] = versions
	}
}

// A piece is what a call puts in, or finds in, one sector.
type piece struct {
	sector int64
	at     int
	data   []byte
}

func (p piece) in(data *[sector]byte) bool { return bytes.Equal(data[p.at:p.at+len(p.data)], p.data) }

func pieces(p []byte, off int64) []piece {
	list := make([]piece, 0, len(p)/sector+2)
	for len(p) > 0 {
		at := int(off % sector)
		n := min(len(p), sector-at)
		list = append(list, piece{off / sector, at, p[:n]})
		p, off = p[n:], off+int64(n)
	}
	return list
}

// offer makes p's bytes possible, beside the sector's present values.
func (m *Model) offer(p piece) {
	old := m.open[p.sector]
	if old == nil {
		old = []version{{data: new([sector]byte)}}
		if m.settled.Read(old[0].data[:], p.sector*sector); p.in(old[0].data) {
			return
		}
	}
	versions := slices.Clip(old)
	for _, v := range old {
		if v.until != 0 {
			continue
		}
		data := *v.data
		copy(data[p.at:], p.data)
		if !slices.ContainsFunc(versions, func(w version) bool { return w.until == 0 && *w.data == data }) {
			versions = append(versions, version{data: &data})
		}
	}
	m.open[p.sector] = versions
}

// insist rules out the present values that disagree with p. If that would leave
// none, it changes nothing and returns false.
func (m *Model) insist(p piece) bool {
	old := m.open[p.sector]
	if old == nil {
		var data [sector]byte
		m.settled.Read(data[:], p.sector*sector)
		return p.in(&data)
	}
	m.clock++
	versions, found := slices.Clone(old), false
	for i, v := range versions {
		if v.until == 0 && p.in(v.data) {
			found = true
		} else if v.until == 0 {
			versions[i].until = m.clock
		}
	}
	if found {
		m.open[p.sector] = versions
	}
	return found
}

// change records a call that stores the pieces which plan returns.
func (m *Model) change(off, n int64, plan func() []piece, call func() error) error {
	var list []piece
	m.mu.Lock()
	if disk.CheckRange(off, n, m.size) == nil {
		list = plan()
	}
	for _, p := range list {
		m.offer(p)
	}
	m.mu.Unlock()
	if err := call(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range list {
		m.insist(p)
	}
	return nil
}

// touch makes Verify look at a range and its neighbours.
func (m *Model) touch(off, n int64) {
	from := max(off-sparse.PageSize, 0)
	m.touched.Zero(from, min(off+n, m.size-sparse.PageSize)+sparse.PageSize-from, true)
}

// Write writes to d and returns its error.
func (m *Model) Write(ctx context.Context, d disk.Disk, p []byte, off int64) error {
	plan := func() []piece {
		m.touch(off, int64(len(p)))
		return pieces(p, off)
	}
	return m.change(off, int64(len(p)), plan, func() error { return d.Write(ctx, p, off) })
}

// Zero zeroes a range of d, which may be huge, and returns its error.
func (m *Model) Zero(ctx context.Context, d disk.Disk, off, n int64, flags disk.ZeroFlags) error {
	plan := func() (list []piece) {
		m.touch(off, 0)
		m.touch(off+n, 0)
		for _, r := range m.touchedRanges(off, n) {
			for at, end := r.off, r.off+r.n; at < end; {
				length := min(end-at, sector-at%sector)
				list = append(list, piece{at / sector, int(at % sector), zeroSector[:length]})
				at += length
			}
		}
		return list
	}
	return m.change(off, n, plan, func() error { return d.Zero(ctx, off, n, flags) })
}

// Flush flushes d and returns its error.
func (m *Model) Flush(ctx context.Context, d disk.Disk) error {
	m.mu.Lock()
	began := m.clock
	m.mu.Unlock()
	if err := d.Flush(ctx); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for s, old := range m.open {
		versions := slices.DeleteFunc(slices.Clone(old), func(v version) bool { return v.until != 0 && v.until <= began })
		if m.open[s] = versions; len(versions) == 1 {
			m.settled.Write(versions[0].data[:], s*sector)
			delete(m.open, s)
		}
	}
	return nil
}

// Read reads from d, and returns its error or one that wraps ErrViolation. After
// ErrCorrupt or ErrMedium it still checks the bytes outside the error's range.
func (m *Model) Read(ctx context.Context, d disk.Disk, p []byte, off int64) error {
	for i := 0; i < len(p); i += sector / 2 {
		p[i] = 0xa5 // so that a read which fills nothing cannot pass
	}
	err := d.Read(ctx, p, off)
	if err == nil {
		return m.check(p, off)
	}
	var bad *disk.Error
	if errors.As(err, &bad) && (errors.Is(bad, disk.ErrCorrupt) || errors.Is(bad, disk.ErrMedium)) {
		clamp := func(at int64) int64 { return min(max(at-off, 0), int64(len(p))) }
		from, to := clamp(bad.Off), clamp(bad.Off+bad.Len)
		if wrong := errors.Join(m.check(p[:from], off), m.check(p[to:], off+to)); wrong != nil {
			return fmt.Errorf("outside the range of %q: %w", err.Error(), wrong)
		}
	}
	return err
}

func (m *Model) check(data []byte, off int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range pieces(data, off) {
		if !m.insist(p) {
			return m.violation(p)
		}
	}
	return nil
}

func (m *Model) violation(p piece) error {
	kind := "a value that it never had since the last flush"
	switch {
	case slices.ContainsFunc(m.open[p.sector], func(v version) bool { return p.in(v.data) }):
		kind = "a value that has been superseded"
	case p.in(&zeroSector):
		kind = "zeros in place of data"
	}
	return fmt.Errorf("%w: the sector at offset %d holds %s (%.8x...)", ErrViolation, p.sector*sector, kind, p.data)
}

type span struct{ off, n int64 }

func (m *Model) touchedRanges(off, n int64) (list []span) {
	for end := off + n; off < end; {
		length, hole := m.touched.Run(off, end-off)
		if !hole {
			length = min(length, 256<<10-off%sector)
			list = append(list, span{off, length})
		}
		off += length
	}
	return list
}

// Verify reads every range that was ever written, with its neighbours, or all of a
// disk of up to 1 MiB. It also checks that Extents calls none of the data a hole.
func (m *Model) Verify(ctx context.Context, d disk.Disk) error {
	m.mu.Lock()
	size, ranges := m.size, m.touchedRanges(0, m.size)
	m.mu.Unlock()
	if d.Size() < size {
		return fmt.Errorf("%w: the disk shrank from %d to %d bytes", ErrViolation, size, d.Size())
	}
	for _, r := range ranges {
		p := bufpool.Get(int(r.n))
		err := m.Read(ctx, d, p, r.off)
		if err == nil {
			err = checkExtents(ctx, d, p, r.off)
		}
		bufpool.Put(p)
		if err != nil {
			return err
		}
	}
	return nil
}

// checkExtents checks d's description of the range at off, which holds p.
func checkExtents(ctx context.Context, d disk.Disk, p []byte, off int64) error {
	for len(p) > 0 {
		list, err := d.Extents(ctx, off, int64(len(p)))
		if err != nil {
			return err
		}
		if len(list) == 0 {
			return fmt.Errorf("%w: no extents at offset %d", ErrViolation, off)
		}
		for _, e := range list {
			if e.Length <= 0 || e.Length > int64(len(p)) {
				return fmt.Errorf("%w: an extent of %d bytes at offset %d, with %d left", ErrViolation, e.Length, off, len(p))
			}
			if e.Hole && int64(bytes.Count(p[:e.Length], zeroSector[:1])) != e.Length {
				return fmt.Errorf("%w: the hole of %d bytes at offset %d holds data", ErrViolation, e.Length, off)
			}
			p, off = p[e.Length:], off+e.Length
		}
	}
	return nil
}
