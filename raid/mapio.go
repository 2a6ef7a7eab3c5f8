package raid

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

const noMap = "no member has a good copy of the allocation map"

// errMapLost is final: without its page, nothing says where a stripe lies, or whether it is used.
var errMapLost = fmt.Errorf("%w: %s", disk.ErrCorrupt, noMap)

// readPage returns one copy of a map page, or nil if it is not valid.
func (a *Array) readPage(l *link, off, number int64, how patience) (page *format.Page, err error) {
	buffer := bufpool.Get(block)
	defer bufpool.Put(buffer)
	_, err = l.readChecked(buffer, off, how, func(b []byte) bool {
		page, _ = format.DecodePage(b, a.id, number)
		return page != nil
	})
	return page, err
}

// loadPage reads a page that has been written. Every active member has two
// copies; it takes the newer of the first two that it finds, in case a write was lost.
func (a *Array) loadPage(number int64) (*format.Page, error) {
	s, v := a.space.Load(), a.view.Load()
	var best *format.Page
	silent := v.lost.Len() == s.Slots
	for _, how := range []patience{hasty, patient} {
		for copy := range 2 {
			for slot, l := range v.readers {
				if l == nil || how == hasty && layout.Set(v.slow.Load()).Has(slot) {
					continue
				}
				p, err := a.readPage(l, s.pageOffset(slot, number, copy), number, how)
				switch {
				case err != nil || l.out.Load():
					silent = true
				case p == nil:
				case best == nil:
					best = p
				case p.Generation > best.Generation:
					return p, nil
				default:
					return best, nil
				}
			}
		}
		if best != nil {
			return best, nil
		}
	}
	if silent {
		return nil, fmt.Errorf("%w: %s", disk.ErrLink, noMap)
	}
	return nil, errMapLost
}

func (a *Array) cachePage(number int64) error {
	m := &a.allocs
	m.loadMu.Lock()
	defer m.loadMu.Unlock()
	m.mu.RLock()
	p := m.cached(number)
	m.mu.RUnlock()
	if p != nil {
		return nil
	}
	p, err := a.loadPage(number)
	if errors.Is(err, errMapLost) {
		a.reportLostPage(number)
	}
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.remember(p)
	return nil
}

func (a *Array) loadDirectory() error {
	a.allocs.directory = make([]format.Bits, a.space.Load().directoryPages())
	for i := range a.allocs.directory {
		p, err := a.loadPage(format.DirectoryPage | int64(i))
		if err != nil {
			return err
		}
		a.allocs.directory[i] = p.Bits
	}
	return nil
}

// reservePage allocates room for a page before its first stripe is written. On a
// full file system that write then fails, rather than every later checkpoint.
func (a *Array) reservePage(number int64) error {
	m := &a.allocs
	if !m.untouched(number) {
		return nil
	}
	m.reserveMu.Lock()
	defer m.reserveMu.Unlock()
	if !m.untouched(number) {
		return nil
	}
	s, g := a.space.Load(), newGroup()
	defer g.release()
	for _, w := range a.view.Load().writers {
		c := g.add(w.link)
		for copy := range 2 {
			c.zero(s.pageOffset(w.slot, number, copy), block, disk.ZeroKeep)
		}
	}
	if err := a.run(g); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reserved == nil {
		m.reserved = map[int64]bool{}
	}
	m.reserved[number] = true
	return nil
}

// writePages makes both copies of some pages durable, the older first, so that a
// crash always leaves one whole.
func (a *Array) writePages(s *space, writers []writer, pages []*format.Page) error {
	if len(pages) == 0 {
		return nil
	}
	// An earlier attempt may have left the newer copy unflushed.
	if err := a.flush(); err != nil {
		return err
	}
	first := make([][]int, len(writers))
	if err := parallel(len(writers), len(writers), func(i int) (err error) {
		if first[i], err = a.olderCopies(s, writers[i], pages); err != nil {
			return a.eject([]failure{{writers[i].link, err}})
		}
		return nil
	}); err != nil {
		return err
	}
	for round := range 2 {
		g := newGroup()
		encoded := g.buffer(len(pages) * block)
		for n, p := range pages {
			p.Encode(encoded[n*block:][:block], a.id)
		}
		for i, w := range writers {
			c := g.add(w.link)
			c.flush = true
			for n, copy := range first[i] {
				c.write(encoded[n*block:][:block], s.pageOffset(w.slot, pages[n].Number, copy^round))
			}
		}
		err := a.run(g)
		g.release()
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *Array) olderCopies(s *space, w writer, pages []*format.Page) ([]int, error) {
	older := make([]int, len(pages))
	for n, p := range pages {
		var copies [2]*format.Page
		for copy := range copies {
			var err error
			if copies[copy], err = a.readPage(w.link, s.pageOffset(w.slot, p.Number, copy), p.Number, quiet); err != nil {
				return nil, err
			}
		}
		if copies[0] != nil && (copies[1] == nil || copies[1].Generation < copies[0].Generation) {
			older[n] = 1
		}
	}
	return older, nil
}

func (a *Array) generation() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.label.Generation
}

