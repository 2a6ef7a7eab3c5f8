package format

const (
	pageMagic = "VLSDAMAP"

	// PageBits is how many stripes a map page covers, and how many map pages a
	// directory page covers.
	PageBits = 8192
	// StampStripes is how many stripes share a stamp.
	StampStripes = 64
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
	finish(b)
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
	if r.bad || owner != array || p.Number != number {
		return nil, ErrInvalid
	}
	return p, nil
}
