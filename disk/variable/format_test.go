package variable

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

var update = flag.Bool("update", false, "write the golden image; only for a new format version")

const goldenPath = "testdata/v1.img.gz"

// The golden image was left by a kill: part of it is in the tree, part in the log.
func writeGolden(t *testing.T) {
	ctx, backing := t.Context(), disk.NewMemory(MinBacking)
	d := create(t, backing, 1<<30)
	put(t, d, 1, 0, 3*BlockSize)
	put(t, d, 2, leafSpan, BlockSize)
	must(t, d.Grow(ctx, 1<<40))
	must(t, d.Zero(ctx, BlockSize, BlockSize, 0))
	must(t, d.Zero(ctx, leafSpan, BlockSize, 0))
	put(t, d, 3, 1<<40-100, 100)

	image := make([]byte, MinBacking)
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(t, backing.Read(ctx, image, 0))
	_, err := w.Write(image)
	must(t, errors.Join(err, w.Close(), os.WriteFile(goldenPath, packed.Bytes(), 0o644)))
}

func goldenImage(t testing.TB) []byte {
	packed, err := os.ReadFile(goldenPath)
	must(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	must(t, err)
	image, err := io.ReadAll(r)
	must(t, err)
	return image
}

func diskOf(t testing.TB, image []byte) disk.Disk {
	backing := disk.NewMemory(int64(len(image)))
	must(t, backing.Write(t.Context(), image, 0))
	return backing
}

func wantGolden(t *testing.T, backing disk.Disk) {
	t.Helper()
	d := reopen(t, backing)
	wantExtents(t, d, BlockSize, -BlockSize, BlockSize, -(1<<40 - 4*BlockSize), BlockSize)
	expect(t, d, 1, 0, BlockSize)
	expect(t, d, 1, 2*BlockSize, BlockSize)
	expect(t, d, 3, 1<<40-100, 100)
}

func TestGolden(t *testing.T) {
	if *update {
		writeGolden(t)
	}
	backing := &hooked{Disk: diskOf(t, goldenImage(t))}
	wantGolden(t, backing)
	info, err := Inspect(t.Context(), backing)
	must(t, err)
	want := Usage{Capacity: mib, Data: 3 * BlockSize, Metadata: 12 * BlockSize, Free: 113 * BlockSize}
	if info.Version != 1 || info.Size != 1<<40 || len(info.ID) != 32 || info.Usage != want {
		t.Errorf("got %+v", info)
	}
}

// reseal gives the sector at off the checksum of what it now holds.
func reseal(image []byte, off int) {
	le.PutUint32(image[off+checksumAt:], crc32.Checksum(image[off:off+checksumAt], castagnoli))
}

func TestOpenDamagedImage(t *testing.T) {
	const backup, log = MinBacking / 2, logStart * BlockSize
	for name, c := range map[string]struct {
		edit func(image []byte) []byte
		want error
	}{
		"first header zeroed":   {func(b []byte) []byte { clear(b[:512]); return b }, nil},
		"first header flipped":  {func(b []byte) []byte { b[3]++; return b }, nil},
		"second header flipped": {func(b []byte) []byte { b[backup+3]++; return b }, nil},
		"compatible feature":    {func(b []byte) []byte { b[compatibleAt] = 1; reseal(b, 0); return b }, nil},
		"both headers flipped":  {func(b []byte) []byte { b[3]++; b[backup+3]++; return b }, disk.ErrCorrupt},
		"both headers zeroed":   {func(b []byte) []byte { clear(b[:512]); clear(b[backup:][:512]); return b }, disk.ErrForeign},
		"log flipped":           {func(b []byte) []byte { b[log+9]++; return b }, disk.ErrCorrupt},
		"truncated":             {func(b []byte) []byte { return b[:backup] }, disk.ErrCorrupt},
		"later version":         {func(b []byte) []byte { b[versionAt]++; reseal(b, 0); return b }, disk.ErrVersion},
		"incompatible feature":  {func(b []byte) []byte { b[backup+incompatibleAt] = 1; reseal(b, backup); return b }, disk.ErrVersion},
	} {
		t.Run(name, func(t *testing.T) {
			backing := diskOf(t, c.edit(goldenImage(t)))
			_, err := Open(t.Context(), backing)
			if wantErr(t, err, c.want); err == nil {
				wantGolden(t, backing)
			}
			if backing.Size() >= MinBacking {
				_, err = Create(t.Context(), backing, mib, Options{})
				wantErr(t, err, disk.ErrForeign)
			}
		})
	}
}

func TestCreateNeedsABlankDiskOrForce(t *testing.T) {
	for _, size := range []int64{0, 100, MinBacking} {
		_, err := Open(t.Context(), disk.NewMemory(size))
		wantErr(t, err, disk.ErrBlank)
	}
	if _, err := Create(t.Context(), disk.NewMemory(MinBacking-1), mib, Options{}); err == nil {
		t.Error("created on a disk that is too small")
	}

	// The old second header, which lies elsewhere, must not outlive a forced Create.
	backing := diskOf(t, append(goldenImage(t), make([]byte, 3*mib)...))
	_, err := Create(t.Context(), backing, mib, Options{Force: true})
	must(t, err)
	put(t, backing, 0, 0, 512)
	wantExtents(t, reopen(t, backing), -mib)
}

// FuzzOpen patches a metadata sector of the golden image, and mends its checksum
// so that the patch gets past it.
func FuzzOpen(f *testing.F) {
	golden := goldenImage(f)
	var sectors []int
	for off := 0; off < len(golden); off += BlockSize {
		if bytes.HasPrefix(golden[off+magicAt:], []byte("VLSDVAR")) {
			f.Add(uint8(len(sectors)), uint16(8), []byte{0x7F})
			f.Add(uint8(len(sectors)), uint16(0), []byte{5, 0, 0, 0, 0, 0, 1, 0, 0})
			sectors = append(sectors, off)
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, at uint16, patch []byte) {
		ctx, image, off := t.Context(), bytes.Clone(golden), sectors[int(which)%len(sectors)]
		copy(image[off:][at%disk.SectorSize:disk.SectorSize], patch)
		reseal(image, off)
		d, err := Open(ctx, diskOf(t, image))
		if err != nil {
			if !errors.Is(err, disk.ErrCorrupt) && !errors.Is(err, disk.ErrVersion) {
				t.Fatalf("an error of the wrong class: %v", err)
			}
			return
		}
		// These may fail, but not panic or hang.
		p := make([]byte, min(d.Size(), 4*BlockSize))
		_ = d.Read(ctx, p, 0)
		_, _ = d.Extents(ctx, 0, d.Size())
		_ = d.Write(ctx, p, (d.Size()-int64(len(p)))/2)
		_ = d.Zero(ctx, 0, int64(len(p)), 0)
		_ = d.Write(ctx, p, 0)
		_ = d.Close()
	})
}
