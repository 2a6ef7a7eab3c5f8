package disk_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// loopDevice returns a new loop device, and the sparse file in dir that backs it.
func loopDevice(t *testing.T, dir string, size int64, sector int) (device, backing string) {
	t.Helper()
	testenv.Root(t)
	losetup := testenv.Tool(t, "losetup")
	backing = filepath.Join(dir, "backing")
	must(t, errors.Join(os.WriteFile(backing, nil, 0o600), os.Truncate(backing, size)))
	out, err := exec.Command(losetup, "--find", "--show", "--sector-size", fmt.Sprint(sector), backing).CombinedOutput()
	if err != nil {
		testenv.Skip(t, fmt.Sprintf("no loop device: %s", out))
	}
	device = strings.TrimSpace(string(out))
	t.Cleanup(func() { must(t, exec.Command(losetup, "--detach", device).Run()) })
	return device, backing
}

// smallFS returns a directory that holds at most size bytes.
func smallFS(t *testing.T, size string) string {
	t.Helper()
	testenv.Root(t)
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size); err != nil {
		testenv.Skip(t, "mount tmpfs: "+err.Error())
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func TestDeviceConforms(t *testing.T) {
	for _, c := range []struct {
		sector int
		direct bool
	}{{512, false}, {4096, true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			device, _ := loopDevice(t, t.TempDir(), 4<<20+int64(c.sector), c.sector)
			disktest.Run(t, func(t *testing.T) disk.Disk {
				f := open(t, device, disk.FileOptions{Direct: c.direct})
				must(t, f.Zero(t.Context(), 0, f.Size(), 0))
				return f
			})
		})
	}
}

func TestDeviceIsExclusiveAndGrows(t *testing.T) {
	device, backing := loopDevice(t, t.TempDir(), 1<<20, 512)
	f := open(t, device, disk.FileOptions{})
	_, err := disk.OpenFile(device, disk.FileOptions{})
	wantErr(t, "a second opener", err, disk.ErrLocked)
	wantErr(t, "Grow", f.Grow(t.Context(), 2<<20), disk.ErrUnsupported)

	resize := func(size int64) {
		must(t, os.Truncate(backing, size))
		must(t, exec.Command(testenv.Tool(t, "losetup"), "--set-capacity", device).Run())
	}
	resize(2 << 20)
	if must(t, f.Grow(t.Context(), 0)); f.Size() != 2<<20 {
		t.Fatalf("size %d", f.Size())
	}
	resize(0) // as when a drive is pulled
	wantErr(t, "Read", f.Read(t.Context(), make([]byte, 512), 0), disk.ErrLink)
}

// The device's backing store fills up, so the kernel's write-back really fails.
func TestFailedFlushSticks(t *testing.T) {
	ctx := t.Context()
	device, _ := loopDevice(t, smallFS(t, "64k"), 4<<20, 512)
	f := open(t, device, disk.FileOptions{})
	must(t, f.Write(ctx, ones(1<<20), 0))
	for _, err := range []error{f.Flush(ctx), f.Flush(ctx), f.Read(ctx, make([]byte, 512), 1<<19), f.Close()} {
		if err == nil || errors.Is(err, disk.ErrNoSpace) {
			t.Fatalf("got %v, want an error that admits the loss", err)
		}
	}
}

func TestFullFileSystem(t *testing.T) {
	ctx := t.Context()
	f := open(t, filepath.Join(smallFS(t, "1m"), "d"), disk.FileOptions{Create: true, Size: 8 << 20})
	must(t, f.Zero(ctx, 0, 1<<19, disk.ZeroKeep))
	wantErr(t, "Write", f.Write(ctx, ones(1<<20), 1<<20), disk.ErrNoSpace)
	must(t, f.Write(ctx, ones(1<<19), 0))
	must(t, f.Flush(ctx))
	must(t, f.Zero(ctx, 1<<20, 1<<20, 0))
	must(t, f.Write(ctx, ones(4096), 4<<20))
	got := make([]byte, 1<<19)
	if must(t, f.Read(ctx, got, 0)); !bytes.Equal(got, ones(1<<19)) {
		t.Fatal("wrong bytes")
	}
}
