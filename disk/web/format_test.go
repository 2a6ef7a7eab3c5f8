package web

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"hash/crc32"
	"io/fs"
	"os"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

var update = flag.Bool("update", false, "write the golden store; only for a new format version")

const (
	goldenPath = "testdata/v1.zip"
	goldenText = "across two maps"
	goldenAt   = 1<<31 - 6
)

func writeGolden(t *testing.T) {
	b := newBucket(t, nil)
	must(t, create(t, b.uri, 1<<40).Write(t.Context(), []byte(goldenText), goldenAt))
	var packed bytes.Buffer
	z := zip.NewWriter(&packed)
	for name, object := range b.snapshot() {
		w, err := z.Create(name)
		must(t, err)
		_, err = w.Write(object)
		must(t, err)
	}
	must(t, errors.Join(z.Close(), os.WriteFile(goldenPath, packed.Bytes(), 0o644)))
}

func goldenObjects(t testing.TB) map[string][]byte {
	z, err := zip.OpenReader(goldenPath)
	must(t, err)
	defer z.Close()
	objects := map[string][]byte{}
	for _, f := range z.File {
		objects[f.Name], err = fs.ReadFile(z, f.Name)
		must(t, err)
	}
	return objects
}

func reseal(object []byte) {
	le.PutUint32(object[checksumAt:], crc32.Checksum(object[versionAt:], castagnoli))
}

func TestGolden(t *testing.T) {
	if *update {
		writeGolden(t)
	}
	first, second := manifestNames[0], manifestNames[1]
	for name, c := range map[string]struct {
		edit func(objects map[string][]byte)
		want error
	}{
		"intact":               {func(map[string][]byte) {}, nil},
		"first lost":           {func(o map[string][]byte) { delete(o, first) }, nil},
		"second flipped":       {func(o map[string][]byte) { o[second][50]++ }, nil},
		"both flipped":         {func(o map[string][]byte) { o[first][50]++; o[second][50]++ }, disk.ErrCorrupt},
		"compatible feature":   {func(o map[string][]byte) { o[first][compatibleAt]++; reseal(o[first]) }, nil},
		"incompatible feature": {func(o map[string][]byte) { o[first][incompatibleAt]++; reseal(o[first]) }, disk.ErrVersion},
	} {
		t.Run(name, func(t *testing.T) {
			objects := goldenObjects(t)
			c.edit(objects)
			d, err := Open(t.Context(), newBucket(t, objects).uri, Options{})
			if wantErr(t, err, c.want); err != nil {
				return
			}
			expect(t, d, []byte("\x00"+goldenText+"\x00"), goldenAt-1)
			if d.Size() != 1<<40 || d.ReadOnly() {
				t.Errorf("size %d, read-only %v", d.Size(), d.ReadOnly())
			}
		})
	}
}

func FuzzManifest(f *testing.F) {
	f.Add(goldenObjects(f)[manifestNames[0]])
	f.Add([]byte(manifestKind.magic))
	f.Fuzz(func(t *testing.T, object []byte) {
		if object = bytes.Clone(object); len(object) >= headSize {
			reseal(object)
		}
		m, err := decodeManifest(object)
		if err != nil {
			return
		}
		if again, err := decodeManifest(m.encode()); err != nil || again != m || m.size > maxSize {
			t.Errorf("accepted a size of %d; written out, it gives %v", m.size, err)
		}
	})
}
