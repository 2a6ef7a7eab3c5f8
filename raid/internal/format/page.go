package format

import "slices"

const (
	pageMagic = "VLSDAMAP"

	// PageBits is how many stripes a map page covers, and how many map pages a
	// directory page covers.
	PageBits = 2048
	// StampStripes is how many stripes share a stamp.
	StampStripes = 64
	// MinSlab is the fewest stripes in a slab that leave room in a page for its sites.
	MinSlab = 4

	siteSize = 5
)

// Bits holds one bit for each thing that a page covers.
type Bits [PageBits / 64]uint64

// Has reports whether bit i is set.
func (b *Bits) Has(i int64) bool { return b[i/64]&(1<<(i%64)) != 0 }

// Set sets bit i.
func (b *Bits) Set(i int64) { b[i/64] |= 1 << (i % 64) }

// Clear clears bit i.
func (b *Bits) Clear(i int64) { b[i/64] &^= 1 << (i % 64) }

// A Page is one block of the allocation map. Directory pages come first, and say
// which of the others have ever been written; those say which stripes are allocated.
type Page struct {
	Number     int64  // a directory page's has DirectoryPage set
	Generation uint64 // of two copies, the higher is right
	Bits       Bits
	// Written marks the stripes that were written while a member was behind, and
	// Stamps holds the last epoch that marked one, for each word of Written.
	Written Bits
	Stamps  [PageBits / StampStripes]uint64
	// sites has each slab's site plus one, or 0 if it never moved. It may stop short.
	sites []byte
}

// Clone returns a copy that can be changed.
func (p *Page) Clone() *Page {
	clone := *p
	clone.sites = slices.Clone(p.sites)
	return &clone
}

// Site returns where the page's i'th slab lies, if it has ever moved.
func (p *Page) Site(i int64) (site int64, moved bool) {
	if int(i+1)*siteSize > len(p.sites) {
		return 0, false
	}
	b := p.sites[i*siteSize:]
	n := int64(le.Uint32(b)) | int64(b[4])<<32
	return n - 1, n != 0
}

// SetSite moves the page's i'th slab.
func (p *Page) SetSite(i, site int64) {
	if short := int(i+1)*siteSize - len(p.sites); short > 0 {
		p.sites = append(p.sites, make([]byte, short)...)
	}
	b := p.sites[i*siteSize:]
	le.PutUint32(b, uint32(site+1))
	b[4] = byte((site + 1) >> 32)
}

// DirectoryPage marks the number of a directory page.
const DirectoryPage = 1 << 62

func (p *Page) words() [3][]uint64 { return [3][]uint64{p.Bits[:], p.Written[:], p.Stamps[:]} }

// Encode writes the page over b, which must hold a block.
func (p *Page) Encode(b []byte, array ID) {
	b = appendInts(begin(b, pageMagic, array), p.Number, int64(p.Generation))
	for _, words := range p.words() {
		for _, w := range words {
			b = le.AppendUint64(b, w)
		}
	}
	finish(append(le.AppendUint32(b, uint32(len(p.sites)/siteSize)), p.sites...))
}

// DecodePage parses the page with the given number.
func DecodePage(b []byte, array ID, number int64) (*Page, error) {
	owner, r, err := open(b, pageMagic)
	if err != nil {
		return nil, err
	}
	p := &Page{Number: r.i64(), Generation: r.u64()}
	for _, words := range p.words() {
		for i := range words {
			words[i] = r.u64()
		}
	}
	if n := r.count(siteSize); n > 0 {
		p.sites = slices.Clone(r.take(n * siteSize))
	}
	if r.bad || owner != array || p.Number != number || len(p.sites) > PageBits/MinSlab*siteSize {
		return nil, ErrInvalid
	}
	return p, nil
}
