package sparse

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// A twin is an Array beside the plain bytes that it should hold from base on.
type twin struct {
	a    *Array
	data []byte
	used []bool // by page
}

func (w twin) change(base int64, off, n int, op byte) {
	if op > 1 {
		copy(w.data[off:], bytes.Repeat([]byte{op}, n))
		w.a.Write(w.data[off:off+n], base+int64(off))
	} else {
		clear(w.data[off : off+n])
		w.a.Zero(base+int64(off), int64(n), op == 1)
	}
	for page := off / PageSize; page <= (off+n-1)/PageSize; page++ {
		w.used[page] = op != 0 || !bytes.Equal(w.data[page*PageSize:][:PageSize], zeroPage[:])
	}
}

func TestAgainstSlices(t *testing.T) {
	const pages = 2*fan + 3
	rapid.Check(t, func(t *rapid.T) {
		base := rapid.SampledFrom([]int64{0, 1<<42 - 9*PageSize, 1<<63 - (pages+1)*PageSize}).Draw(t, "base")
		twins := []twin{{new(Array), make([]byte, pages*PageSize), make([]bool, pages)}}
		for range 20 {
			w := twins[rapid.IntRange(0, len(twins)-1).Draw(t, "twin")]
			off := rapid.IntRange(0, pages*8-1).Draw(t, "sector") * 512
			w.change(base, off, rapid.IntRange(1, len(w.data)-off).Draw(t, "n"), rapid.ByteRange(0, 3).Draw(t, "op"))
			if len(twins) < 4 && rapid.Bool().Draw(t, "clone") {
				twins = append(twins, twin{w.a.Clone(), slices.Clone(w.data), slices.Clone(w.used)})
			}
		}
		for _, w := range twins {
			got := make([]byte, len(w.data))
			if w.a.Read(got, base); !bytes.Equal(got, w.data) {
				t.Fatal("wrong bytes")
			}
			for page, used := range w.used {
				want := slices.Index(append(slices.Clone(w.used[page:]), !used), !used)
				if n, hole := w.a.Run(base+int64(page)*PageSize, int64(pages-page)*PageSize); hole == used || n != int64(want)*PageSize {
					t.Fatalf("at page %d: a run of %d bytes, hole %v", page, n, hole)
				}
			}
		}
	})
}