// oldestWanted is the first epoch whose writes some member may lack, now or after it drops out.
func (a *Array) oldestWanted() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	oldest := a.label.Log.Epoch
	for _, m := range a.members {
		if m.Slot != format.NoSlot && m.Role != format.Active {
			oldest = min(oldest, m.Since)
		}
	}
	return oldest
}

// storeMap writes the pages that a checkpoint changes, and only then the directory
// that points to the new ones. A stamp other than 0 marks what was written.
func (a *Array) storeMap(changes []*pageChange, stamp uint64) error {
	m, generation, wanted := &a.allocs, a.generation(), a.oldestWanted()
	s := a.space.Load()
	var pages, directory []*format.Page
	for _, c := range changes {
		if stamp == 0 && c.set == (format.Bits{}) && c.freed == (format.Bits{}) && len(c.relocations) == 0 {
			continue
		}
		old, err := a.storedPage(c.number)
		if err != nil {
			return err
		}
		p := old.Clone()
		p.Number, p.Generation = c.number, generation
		c.applyTo(&p.Bits)
		for _, r := range c.relocations {
			p.SetSite(r.slab%(pageBits/s.Slab), r.to)
		}
		for i, touched := range c.touched {
			if touched == 0 || stamp == 0 {
				continue
			}
			if p.Stamps[i] < wanted {
				p.Written[i] = 0 // every member has had those writes
			}
			p.Written[i], p.Stamps[i] = p.Written[i]|touched, max(p.Stamps[i], stamp)
		}
		pages = append(pages, p)
		// After a crash some members may lack a directory change that others have.
		if old == &emptyPage || a.crashed {
			number := format.DirectoryPage | c.number/pageBits
			if len(directory) == 0 || directory[len(directory)-1].Number != number {
				directory = append(directory, &format.Page{Number: number, Generation: generation, Bits: m.directory[c.number/pageBits]})
			}
			directory[len(directory)-1].Bits.Set(c.number % pageBits)
		}
	}
	for _, list := range [][]*format.Page{pages, directory} {
		if err := a.writePages(s, a.view.Load().writers, list); err != nil {
			return err
		}
	}
	m.loadMu.Lock()
	defer m.loadMu.Unlock()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range pages {
		m.remember(p)
		delete(m.reserved, p.Number)
		m.directory[p.Number/pageBits].Set(p.Number % pageBits)
	}
	return nil
}

// copyMap writes the whole stored map to some members, where s puts it. Each
// slice of it is written inside exclusively, which keeps checkpoints out.
func (a *Array) copyMap(s *space, writers []writer, exclusively func(func() error) error) error {
	end := a.space.Load().MapPages
	for number := a.allocs.nextPage(0, end); number < end; {
		if err := exclusively(func() error {
			var pages []*format.Page
			for ; number < end && len(pages) < 256; number = a.allocs.nextPage(number+1, end) {
				p, err := a.storedPage(number)
				if err != nil {
					return err
				}
				if p != &emptyPage {
					pages = append(pages, p)
				}
			}
			return a.writePages(s, writers, pages)
		}); err != nil {
			return err
		}
	}
	return exclusively(func() error {
		var pages []*format.Page
		for i, bits := range a.allocs.resized(s) {
			pages = append(pages, &format.Page{Number: format.DirectoryPage | int64(i), Generation: a.generation(), Bits: bits})
		}
		return a.writePages(s, writers, pages)
	})
}

// resized returns a copy of the directory that is long enough for s.
func (m *allocMap) resized(s *space) []format.Bits {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return slices.Concat(m.directory, make([]format.Bits, int(s.directoryPages())-len(m.directory)))
}

func directly(f func() error) error { return f() }
