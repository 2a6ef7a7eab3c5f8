package checksum

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"hash/crc32"
	"io"
	"os"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

var update = flag.Bool("update", false, "write the golden images; only for a new format version")

const (
	goldenHome = "at home, across two groups"
	goldenLast = "the last write"
	goldenAt   = groupUnit*blockSize - 9
)

// The first image has a trim and a write in its log. The second has its attributes
// in its last 512 KiB.
var goldens = []struct {
	path string
	o    Options
	size int64
}{
	{"testdata/v1-crc32c-logged.img.gz", Options{Algorithm: CRC32C}, 9 * mib},
	{"testdata/v1-sha256-apart.img.gz", Options{Algorithm: SHA256, Unlogged: true}, 9*mib + 512<<10},
}

func mount(t testing.TB, image []byte, o *Options) *disk.Memory {
	load := func(p []byte) *disk.Memory {
		m := disk.NewMemory(int64(len(p)))
		must(t, m.Write(t.Context(), p, 0))
		return m
	}
	if len(image) > 9*mib {
		o.Attributes = load(image[9*mib:])
	}
	return load(image[:9*mib])
}

func writeGolden(t *testing.T, path string, o Options, image []byte) {
	ctx, below := t.Context(), mount(t, image, &o)
	d := create(t, below, o)
	must(t, errors.Join(d.Write(ctx, []byte(goldenHome), goldenAt), d.Write(ctx, fill(1, 3*blockSize), 0), d.Close()))
	d = open(t, below, o)
	must(t, errors.Join(d.Write(ctx, []byte(goldenLast), 0), d.Flush(ctx), d.Zero(ctx, blockSize, 2*blockSize, 0)))
	if must(t, below.Read(ctx, image[:9*mib], 0)); o.Attributes != nil {
		must(t, o.Attributes.Read(ctx, image[9*mib:], 0))
	}
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, err := z.Write(image)
	must(t, errors.Join(err, z.Close(), os.WriteFile(path, packed.Bytes(), 0o644)))
}

func TestGolden(t *testing.T) {
	for _, g := range goldens {
		if *update {
			writeGolden(t, g.path, g.o, make([]byte, g.size))
		}
		packed, err := os.ReadFile(g.path)
		must(t, err)
		z, err := gzip.NewReader(bytes.NewReader(packed))
		must(t, err)
		image, err := io.ReadAll(z)
		must(t, err)
		var o Options
		below := mount(t, image, &o)
		info, err := Inspect(t.Context(), below)
		if must(t, err); info.Algorithm != g.o.Algorithm || info.Logged == g.o.Unlogged || info.SeparateAttributes != (o.Attributes != nil) {
			t.Errorf("%s: %+v", g.path, info)
		}
		want, got := make([]byte, info.Size), make([]byte, info.Size)
		copy(want, fill(1, blockSize))
		copy(want, goldenLast)
		copy(want[goldenAt:], goldenHome)
		if must(t, open(t, below, o).Read(t.Context(), got, 0)); !bytes.Equal(got, want) {
			t.Errorf("%s holds other bytes", g.path)
		}
	}
}

// FuzzOpen changes a layer's header and log, and seals them again so that the
// changes get past their checksums.
func FuzzOpen(f *testing.F) {
	f.Add([]byte{}, []byte{})
	f.Add(append(make([]byte, 48), 0xff, 0xff), append(make([]byte, 16), 1, 0, 0, 0, 0, 0, 0, 0, 7))
	f.Add(append(make([]byte, 16), 1, 0, 0, 0, 3), []byte{3})
	f.Fuzz(func(t *testing.T, headerChange, logChange []byte) {
		ctx, below := t.Context(), disk.NewMemory(256<<10)
		d := create(t, below, Options{})
		must(t, d.Write(ctx, fill(1, 9000), 5))
		change := func(off int64, n int, by []byte, seal func([]byte)) {
			p := make([]byte, n)
			must(t, below.Read(ctx, p, off))
			for i := range min(n, len(by)) {
				p[i] ^= by[i]
			}
			seal(p)
			must(t, below.Write(ctx, p, off))
		}
		for _, at := range []int64{0, tailOf(below)} {
			change(at, headerSize, headerChange, func(p []byte) {
				le.PutUint32(p[headerSize-4:], crc32.Checksum(p[:headerSize-4], castagnoli))
			})
		}
		change(d.layout.logTable, minSlots*recordSize, logChange, func(p []byte) {
			for slot := range int64(minSlots) {
				le.PutUint32(p[slot*recordSize+4:], d.sums.recordCRC(p[slot*recordSize:], slot))
			}
		})
		d, err := Open(ctx, below, Options{Force: true})
		if err != nil {
			return
		}
		defer d.Close()
		if d.Size() > below.Size() {
			t.Fatalf("a layer of %d bytes", d.Size())
		}
		_ = d.Read(ctx, make([]byte, d.Size()), 0)
		_, _ = d.Extents(ctx, 0, d.Size())
		if got := make([]byte, blockSize); d.Write(ctx, fill(2, blockSize), 0) == nil {
			if must(t, d.Read(ctx, got, 0)); !bytes.Equal(got, fill(2, blockSize)) {
				t.Fatal("a write was lost")
			}
		}
	})
}
