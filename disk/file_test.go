package disk_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func wantErr(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func open(t *testing.T, path string, o disk.FileOptions) *disk.File {
	t.Helper()
	f, err := disk.OpenFile(path, o)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func create(t *testing.T, size int64) (*disk.File, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.img")
	return open(t, path, disk.FileOptions{Create: true, Size: size}), path
}

func allocated(t *testing.T, path string) int64 {
	t.Helper()
	var stat unix.Stat_t
	must(t, unix.Stat(path, &stat))
	return stat.Blocks * 512
}

func ones(n int) []byte { return bytes.Repeat([]byte{1}, n) }

func TestFileConforms(t *testing.T) {
	disktest.Run(t, func(t *testing.T) disk.Disk {
		f, _ := create(t, 4<<20+77)
		return f
	})
}

func TestDirectFileConforms(t *testing.T) {
	disktest.Run(t, func(t *testing.T) disk.Disk {
		f, err := disk.OpenFile(filepath.Join(t.TempDir(), "d"), disk.FileOptions{Create: true, Size: 4<<20 + 77, Direct: true})
		if err != nil {
			testenv.Skip(t, err.Error())
		}
		return f
	})
}

func TestOpenFile(t *testing.T) {
	f, path := create(t, 1<<20)
	dir := filepath.Dir(path)
	must(t, f.Write(t.Context(), ones(10), 0))
	for _, o := range []disk.FileOptions{{}, {ReadOnly: true}, {Create: true, Size: 1}} {
		_, err := disk.OpenFile(path, o)
		wantErr(t, "a second opener", err, disk.ErrLocked)
	}
	must(t, f.Close())
	wantErr(t, "a write after Close", f.Write(t.Context(), ones(1), 0), disk.ErrLink)

	f = open(t, path, disk.FileOptions{Create: true, Size: 4096})
	if f.Size() != 1<<20 {
		t.Fatalf("Create resized the file to %d", f.Size())
	}
	must(t, f.Close())

	open(t, path, disk.FileOptions{ReadOnly: true})
	f = open(t, path, disk.FileOptions{ReadOnly: true})
	wantErr(t, "Write", f.Write(t.Context(), ones(1), 0), disk.ErrReadOnly)
	wantErr(t, "Zero", f.Zero(t.Context(), 0, 1, 0), disk.ErrReadOnly)
	got := make([]byte, 10)
	if must(t, f.Read(t.Context(), got, 0)); !bytes.Equal(got, ones(10)) {
		t.Fatalf("read %v", got)
	}
	must(t, f.Close())

	_, err := disk.OpenFile(filepath.Join(dir, "absent"), disk.FileOptions{})
	wantErr(t, "an absent file", err, fs.ErrNotExist)
	must(t, unix.Mkfifo(filepath.Join(dir, "fifo"), 0o600))
	for _, odd := range []string{dir, filepath.Join(dir, "fifo")} {
		if _, err := disk.OpenFile(odd, disk.FileOptions{}); err == nil {
			t.Errorf("%s opened", odd)
		}
	}
}

func TestFileIsSparse(t *testing.T) {
	const mib = 1 << 20
	ctx := t.Context()
	f, path := create(t, 1<<40)
	wantExtents(t, f, hole(1<<40))
	must(t, f.Write(ctx, ones(4*mib), 4*mib))
	wantExtents(t, f, hole(4*mib), data(4*mib), hole(1<<40-8*mib))
	must(t, f.Zero(ctx, 0, 1<<40, disk.ZeroFast))
	wantExtents(t, f, hole(1<<40))
	if n := allocated(t, path); n >= mib {
		t.Fatalf("%d bytes are allocated after a trim", n)
	}
	must(t, f.Zero(ctx, 0, 2*mib, disk.ZeroKeep))
	if n := allocated(t, path); n < 2*mib {
		t.Fatalf("%d bytes are allocated after ZeroKeep", n)
	}
}

func TestFileVanishes(t *testing.T) {
	ctx := t.Context()
	f, path := create(t, 1<<20)
	must(t, f.Flush(ctx))
	must(t, os.Remove(path))
	wantErr(t, "Flush of a deleted file", f.Flush(ctx), disk.ErrLink)

	for name, call := range map[string]func(*disk.File) error{
		"Read":    func(f *disk.File) error { return f.Read(ctx, make([]byte, 8192), 0) },
		"Flush":   func(f *disk.File) error { return f.Flush(ctx) },
		"Grow":    func(f *disk.File) error { return f.Grow(ctx, 2<<20) },
		"Extents": func(f *disk.File) error { _, err := f.Extents(ctx, 8192, 1); return err },
	} {
		f, path = create(t, 1<<20)
		must(t, os.Truncate(path, 4096))
		wantErr(t, name+" of a truncated file", call(f), disk.ErrLink)
		wantErr(t, "a write that would hide the truncation", f.Write(ctx, ones(1), 1<<20-1), disk.ErrLink)
	}
}

func TestFileTakesNewRoom(t *testing.T) {
	f, path := create(t, 1<<20)
	must(t, os.Truncate(path, 3<<20))
	if must(t, f.Grow(t.Context(), 2<<20)); f.Size() != 3<<20 {
		t.Fatalf("size %d", f.Size())
	}
}

func evict(t *testing.T, path string) {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	must(t, errors.Join(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()))
}

func TestColdReadsRaceCancellation(t *testing.T) {
	f, path := create(t, 3<<20)
	must(t, f.Write(t.Context(), ones(3<<20), 0))
	must(t, f.Flush(t.Context()))
	for i := range 20 {
		evict(t, path)
		ctx, cancel := context.WithCancel(t.Context())
		if i%2 == 0 {
			go cancel()
		}
		p := make([]byte, 3<<20-5)
		if err := f.Read(ctx, p, 5); i%2 == 1 || !errors.Is(err, disk.ErrAborted) {
			if must(t, err); !bytes.Equal(p, ones(len(p))) {
				t.Fatal("wrong bytes")
			}
		}
		clear(p) // the race detector sees it if an abandoned read still has p
		cancel()
	}
}

func TestFileDoesNotAllocate(t *testing.T) {
	ctx, p := t.Context(), ones(4096)
	f, _ := create(t, 1<<20)
	n := testing.AllocsPerRun(20, func() {
		must(t, errors.Join(f.Write(ctx, p, 0), f.Read(ctx, p, 0), f.Flush(ctx)))
	})
	if n != 0 {
		t.Fatalf("%v allocations", n)
	}
}
