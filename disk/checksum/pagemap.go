package checksum

import (
	"context"
	"sync"

	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/internal/rangelock"
)

const (
	sheetMagic    = "vmap"
	sheetHead     = 8
	pagesPerSheet = (sectorSize - sheetHead) * 8
)

// A pageMap tells a page of entries that was never used from one that was wiped.
// A page is marked once it has no all-zero entry; in a marked page, such an entry
// is an error. A mark is stored only after its page is durable, and need not be
// durable itself: a full page that is found unmarked is marked again.
type pageMap struct {
	mu      sync.Mutex
	sheets  map[int64]*sheet // by first page; those that have been needed
	dirty   map[*sheet]struct{}
	storing rangelock.Mutex
}

type marks [sectorSize - sheetHead]byte

func (m *marks) has(i int64) bool { return m[i/8]>>(i%8)&1 != 0 }

func (m *marks) add(other []byte) {
	for i := range m {
		m[i] |= other[i]
	}
}

// A sheet is one sector of the map.
type sheet struct {
	first, end    int64 // pages
	at            [2]int64
	known, stored marks
	lost          bool // neither copy is readable, so every page counts as marked
}

// A sheetState is the marks of a sheet just before a flush.
type sheetState struct {
	*sheet
	marks marks
}

// sheetOf returns a new, empty sheet for the part of the map that covers page.
func (l *layout) sheetOf(page int64) sheet {
	g := l.group(page * l.perPage)
	index := (page - g.first/l.perPage) / pagesPerSheet
	first := g.first/l.perPage + index*pagesPerSheet
	return sheet{
		first: first, end: min(first+pagesPerSheet, g.end/l.perPage),
		at: [2]int64{g.maps[0] + index*sectorSize, g.maps[1] + index*sectorSize},
	}
}

func (l *layout) sheetKey(page int64) int64 {
	return page - (page-l.group(page*l.perPage).first/l.perPage)%pagesPerSheet
}

func (s *summer) encodeSheet(p []byte, first int64, m *marks) {
	copy(p, sheetMagic)
	copy(p[sheetHead:sectorSize], m[:])
	le.PutUint32(p[4:], s.crc(first, p[sheetHead:sectorSize]))
}

// readSheet merges a sheet's two copies, and counts the good ones.
func (d *Disk) readSheet(ctx context.Context, page int64) (s *sheet, copies int, err error) {
	s = new(d.layout.sheetOf(page))
	buf := bufpool.Get(sectorSize)
	defer bufpool.Put(buf)
	for _, at := range s.at {
		ok, err := readUntil(ctx, d.meta, buf, at, func(p []byte) bool {
			return string(p[:4]) == sheetMagic && le.Uint32(p[4:]) == d.sums.crc(s.first, p[sheetHead:])
		})
		if err != nil && !damaged(err) {
			return nil, 0, err
		}
		if ok {
			s.known.add(buf[sheetHead:])
			copies++
		}
	}
	s.stored, s.lost = s.known, copies == 0
	return s, copies, nil
}

// How unmarkedRun treats a sheet that is not in memory, or is lost.
type sheetUse int

const (
	useSheet   sheetUse = iota // load it and keep it
	scanSheet                  // keep it only if it says something
	retrySheet                 // try again to read one that is lost
)

// unmarkedRun returns how many pages from page on, up to limit, are unmarked.
func (d *Disk) unmarkedRun(ctx context.Context, page, limit int64, use sheetUse) (int64, error) {
	m, key := &d.pages, d.layout.sheetKey(page)
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.sheets[key]
	if s == nil || s.lost && use == retrySheet {
		m.mu.Unlock()
		loaded, copies, err := d.readSheet(ctx, page)
		m.mu.Lock()
		if err != nil {
			return 0, err
		}
		if s = m.sheets[key]; s == nil || s.lost {
			if s = loaded; use != scanSheet || copies < 2 || !blank.Bytes(s.known[:]) {
				m.sheets[key] = s
			}
			if copies == 1 {
				m.dirty[s] = struct{}{}
			}
		}
	}
	if s.lost || s.known.has(page-key) {
		return 0, nil
	}
	n, limit := int64(1), min(limit, s.end-page)
	if blank.Bytes(s.known[:]) {
		return limit, nil
	}
	for n < limit && !s.known.has(page+n-key) {
		n++
	}
	return n, nil
}

func (d *Disk) unmarked(ctx context.Context, page int64, use sheetUse) (bool, error) {
	n, err := d.unmarkedRun(ctx, page, 1, use)
	return n > 0, err
}

// mark notes that a page, whose sheet is loaded, has been written in full.
func (d *Disk) mark(page int64) {
	m, key := &d.pages, d.layout.sheetKey(page)
	m.mu.Lock()
	defer m.mu.Unlock()
	if s, i := m.sheets[key], page-key; !s.lost && !s.known.has(i) {
		s.known[i/8] |= 1 << (i % 8)
		m.dirty[s] = struct{}{}
	}
}

func (m *pageMap) pending() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.dirty) > 0
}

// take returns the marks that a flush which starts now will make safe to store.
func (m *pageMap) take() (list []sheetState) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for s := range m.dirty {
		list = append(list, sheetState{s, s.known})
	}
	clear(m.dirty)
	return list
}

func (m *pageMap) putBack(list []sheetState) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range list {
		m.dirty[s.sheet] = struct{}{}
	}
}

// forget drops the marks that have not been stored.
func (m *pageMap) forget() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for s := range m.dirty {
		s.known = s.stored
	}
}

// storeMarks writes sheets whose pages are durable. No data depends on it.
func (d *Disk) storeMarks(ctx context.Context, list []sheetState) {
	if len(list) == 0 {
		return
	}
	m := &d.pages
	hold, err := m.storing.Lock(ctx)
	if err != nil {
		m.putBack(list)
		return
	}
	defer hold.Unlock()
	buf := bufpool.Get(sectorSize)
	defer bufpool.Put(buf)
	for i, s := range list {
		m.mu.Lock()
		s.stored.add(s.marks[:])
		d.sums.encodeSheet(buf, s.first, &s.stored)
		m.mu.Unlock()
		for _, at := range s.at {
			err := verified{d.below[len(d.below)-1]}.Write(ctx, buf, at)
			if mask(ctx, err); err != nil && !damaged(err) {
				m.putBack(list[i:])
				return
			}
		}
	}
}

// formatGroup gives a new group an empty map, and entries that are all zeros.
func (d *Disk) formatGroup(ctx context.Context, g *group) error {
	if err := wipe(ctx, d.meta, g.entries, g.maps[1]-g.entries, 0); err != nil {
		return err
	}
	page, end := g.first/d.layout.perPage, g.end/d.layout.perPage
	const batch = 1 << 20
	buf := bufpool.Get(int(min(g.entries-g.maps[0], batch)))
	defer bufpool.Put(buf)
	for done := int64(0); page < end; done += batch {
		p := buf[:min(g.entries-g.maps[0]-done, batch)]
		clear(p)
		for i := 0; i < len(p) && page < end; i, page = i+sectorSize, page+pagesPerSheet {
			d.sums.encodeSheet(p[i:], page, new(marks))
		}
		var errs [2]error
		for i, at := range g.maps {
			if errs[i] = d.meta.Write(ctx, p, at+done); errs[i] != nil && !damaged(errs[i]) {
				return errs[i]
			}
		}
		if errs[0] != nil && errs[1] != nil {
			return errs[0]
		}
	}
	return nil
}
