package raid

import (
	"maps"
	"math/bits"
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

const (
	pageBits = format.PageBits
	// cachedPages cover 4 TiB of a 4+2 array. They take 7 MiB, or 27 if every slab has moved.
	cachedPages = 8192
	// epochPages bounds the pages that one epoch changes.
	epochPages = 1024
)

// A delta is what one epoch did to one page's stripes.
type delta struct {
	set     format.Bits // allocated in the epoch, and still so
	freed   format.Bits // freed at some time in the epoch
	touched format.Bits // written in the epoch
	logged  format.Bits // those of them that have blocks in the log

	relocations []relocation // in order
}

func (d *delta) applyTo(allocated *format.Bits) {
	for i := range allocated {
		allocated[i] = allocated[i]&^d.freed[i] | d.set[i]
	}
}

// An allocMap knows which stripes hold data: the pages as of the last checkpoint,
// under the deltas of the epochs that are still in the log.
type allocMap struct {
	reserveMu sync.Mutex // a page is not written while it is being reserved
	loadMu    sync.Mutex // a page is not loaded while a newer one is installed

	mu           sync.RWMutex
	directory    []format.Bits
	cache        map[int64]*format.Page // immutable
	newer, older map[int64]*delta
	reserved     map[int64]bool // have room on the members, but are not yet stored
}

var emptyPage format.Page

// untouched reports whether a page is neither stored nor about to be.
func (m *allocMap) untouched(number int64) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.cached(number) == &emptyPage && m.newer[number] == nil && m.older[number] == nil && !m.reserved[number]
}

// cached returns a page, or nil if it has to be loaded. The caller holds mu.
func (m *allocMap) cached(number int64) *format.Page {
	if !m.directory[number/pageBits].Has(number % pageBits) {
		return &emptyPage
	}
	return m.cache[number]
}

// remember caches a page. The caller holds mu.
func (m *allocMap) remember(p *format.Page) {
	if m.cache == nil {
		m.cache = map[int64]*format.Page{}
	}
	for victim := range m.cache {
		if len(m.cache) < cachedPages {
			break
		}
		delete(m.cache, victim)
	}
	m.cache[p.Number] = p
}

// lockPage returns a page as of the last checkpoint, with allocs.mu read-locked.
func (a *Array) lockPage(number int64) (*format.Page, error) {
	m := &a.allocs
	for {
		m.mu.RLock()
		if p := m.cached(number); p != nil {
			return p, nil
		}
		m.mu.RUnlock()
		if err := a.cachePage(number); err != nil {
			return nil, err
		}
	}
}

func (a *Array) storedPage(number int64) (*format.Page, error) {
	p, err := a.lockPage(number)
	if err == nil {
		a.allocs.mu.RUnlock()
	}
	return p, err
}

// stripeStates describes up to 64 stripes, as bits from the lowest.
type stripeStates struct {
	allocated layout.Set
	freed     layout.Set // too lately to be written home directly
	logged    layout.Set // have blocks in the log
}

func (a *Array) stripeStates(first, n int64) (states stripeStates, err error) {
	for i := int64(0); i < n; {
		number := (first + i) / pageBits
		p, err := a.lockPage(number)
		if err != nil {
			return states, err
		}
		deltas := [2]*delta{a.allocs.older[number], a.allocs.newer[number]}
		for bit := (first + i) % pageBits; i < n && bit < pageBits; i, bit = i+1, bit+1 {
			is := p.Bits.Has(bit)
			for _, d := range deltas {
				if d == nil {
					continue
				}
				if d.freed.Has(bit) {
					is, states.freed = false, states.freed|1<<i
				}
				if d.logged.Has(bit) {
					states.logged |= 1 << i
				}
				is = is || d.set.Has(bit)
			}
			if is {
				states.allocated |= 1 << i
			}
		}
		a.allocs.mu.RUnlock()
	}
	return states, nil
}

