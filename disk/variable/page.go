package variable

import (
	"context"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

type pageState uint8

const (
	loading pageState = iota // belongs to the goroutine that is reading it
	clean                    // may be evicted
	dirty                    // stays until the next checkpoint
)

// A page is a node or a bitmap in memory: the payloads of its sectors, joined.
type page struct {
	block        int64
	state        pageState
	used         int64 // of a node: pointers that are not 0
	changed      int64 // the log position just after its last change
	newer, older *page
	data         [pageSize + 1]byte // one more, so that the last pointer loads as a word
}

func (p *page) pointer(slot int64) int64 {
	return int64(le.Uint64(p.data[slot*pointerSize:]) & (1<<(8*pointerSize) - 1))
}

func (p *page) setPointer(slot, block int64) {
	if p.pointer(slot) != 0 {
		p.used--
	}
	if block != 0 {
		p.used++
	}
	var word [8]byte
	le.PutUint64(word[:], uint64(block))
	copy(p.data[slot*pointerSize:], word[:pointerSize])
}

func (p *page) inUse(block int64) bool {
	i := block % groupBlocks
	return p.data[i/8]&(1<<(i%8)) != 0
}

func (p *page) mark(block, count int64, inUse bool) {
	for i := block % groupBlocks; count > 0; i, count = i+1, count-1 {
		if inUse {
			p.data[i/8] |= 1 << (i % 8)
		} else {
			p.data[i/8] &^= 1 << (i % 8)
		}
	}
}

func (p *page) magic() string {
	if isBitmap(p.block) {
		return bitmapMagic
	}
	return nodeMagic
}

func (p *page) encode(buf []byte, st stamp) {
	for i := range int64(sectorsPerBlock) {
		sector := buf[i*disk.SectorSize:]
		copy(sector, p.data[i*payloadSize:][:payloadSize])
		st.seal(sector, p.magic(), p.block*BlockSize+i*disk.SectorSize)
	}
}

func (p *page) decode(buf []byte, h *header, st stamp) error {
	for i := range int64(sectorsPerBlock) {
		sector := buf[i*disk.SectorSize:]
		if _, err := st.verify(sector, p.magic(), p.block*BlockSize+i*disk.SectorSize); err != nil {
			return err
		}
		copy(p.data[i*payloadSize:], sector[:payloadSize])
	}
	if isBitmap(p.block) {
		return nil
	}
	for slot := range int64(fanout) {
		if block := p.pointer(slot); block != 0 {
			if !h.allocatable(block) {
				return damaged(p.block*BlockSize, "a node points outside the data area")
			}
			p.used++
		}
	}
	return nil
}

// A cache holds every dirty page, and the clean ones that were used last. A
// *page from it is good only until Disk.mu is released.
type cache struct {
	pages        map[int64]*page
	ring         page // the clean pages; ring.newer is the oldest
	clean, dirty int
	maxClean     int
}

func (c *cache) init(maxClean int) {
	c.pages = map[int64]*page{}
	c.ring.newer, c.ring.older = &c.ring, &c.ring
	c.maxClean = maxClean
}

// get returns nil for a page that is absent or still loading.
func (c *cache) get(block int64) *page {
	p := c.pages[block]
	if p == nil || p.state == loading {
		return nil
	}
	c.setState(p, p.state)
	return p
}

func (c *cache) setState(p *page, s pageState) {
	switch p.state {
	case clean:
		p.older.newer, p.newer.older = p.newer, p.older
		c.clean--
	case dirty:
		c.dirty--
	}
	p.state = s
	switch s {
	case clean:
		p.older, p.newer = c.ring.older, &c.ring
		p.older.newer, p.newer.older = p, p
		c.clean++
	case dirty:
		c.dirty++
	}
}

// add returns an empty page for block, in the memory of an evicted one if the
// cache is full.
func (c *cache) add(block int64, s pageState) *page {
	c.drop(block)
	p := c.shrink(c.maxClean - 1)
	if p == nil {
		p = new(page)
	}
	*p = page{block: block}
	c.pages[block] = p
	c.setState(p, s)
	return p
}

// shrink evicts all but n clean pages, and returns the last to go.
func (c *cache) shrink(n int) (p *page) {
	for c.clean > n {
		p = c.ring.newer
		c.drop(p.block)
	}
	return p
}

func (c *cache) drop(block int64) {
	if p := c.pages[block]; p != nil {
		c.setState(p, loading)
		delete(c.pages, block)
	}
}

// load brings a page into the cache, or waits for whoever is doing so. It
// releases d.mu meanwhile, so the caller must look again. While the page is
// loading nobody can change or free it, so what is read cannot be stale.
func (d *Disk) load(ctx context.Context, block int64) error {
	if d.cache.pages[block] != nil {
		return d.wait(ctx)
	}
	p, h, st := d.cache.add(block, loading), d.h, d.stamp
	err := d.unlocked(func() error {
		buf := bufpool.Get(BlockSize)
		defer bufpool.Put(buf)
		if err := d.backing.Read(ctx, buf, block*BlockSize); err != nil {
			return err
		}
		return p.decode(buf, &h, st)
	})
	d.broadcast()
	switch {
	case d.cache.pages[block] != p: // only if the bitmap offered a live node as free
		return damaged(block*BlockSize, "a node is marked free")
	case err != nil:
		d.cache.drop(block)
	default:
		d.cache.setState(p, clean)
	}
	return err
}
