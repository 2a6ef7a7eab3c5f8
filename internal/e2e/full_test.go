package e2e

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// smallFS mounts a 64 MiB tmpfs on Dir/small.
func smallFS(t *testing.T, d *Daemon) {
	testenv.Root(t)
	must(t, os.Mkdir(d.Path("small"), 0o700))
	if err := unix.Mount("vlsd-test", d.Path("small"), "tmpfs", 0, "size=64m"); err != nil {
		testenv.Skip(t, "cannot mount a tmpfs: "+err.Error())
	}
	t.Cleanup(func() { must(t, unix.Unmount(d.Path("small"), unix.MNT_DETACH)) })
}

func TestFullFileSystem(t *testing.T) {
	for name, state := range map[string]string{"members": "state", "members and state": "small/state"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := New(t)
			smallFS(t, d)
			d.Args = []string{"--config", d.WriteFile("small/vlsd.yaml", raid6("64MiB")), "--state", d.Path(state)}
			d.Start()
			w, c := NewWorkload(t, loadSize), d.Dial("tank")
			w.Fill(c)
			if err := os.WriteFile(d.Path("small/ballast"), make([]byte, 64<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
				t.Fatalf("filling the file system: %v", err)
			}

			// Every write that is taken must be kept, however many that is.
			block, end := []byte(strings.Repeat("more", 4<<10)), int64(loadSize)
			for {
				err := c.Write(t.Context(), block, end)
				if errors.Is(err, disk.ErrNoSpace) {
					break
				}
				must(t, err)
				end += int64(len(block))
			}
			check := func() {
				t.Helper()
				d.expect(api.Healthy)
				c = d.Dial("tank")
				w.Verify(c)
				got := make([]byte, end-loadSize)
				must(t, c.Read(t.Context(), got, loadSize))
				if string(got) != strings.Repeat("more", len(got)/4) {
					t.Fatal("a write that was taken on the full disk is lost")
				}
			}
			check()
			contains(t, d.Ctl("events"), "no_space")
			d.Kill()
			d.Start()
			check()
			must(t, w.model.Zero(t.Context(), c, 0, 1<<20, 0))
			check()

			d.remove("small/ballast")
			must(t, c.Write(t.Context(), block, end))
			w.Fill(c)
			check()
			if r := d.scrub(0); r.Found != 0 {
				t.Errorf("the scrub afterwards gave %+v", r)
			}
		})
	}
}
