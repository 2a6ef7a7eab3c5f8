package format

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

var (
	sampleLabel = Label{
		Array: ID{1}, Self: ID{2}, Generation: 3, Created: 4, Clean: true,
		Shape: Shape{"jbod", "mpg", 5, 60, 7, 8, 9, 4, 2, []int64{10, 11}, []layout.Segment{{Slot: 1, Chunks: 12}}},
		Log:   Log{1 << 63, 14, 15, 16, 17},
		Scrub: Scrub{1, 2, 3, 4, 5, 6, 7}, LastScrub: Scrub{8, 9, 10, 11, 12, 13, 14},
		Roster: []Member{
			{ID{2}, "d0", Rebuilding, "why", 1, true, 18, 19, 20, 21, 1<<64 - 1, disk.Counters{MediumErrors: 22, SMARTWarnings: 23}},
			{ID: ID{3}, Role: Spare, Slot: NoSlot},
		},
		Bad: []Bad{{1, 24, 25}}, Vacant: []int64{16, 0},
	}
	sampleRecord = Record{
		Batch: Batch{1, 2, 3, 4, 5, []Part{{6, 7, 8}, {9, 10, 11}}, []Entry{{Move, 12, 13, 14, 1 << 63, 16, 19, 20}}},
		Slot:  1, Sums: []uint32{17, 18},
	}
	samplePage = Page{Number: 5, Generation: 6, Bits: Bits{7, 31: 8}, Written: Bits{11, 31: 12}, Stamps: [32]uint64{9, 31: 10}}
)

func encodePage(p *Page) []byte {
	b := make([]byte, Block)
	p.Encode(b, ID{1})
	return b
}

func TestRoundTrip(t *testing.T) {
	if got, err := DecodeLabel(sampleLabel.Encode(nil)); err != nil || !reflect.DeepEqual(*got, sampleLabel) {
		t.Errorf("label: %+v, %v", got, err)
	}
	if got, err := DecodeRecord(sampleRecord.Encode(nil, ID{1}), ID{1}); err != nil || !reflect.DeepEqual(*got, sampleRecord) {
		t.Errorf("record: %+v, %v", got, err)
	}
	if got, err := DecodePage(encodePage(&samplePage), ID{1}, 5); err != nil || !reflect.DeepEqual(*got, samplePage) {
		t.Errorf("page: %+v, %v", got, err)
	}
}

func TestPageHoldsEverySite(t *testing.T) {
	const last = PageBits/MinSlab - 1
	want := map[int64]int64{0: 0, 7: 1<<32 - 1, last: 1<<40 - 2}
	p := samplePage.Clone()
	for i, site := range want {
		p.SetSite(i, site)
	}
	p.Clone().SetSite(0, 99)
	got, err := DecodePage(encodePage(p), ID{1}, 5)
	if err != nil {
		t.Fatal(err)
	}
	for i := range int64(last + 1) {
		site, moved := got.Site(i)
		if to, has := want[i]; moved != has || has && site != to {
			t.Errorf("slab %d: site %d, moved %v", i, site, moved)
		}
	}
}

func TestRecordBlocksIsExact(t *testing.T) {
	r := sampleRecord
	for len(r.Sums) < 2100 {
		r.Sums = append(r.Sums, 0)
		if got, want := RecordBlocks(2, 1, len(r.Sums))*Block, len(r.Encode(nil, ID{})); got != want {
			t.Fatalf("with %d sums: %d bytes, want %d", len(r.Sums), got, want)
		}
	}
}

func TestLargestLabelFits(t *testing.T) {
	long := strings.Repeat("x", 300)
	l := Label{
		Shape:  Shape{Level: long, MapOffsets: make([]int64, MaxSlots), Segments: make([]layout.Segment, MaxSegments)},
		Roster: slices.Repeat([]Member{{Name: long, Reason: long}}, MaxRoster),
		Bad:    make([]Bad, MaxBad),
		Vacant: make([]int64, MaxVacant),
	}
	if n := len(l.Encode(nil)); n > LabelArea {
		t.Errorf("%d bytes", n)
	}
}

// reseal gives b the right checksum, so that a fuzzer gets past it.
func reseal(b []byte) []byte {
	b = append(slices.Clone(b), make([]byte, Block)...)
	if n := int(le.Uint32(b[12:])); n >= frameHeader && n <= len(b) {
		le.PutUint32(b[8:], Sum(b[12:n]))
	}
	return b
}

func TestFeatureBits(t *testing.T) {
	for at, want := range map[int]error{16: disk.ErrVersion, 20: nil, 24: disk.ErrVersion} {
		b := sampleLabel.Encode(nil)
		b[at] ^= 2
		if _, err := DecodeLabel(b); !errors.Is(err, ErrInvalid) {
			t.Errorf("byte %d flipped: %v", at, err)
		}
		if _, err := DecodeLabel(reseal(b)); !errors.Is(err, want) {
			t.Errorf("byte %d changed: %v, want %v", at, err, want)
		}
	}
}

func FuzzLabel(f *testing.F) {
	f.Add(sampleLabel.Encode(nil)[:700])
	f.Fuzz(func(t *testing.T, b []byte) {
		if l, err := DecodeLabel(reseal(b)); err == nil {
			if again, err := DecodeLabel(l.Encode(nil)); err != nil || !reflect.DeepEqual(l, again) {
				t.Fatalf("%+v came back as %+v, %v", l, again, err)
			}
		}
	})
}

func FuzzRecord(f *testing.F) {
	f.Add(sampleRecord.Encode(nil, ID{1})[:200])
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, err := DecodeRecord(reseal(b), ID{1}); err == nil {
			if again, err := DecodeRecord(r.Encode(nil, ID{1}), ID{1}); err != nil || !reflect.DeepEqual(r, again) {
				t.Fatalf("%+v came back as %+v, %v", r, again, err)
			}
		}
	})
}

func FuzzPage(f *testing.F) {
	f.Add(encodePage(&samplePage))
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, err := DecodePage(reseal(b), ID{1}, 5); err == nil {
			if again, err := DecodePage(encodePage(p), ID{1}, 5); err != nil || !reflect.DeepEqual(p, again) {
				t.Fatalf("the page came back changed: %v", err)
			}
		}
	})
}
