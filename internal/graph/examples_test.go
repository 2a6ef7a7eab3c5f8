package graph

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/webdav"
	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
	"github.com/vlsd-storage/vlsd/raid"
)

// exampleHosts starts the servers that the examples name, and returns their addresses in place of those names.
func exampleHosts(s site) *strings.Replacer {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	server := nbd.NewServer(nbd.ServerOptions{})
	s.must(server.Add("there", nbd.Export{Disk: disk.NewMemory(64 << 20)}))
	go func() { _ = server.Serve(listener) }()
	s.Cleanup(func() { _ = server.Shutdown(context.Background()) })

	root := s.TempDir()
	s.must(os.WriteFile(filepath.Join(root, "installer.iso"), append(make([]byte, 777), pattern...), 0o600))
	files := httptest.NewServer(&webdav.Handler{FileSystem: webdav.Dir(root), LockSystem: webdav.NewMemLS()})
	s.Cleanup(files.Close)
	return strings.NewReplacer("backup.example:10809", listener.Addr().String(), "files.example", files.Listener.Addr().String())
}

func TestEveryTypeHasAnExampleThatRuns(t *testing.T) {
	manual, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range config.Types() {
		t.Run(string(kind), func(t *testing.T) {
			s := newSite(t)
			for _, word := range append(config.Keys(kind), string(kind)) {
				if !bytes.Contains(manual, []byte("`"+word+"`")) {
					t.Errorf("the manual lacks `%s`", word)
				}
			}
			text, err := os.ReadFile("../../configs/" + string(kind) + ".yaml")
			s.must(err)
			f, err := config.Parse([]byte(exampleHosts(s).Replace(string(text))), string(kind), s.dir)
			s.must(err)
			if !f.Volumes[0].Root.Has(func(n *config.Node) bool { return n.Type == kind }) {
				t.Fatal("the example does not use its type")
			}
			for _, spec := range f.Volumes {
				for _, l := range spec.Leaves() {
					if l.Node.URI != "" && !strings.Contains(l.Node.URI, "//127.0.0.1:") || l.Node.Path != "" && filepath.Dir(l.Node.Path) != s.dir {
						t.Fatalf("%s is not this test's own", l.Node.Place())
					}
				}
				v := s.keep(Create(t.Context(), spec, Options{}))
				if !spec.ReadOnly {
					s.fill(v)
				}
				s.must(v.Reopen(t.Context()))
				s.check(v)
				s.wantState(v, raid.Healthy)
			}
		})
	}
}

// A scratchFile keeps a drive's contents out of this process's memory. It never
// syncs and reserves nothing, so that hundreds of them are cheap.
type scratchFile struct{ *unlockedFile }

func (f scratchFile) Write(_ context.Context, p []byte, off int64) error {
	_, err := f.file.WriteAt(p, off)
	return err
}

func (f scratchFile) Zero(_ context.Context, off, n int64, _ disk.ZeroFlags) error {
	return unix.Fallocate(int(f.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n)
}

func (scratchFile) Close() error { return nil }

// The paper's deployment: a RAID6 of 22 RAID6s of 22 members.
func TestRAID66(t *testing.T) {
	const width = 22
	s := newSite(t)
	seed := testenv.Seed(t)
	name := func(group, member int) string { return fmt.Sprintf("g%dd%d", group, member) }
	size := "16MiB"
	if testenv.IsLong() {
		size = "1TiB"
	}
	var groups []string
	for g := range width {
		var members []string
		for m := range width {
			members = append(members, "{type: memory, size: "+size+", name: "+name(g, m)+"}")
		}
		groups = append(groups, fmt.Sprintf("{name: g%d, type: raid6, members: [%s]}", g, strings.Join(members, ", ")))
	}
	spec := s.spec("{type: raid6, timeout: 5m, members: [" + strings.Join(groups, ", ") + "]}")
	drives := map[string]disk.Disk{}
	for _, l := range spec.Leaves() {
		f, err := os.Create(s.path(l.Member))
		s.must(err)
		s.Cleanup(func() { _ = f.Close() })
		s.must(f.Truncate(l.Node.Size))
		drives[l.Member] = scratchFile{&unlockedFile{unavailable{size: l.Node.Size}, f}}
	}
	o := Options{Leaf: func(_ context.Context, l config.Leaf) (disk.Disk, error) {
		if d := drives[l.Member]; d != nil {
			return d, nil
		}
		return nil, os.ErrNotExist
	}}

	// Enough for one stripe of stripes, so that every member holds some of it.
	const copies = 28
	spot := func(i int) int64 { return int64(i) * int64(len(pattern)) }
	v := s.keep(Create(t.Context(), spec, o))
	for i := range copies {
		s.must(v.Disk().Write(t.Context(), pattern, spot(i)))
	}
	s.must(v.Close())

	dead := []int{int(seed % width), int((seed + 7) % width)}
	for g := range width {
		for m := range width {
			if slices.Contains(dead, g) || m == (g+int(seed%5))%width || m == (g+9)%width {
				delete(drives, name(g, m))
			}
		}
	}
	v = s.keep(Open(t.Context(), spec, o))
	s.wantState(v, raid.Degraded)
	s.must(v.Disk().Write(t.Context(), pattern, spot(copies)))
	got := make([]byte, len(pattern))
	for i := range copies + 1 {
		if s.must(v.Disk().Read(t.Context(), got, spot(i))); !bytes.Equal(got, pattern) {
			t.Fatalf("wrong bytes at %d", spot(i))
		}
	}
	// Sys never falls, so it bounds the peak of this whole process.
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	t.Logf("%d GiB served in %d MiB of memory", v.Disk().Size()>>30, memory.Sys>>20)
	if memory.Sys >= 1<<30 {
		t.Error("that is not under 1 GiB")
	}
}
