package web

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestNginxStoreConforms(t *testing.T) {
	url, _ := startNginx(t)
	n := 0
	disktest.Run(t, func(t *testing.T) disk.Disk {
		n++
		return create(t, fmt.Sprintf("%s/dav/disk%%20%d/", url, n), 2<<20+100)
	})
}

func TestNginxStoreVanishes(t *testing.T) {
	url, root := startNginx(t)
	ctx, uri, dir := t.Context(), url+"/dav/a/", filepath.Join(root, "dav", "a")
	d := create(t, uri, 1<<30)
	must(t, d.Write(ctx, []byte("kept"), 5))
	must(t, d.Flush(ctx))
	reader := open(t, uri)

	// As when the server's own disk is unmounted, and leaves an empty folder.
	must(t, os.Rename(dir, dir+".away"))
	must(t, os.Mkdir(dir, 0o755))
	wantErr(t, reader.Read(ctx, make([]byte, 4), 5), disk.ErrLink)
	_, err := Open(ctx, uri, Options{})
	wantErr(t, err, disk.ErrBlank)
	must(t, d.Write(ctx, make([]byte, objectSize), 0))
	wantErr(t, d.Flush(ctx), disk.ErrLink)

	must(t, os.RemoveAll(dir))
	must(t, os.Rename(dir+".away", dir))
	wantErr(t, d.Close(), disk.ErrLink)
	expect(t, open(t, uri), []byte("kept"), 5)
}

func TestNginxRefusals(t *testing.T) {
	url, _ := startNginx(t)
	as := func(password string) string {
		return strings.Replace(url, "//", "//user:"+password+"@", 1) + "/dav/private/?token=hidden"
	}
	must(t, create(t, as("secret"), 1<<20).Close())
	for uri, class := range map[string]error{
		as("secret"):     disk.ErrForeign,
		as("secret2"):    disk.ErrLink,
		url + "/static/": disk.ErrReadOnly,
		strings.Replace(as("secret"), "http", "https", 1): disk.ErrLink,
	} {
		_, err := Create(t.Context(), uri, 1<<20, Options{})
		wantErr(t, err, class)
		if s := err.Error(); strings.Contains(s, "secret") || strings.Contains(s, "hidden") {
			t.Errorf("the error gives a secret away: %v", err)
		}
	}
}

func TestNginxResource(t *testing.T) {
	url, root := startNginx(t)
	ctx, path := t.Context(), filepath.Join(root, "a.img")
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	image := make([]byte, maxRange+12345)
	for i := range image {
		image[i] = byte(rng.Uint32())
	}
	must(t, os.WriteFile(path, image, 0o644))

	d := open(t, url+"/a.img")
	if !d.ReadOnly() || d.Size() != int64(len(image)) {
		t.Fatalf("read-only %v, size %d", d.ReadOnly(), d.Size())
	}
	expect(t, d, image, 0)
	for range 100 {
		off := rng.IntN(len(image))
		expect(t, d, image[off:min(len(image), off+rng.IntN(9000))], int64(off))
	}
	wantErr(t, d.Read(ctx, make([]byte, 2), d.Size()-1), disk.ErrOutOfRange)
	wantErr(t, d.Write(ctx, []byte{1}, 0), disk.ErrReadOnly)
	wantErr(t, d.Zero(ctx, 0, 1, 0), disk.ErrReadOnly)
	wantErr(t, d.Grow(ctx, 1<<30), disk.ErrUnsupported)
	if list, err := d.Extents(ctx, 5, 100); err != nil || len(list) != 1 || list[0] != (disk.Extent{Length: 100}) {
		t.Errorf("extents %v, %v", list, err)
	}

	for name, change := range map[string]func() error{
		"touched":   func() error { return os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)) },
		"truncated": func() error { return os.Truncate(path, 1000) },
		"emptied":   func() error { return os.Truncate(path, 0) },
	} {
		must(t, os.WriteFile(path, image, 0o644))
		d := open(t, url+"/a.img")
		must(t, change())
		for _, off := range []int64{5000, 0} {
			if err := d.Read(ctx, make([]byte, 10), off); err == nil || !strings.Contains(err.Error(), "has changed") {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
	must(t, os.Remove(path))
	wantErr(t, d.Read(ctx, make([]byte, 1), 0), disk.ErrLink)
	_, err := Open(ctx, url+"/a.img", Options{})
	wantErr(t, err, disk.ErrLink)
}
