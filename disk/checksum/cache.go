package checksum

import (
	"sync"
	"sync/atomic"
)

// A layer caches up to 4 MiB of pages. Beyond 64 KiB each, the layers of a process
// share 64 MiB; one that finds that spent reads its entries each time.
const (
	cacheSlots  = 1024
	ownPages    = 16
	sharedPages = 16384
)

var sharedInUse atomic.Int64

// A cache holds pages of entries, each in the slot that its number picks. Pages
// carry no checksum, so a cached entry that fails its block has to be read again.
type cache struct {
	held  atomic.Int64
	slots [cacheSlots]struct {
		sync.Mutex
		*cachedPage
	}
}

type cachedPage struct {
	number  int64
	entries [blockSize]byte
	// written marks each 4 bytes that we stored, and so know better than the disk does.
	written [blockSize / 4 / 64]uint64
}

// with calls f on a page, if it is cached.
func (c *cache) with(page int64, f func(*cachedPage)) bool {
	slot := &c.slots[page%cacheSlots]
	slot.Lock()
	defer slot.Unlock()
	if slot.cachedPage == nil || slot.number != page {
		return false
	}
	f(slot.cachedPage)
	return true
}

// get copies the entries at byte at of a page.
func (c *cache) get(page int64, at int, entries []byte) bool {
	return c.with(page, func(p *cachedPage) { copy(entries, p.entries[at:]) })
}

// set notes entries that have been stored.
func (c *cache) set(page int64, at int, entries []byte) {
	c.with(page, func(p *cachedPage) {
		copy(p.entries[at:], entries)
		for word := at / 4; word < (at+len(entries))/4; word++ {
			p.written[word/64] |= 1 << (word % 64)
		}
	})
}

// reconcile makes the cache and entries that have been read again agree.
func (c *cache) reconcile(page int64, at int, entries []byte) {
	c.with(page, func(p *cachedPage) {
		for i := 0; i < len(entries); i += 4 {
			if word := (at + i) / 4; p.written[word/64]>>(word%64)&1 != 0 {
				copy(entries[i:i+4], p.entries[at+i:])
			}
		}
		copy(p.entries[at:], entries)
	})
}

func (c *cache) drop(page int64) { c.with(page, func(p *cachedPage) { p.number = -1 }) }

func (c *cache) install(page int64, entries []byte) {
	slot := &c.slots[page%cacheSlots]
	slot.Lock()
	defer slot.Unlock()
	if slot.cachedPage == nil {
		if c.held.Load() >= ownPages && sharedInUse.Load() >= sharedPages {
			return
		}
		c.held.Add(1)
		sharedInUse.Add(1)
		slot.cachedPage = new(cachedPage)
	}
	slot.number = page
	copy(slot.entries[:], entries)
	clear(slot.written[:])
}

// release empties the cache.
func (c *cache) release() {
	for i := 0; i < cacheSlots && c.held.Load() > 0; i++ {
		slot := &c.slots[i]
		slot.Lock()
		if slot.cachedPage != nil {
			slot.cachedPage = nil
			c.held.Add(-1)
			sharedInUse.Add(-1)
		}
		slot.Unlock()
	}
}