// allocated returns which of a page's stripes are allocated now.
func (a *Array) allocated(number int64) (format.Bits, error) {
	p, err := a.lockPage(number)
	if err != nil {
		return format.Bits{}, err
	}
	defer a.allocs.mu.RUnlock()
	now := p.Bits
	for _, d := range [2]*delta{a.allocs.older[number], a.allocs.newer[number]} {
		if d != nil {
			d.applyTo(&now)
		}
	}
	return now, nil
}

// setLately returns the stripes of a page that the active epoch has allocated.
func (m *allocMap) setLately(number int64) (set format.Bits) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if d := m.newer[number]; d != nil {
		set = d.set
	}
	return set
}

// nextBit returns the first bit from i on that has the given value, or pageBits.
func nextBit(b *format.Bits, i int64, value bool) int64 {
	for ; i < pageBits; i = (i/64 + 1) * 64 {
		w := b[i/64]
		if !value {
			w = ^w
		}
		if w >>= i % 64; w != 0 {
			return i + int64(bits.TrailingZeros64(w))
		}
	}
	return pageBits
}

func countBits(b *format.Bits) (n int64) {
	for _, w := range b {
		n += int64(bits.OnesCount64(w))
	}
	return n
}

// nextPage returns the first page in a range that may hold allocated stripes, or end.
func (m *allocMap) nextPage(from, end int64) int64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if from >= end || m.cached(from) != &emptyPage {
		return min(from, end)
	}
	for _, deltas := range [2]map[int64]*delta{m.older, m.newer} {
		for number := range deltas {
			if number >= from {
				end = min(end, number)
			}
		}
	}
	for from < end {
		bit := nextBit(&m.directory[from/pageBits], from%pageBits, true)
		if from += bit - from%pageBits; bit < pageBits {
			break
		}
	}
	return min(from, end)
}

// record notes a batch's entries in the active epoch, and returns how many pages that has changed.
func (m *allocMap) record(s *space, entries []format.Entry) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.newer == nil {
		m.newer = map[int64]*delta{}
	}
	for _, e := range entries {
		d, bit := m.newer[e.Stripe/pageBits], e.Stripe%pageBits
		if d == nil {
			d = &delta{}
			m.newer[e.Stripe/pageBits] = d
		}
		if e.Kind == format.Free {
			for i := range int64(e.Count) {
				d.set.Clear(bit + i)
				d.freed.Set(bit + i)
			}
			continue
		}
		d.touched.Set(bit)
		if e.Kind == format.Allocate || e.Kind == format.Direct {
			d.set.Set(bit)
		}
		if !e.Kind.Bypasses() {
			d.logged.Set(bit)
		}
		if e.Kind == format.Move && e.Stripe%s.Slab == 0 {
			d.relocations = append(d.relocations, relocation{e.Stripe / s.Slab, e.From, e.Site})
		}
	}
	return len(m.newer)
}

func (m *allocMap) seal() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.newer, m.older = m.older, m.newer
}

// retire forgets the sealed epoch, or both.
func (m *allocMap) retire(both bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.older)
	if both {
		clear(m.newer)
	}
}

// A pageChange is a delta and its page.
type pageChange struct {
	number int64
	delta
}

// changes returns the deltas of the sealed epoch, or of both as one, by page.
func (m *allocMap) changes(both bool) []*pageChange {
	m.mu.RLock()
	defer m.mu.RUnlock()
	merged := map[int64]*pageChange{}
	for number, d := range m.older {
		merged[number] = &pageChange{number, *d}
	}
	for number, d := range m.newer {
		if !both {
			break
		}
		c := merged[number]
		if c == nil {
			c = &pageChange{number: number}
			merged[number] = c
		}
		d.applyTo(&c.set)
		c.relocations = slices.Concat(c.relocations, d.relocations)
		for i := range c.freed {
			c.freed[i] |= d.freed[i]
			c.touched[i] |= d.touched[i]
		}
	}
	var list []*pageChange
	for _, number := range slices.Sorted(maps.Keys(merged)) {
		list = append(list, merged[number])
	}
	return list
}
