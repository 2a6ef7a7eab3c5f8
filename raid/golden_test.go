package raid

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

var update = flag.Bool("update", false, "write the golden images that do not exist yet")

// goldenWork leaves data at home, in the log, trimmed and unallocated, and slabs
// that moved before and after a checkpoint. With no array it only computes what
// should be read.
func goldenWork(t *testing.T, a *Array) []byte {
	t.Helper()
	want := make([]byte, 1<<20)
	for step, r := range []struct{ off, n int }{
		{0, 786_500}, {0, 786_500}, {5000, 9000}, {81920, 163840}, {70_000, 20_000}, {1_040_000, 100}, {512 << 10, 256 << 10},
	} {
		p := want[r.off : r.off+r.n]
		for i := range p {
			p[i] = byte((r.off+i)/512*7 + step)
		}
		switch {
		case step == 3:
			if clear(p); a != nil {
				must(t, a.Zero(ctx, int64(r.off), int64(r.n), 0))
			}
		case a != nil:
			must(t, a.Write(ctx, p, int64(r.off)))
		}
		if a != nil && step == 2 {
			must(t, a.drain())
		}
	}
	return want
}

func writeGolden(t *testing.T, k kind, path string) {
	t.Helper()
	var disks []*disk.Memory
	for range k.members {
		disks = append(disks, disk.NewMemory(minMember))
	}
	a, err := Create(ctx, k.Geometry, plainOffers(disks), Options{manual: true, tinySlabs: true})
	must(t, err)
	goldenWork(t, a)
	a.abandon()
	var image bytes.Buffer
	w, _ := gzip.NewWriterLevel(&image, gzip.BestCompression)
	for _, d := range disks {
		_, err := w.Write(contents(t, d))
		must(t, err)
	}
	must(t, w.Close())
	must(t, os.WriteFile(path, image.Bytes(), 0o644))
}

// The images are members of format version 1, as a killed process left them. They never change.
func TestGoldenImages(t *testing.T) {
	eachKind(t, kinds, func(t *testing.T, k kind) {
		path := filepath.Join("testdata", fmt.Sprintf("v1-%s.gz", k))
		if _, err := os.Stat(path); err != nil && *update {
			writeGolden(t, k, path)
		}
		image, err := os.ReadFile(path)
		must(t, err)
		want := goldenWork(t, nil)
		r, err := gzip.NewReader(bytes.NewReader(image))
		must(t, err)
		var disks []*disk.Memory
		p := make([]byte, minMember)
		for i := range k.members {
			disks = append(disks, disk.NewMemory(minMember))
			_, err := io.ReadFull(r, p)
			must(t, err)
			for off := 0; off < len(p); off += block {
				if !isZero(p[off:][:block]) {
					must(t, disks[i].Write(ctx, p[off:][:block], int64(off)))
				}
			}
		}
		for _, lost := range []int{0, k.tolerance()} {
			a, err := Open(ctx, plainOffers(disks)[lost:], Options{})
			must(t, err)
			got := make([]byte, len(want))
			if err := a.Read(ctx, got, 0); err != nil || !bytes.Equal(got, want) {
				t.Errorf("with %d lost: wrong bytes or %v", lost, err)
			}
			must(t, errors.Join(checkParity(a), a.drain(), checkSites(a)))
			must(t, a.Close())
		}
	})
}
