package main

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestRatioIsTheMedianOfEachRoundsRatio(t *testing.T) {
	c := cell{target: 2}
	for _, requests := range [][2]int64{{30, 10}, {100, 100}, {60, 40}} {
		c.rounds = append(c.rounds, [2]sample{{requests: requests[0], elapsed: time.Second}, {requests: requests[1], elapsed: time.Second}})
	}
	if got, want := c.ratio(), "1.50× (1.00–3.00) **misses 2**"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	c.rounds = c.rounds[:2]
	if got, want := c.ratio(), "2.00× (1.00–3.00) ≥ 2"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestBadArguments(t *testing.T) {
	for _, args := range []string{"-rows raid7", "-jobs read,", "-size 1000", "-rounds 0", "-layout fill", "file"} {
		if _, err := (&bench{progress: io.Discard}).parse(strings.Fields(args)); err == nil {
			t.Errorf("%s was accepted", args)
		}
	}
}

func needPeers(t *testing.T, tools ...string) {
	for _, tool := range append(tools, "fio", "nbdkit", "nbdinfo") {
		testenv.Tool(t, tool)
	}
}

// A server must not win by leaving its writes in a cache.
func TestClosingFlushIsTimed(t *testing.T) {
	needPeers(t)
	b := &bench{dir: t.TempDir()}
	s, err := b.start(t.Context(), "slow flush", 16*mib, func(_ context.Context, s *server) error {
		return s.launch(t.Context(), command(t.Context(), "nbdkit",
			s.nbdkitArgs("eval", "get_size=echo 16M", "pread=exit 1", "pwrite=cat >/dev/null", "flush=sleep 1")...))
	})
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	if got, err := fio(t.Context(), s, seqWrite, 50*time.Millisecond, 0); err != nil || got.elapsed < time.Second {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestRowsRunAndLeaveNothing(t *testing.T) {
	needPeers(t, "qemu-nbd", "qemu-img")
	rows := "file,variable,vote,degraded"
	if testenv.IsLong() {
		testenv.Root(t)
		testenv.Tool(t, "mkfs.btrfs")
		rows += ",raid6,fill,data,connections,latency"
	}
	vlsd, _ := testenv.Binaries(t)
	dir := t.TempDir()
	var out strings.Builder
	err := run(t.Context(), []string{"-vlsd", vlsd, "-dir", dir, "-rows", rows, "-jobs", "randread", "-size", "16MiB", "-rounds", "1", "-time", "50ms"}, &out, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"| `file` | nbdkit file | ", "| `variable` | qemu-nbd, qcow2 | ", "| `vote` | qemu-nbd, quorum of 3 | ", "two members lost"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
	testenv.Eventually(t, "the loop devices to go", func() bool {
		loops, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
		return !slices.ContainsFunc(loops, func(path string) bool {
			file, _ := os.ReadFile(path)
			return strings.HasPrefix(string(file), dir)
		})
	})
}
