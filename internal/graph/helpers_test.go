package graph

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/raid"
)

// A site is a folder of member files.
type site struct {
	*testing.T
	dir string
}

func newSite(t *testing.T) site { return site{t, t.TempDir()} }

func (s site) path(name string) string { return filepath.Join(s.dir, name) }

// spec reads a graph in which $a stands for a file called a that can be made.
func (s site) spec(graph string) *config.Volume {
	s.Helper()
	graph = os.Expand(graph, func(name string) string { return "{type: file, path: " + name + ", size: 8MiB}" })
	f, err := config.Parse([]byte("volumes: {v: "+graph+"}"), "test.yaml", s.dir)
	s.must(err)
	return f.Volumes[0]
}

func (s site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// refused checks that err matches kind, if there is one, and mentions text.
func (s site) refused(err, kind error, text string) {
	s.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		s.Fatalf("got %v, want %v with %q", err, kind, text)
	}
}

func (s site) keep(v *Volume, err error) *Volume {
	s.Helper()
	s.must(err)
	s.Cleanup(func() { _ = v.Close() })
	return v
}

func (s site) create(graph string) *Volume {
	s.Helper()
	return s.keep(Create(s.Context(), s.spec(graph), Options{}))
}

func (s site) open(graph string) *Volume {
	s.Helper()
	return s.keep(Open(s.Context(), s.spec(graph), Options{}))
}

// filled makes a volume, writes the pattern, and closes it.
func (s site) filled(graph string) {
	s.Helper()
	v := s.create(graph)
	s.fill(v)
	s.must(v.Close())
}

var pattern = func() []byte {
	p := make([]byte, 1<<20+1234)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}()

func (s site) fill(v *Volume) {
	s.Helper()
	s.must(v.Disk().Write(s.Context(), pattern, 777))
	s.must(v.Disk().Flush(s.Context()))
}

func (s site) check(v *Volume) {
	s.Helper()
	got := make([]byte, len(pattern))
	s.must(v.Disk().Read(s.Context(), got, 777))
	if !bytes.Equal(got, pattern) {
		s.Fatal("wrong bytes")
	}
}

// snapshot returns the digest of every file.
func (s site) snapshot() map[string][32]byte {
	s.Helper()
	entries, err := os.ReadDir(s.dir)
	s.must(err)
	sums := map[string][32]byte{}
	for _, e := range entries {
		data, err := os.ReadFile(s.path(e.Name()))
		s.must(err)
		sums[e.Name()] = sha256.Sum256(data)
	}
	return sums
}

// put makes a file of 8 MiB that starts with text.
func (s site) put(name, text string) {
	s.Helper()
	s.must(os.WriteFile(s.path(name), []byte(text), 0o600))
	s.must(os.Truncate(s.path(name), 8<<20))
}

func (s site) remove(names ...string) {
	s.Helper()
	for _, name := range names {
		s.must(os.Remove(s.path(name)))
	}
}

func memberOf(v *Volume, name string) Member {
	for _, m := range v.Status().Members {
		if m.Name == name {
			return m
		}
	}
	return Member{}
}

func (s site) await(v *Volume, member string, state raid.MemberState) {
	s.Helper()
	testenv.Eventually(s.T, member+" is "+string(state), func() bool { return memberOf(v, member).State == state })
}

func (s site) wantState(v *Volume, want raid.State) {
	s.Helper()
	if got := v.Status(); got.State != want {
		s.Fatalf("the volume is %s, want %s: %+v", got.State, want, got.Members)
	}
}
