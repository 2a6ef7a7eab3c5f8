package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openIn(t *testing.T, dir string, keep int) *Journal {
	t.Helper()
	j, err := open(dir, "n1", slog.New(slog.DiscardHandler), keep)
	must(t, err)
	t.Cleanup(func() { _ = j.Close() })
	return j
}

func add(j *Journal, messages ...string) {
	for _, m := range messages {
		j.Add(api.Event{Kind: "grown", Volume: m[:1], Message: m})
	}
}

func messages(e api.Events) []string {
	var out []string
	for _, e := range e.Events {
		out = append(out, e.Message)
	}
	return out
}

func all(j *Journal) api.Events { return j.Events(api.EventsRequest{}) }

func expect(t *testing.T, got api.Events, want ...string) {
	t.Helper()
	if !slices.Equal(messages(got), want) {
		t.Errorf("events are %q, want %q", messages(got), want)
	}
}

func TestEventsSurviveReopening(t *testing.T) {
	dir := t.TempDir()
	j := openIn(t, dir, 10)
	j.Add(api.Event{Kind: "data_lost", Volume: "a\nb", Member: "d0", Message: "two\nlines \x1b"})
	j.Add(api.Event{Kind: "other", Volume: strings.Repeat("\x00", 1e4), Member: strings.Repeat("<", 1e4), Message: strings.Repeat("\x01é", 1e5)})
	want := all(j)
	must(t, j.Close())
	if got := all(openIn(t, dir, 10)); len(got.Events) != 2 || !reflect.DeepEqual(got, want) {
		t.Errorf("reopened:\n%.300v\nwant\n%.300v", got, want)
	}
	if want.Events[0].Severity != api.Critical || want.Events[1].Severity != api.Info {
		t.Errorf("severities are %s and %s", want.Events[0].Severity, want.Events[1].Severity)
	}
}

func TestQueries(t *testing.T) {
	j := openIn(t, t.TempDir(), 10)
	add(j, "a1", "b1", "a2", "b2")
	expect(t, j.Events(api.EventsRequest{Last: 3}), "b1", "a2", "b2")
	got := j.Events(api.EventsRequest{Volume: "a", Last: 1})
	expect(t, got, "a2")
	idle := j.Events(api.EventsRequest{After: got.Next})
	expect(t, idle)
	add(j, "a3")
	expect(t, j.Events(api.EventsRequest{After: idle.Next}), "a3")

	// A follower misses nothing when the journal is lost and begun again.
	fresh := openIn(t, t.TempDir(), 10)
	add(fresh, "c1")
	expect(t, fresh.Events(api.EventsRequest{After: idle.Next}), "c1")
}

func TestKeepsTheNewestInBoundedFiles(t *testing.T) {
	dir := t.TempDir()
	var sent []string
	for run := range 12 {
		j := openIn(t, dir, 10)
		expect(t, all(j), sent[max(0, len(sent)-10):]...)
		for i := range 3 * run {
			sent = append(sent, fmt.Sprint("m", run, "-", i))
			add(j, sent[len(sent)-1])
		}
		must(t, j.Close())
	}
	paths, _ := filepath.Glob(dir + "/*")
	lines := 0
	for _, p := range paths {
		data, err := os.ReadFile(p)
		must(t, err)
		lines += bytes.Count(data, []byte("\n"))
	}
	if len(paths) != 2 || lines > 40 {
		t.Errorf("%d lines in %q", lines, paths)
	}
}

func TestDamageCostsOnlyItsRecord(t *testing.T) {
	good, err := os.ReadFile("testdata/v1/" + currentFile)
	must(t, err)
	whole := messages(all(openIn(t, copyGolden(t), 10)))
	for at := 0; at < len(good); at += 7 {
		flipped := slices.Clone(good)
		flipped[at] ^= 0x20
		line := 1 + bytes.Count(good[:at], []byte("\n")) // events.old holds the first
		for _, c := range []struct {
			data []byte
			want []string
		}{
			{good[:at], slices.Clone(whole[:line])},
			{flipped, slices.Delete(slices.Clone(whole), line, line+1)},
		} {
			if good[at] == '\n' {
				continue // that joins two records
			}
			dir := copyGolden(t)
			must(t, os.WriteFile(filepath.Join(dir, currentFile), c.data, 0o600))
			j := openIn(t, dir, 10)
			add(j, "new")
			must(t, j.Close())
			expect(t, all(openIn(t, dir, 10)), append(c.want, "new")...)
		}
	}
}

func copyGolden(t *testing.T) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	return dir
}

func TestGolden(t *testing.T) {
	j := openIn(t, copyGolden(t), 10)
	expect(t, all(j), "created", "flush failed: \"é\"\n", "rebuilding d2")
	want := api.Event{
		Seq: 1772366460000000, Time: time.Date(2026, 3, 1, 12, 1, 0, 0, time.UTC), Node: "n1",
		Severity: api.Warning, Kind: "member_failed", Volume: "tank", Member: "d2", Message: "flush failed: \"é\"\n",
	}
	if got := all(j).Events[1]; got != want {
		t.Errorf("read %+v, want %+v", got, want)
	}
	stored, err := os.ReadFile("testdata/v1/" + currentFile)
	must(t, err)
	if line, _ := appendRecord(nil, eventMagic, want); !bytes.HasPrefix(stored, line) {
		t.Errorf("now written as %s", line)
	}
	if got := consume(t, j, 0); !slices.Equal(got, []string{"rebuilding d2"}) {
		t.Errorf("the webhook resumes with %q", got)
	}
}

func TestFeatureBits(t *testing.T) {
	for head, want := range map[string]error{"1 0 0": nil, "1 8 0": nil, "1 0 8": errTooNew, "2 0 0": errTooNew} {
		line := seal(nil, []byte(eventMagic+" "+head+` {"seq":1,"later":true}`))
		if _, err := parseRecord[api.Event](line, eventMagic); !errors.Is(err, want) {
			t.Errorf("%s gives %v, want %v", head, err, want)
		}
	}
}

func TestFloodLeavesTheHistory(t *testing.T) {
	dir := t.TempDir()
	j := openIn(t, dir, 20)
	add(j, "before")
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 2500 {
				j.Add(api.Event{Kind: "block_repaired", Volume: "v", Member: "d0", Message: "x"})
			}
		})
	}
	wg.Wait()
	must(t, j.Close())
	expect(t, all(openIn(t, dir, 20)), slices.Concat([]string{"before"},
		slices.Repeat([]string{"x"}, floodBurst), []string{"9990 more like this, the last: x"})...)
}

// signal is a log that reports its first error.
type signal struct {
	once sync.Once
	seen chan struct{}
}

func (s *signal) Write(p []byte) (int, error) {
	if bytes.Contains(p, []byte("level=ERROR")) {
		s.once.Do(func() { close(s.seen) })
	}
	return len(p), nil
}

func TestEventsWaitOutAFailingDisk(t *testing.T) {
	dir, log := t.TempDir(), &signal{seen: make(chan struct{})}
	j, err := Open(dir, "n1", slog.New(slog.NewTextHandler(log, nil)))
	must(t, err)
	path := filepath.Join(dir, currentFile)
	must(t, os.Mkdir(path, 0o700))
	add(j, "one", "two")
	<-log.seen
	expect(t, all(j), "one", "two")
	must(t, os.Remove(path))
	testenv.Eventually(t, "the retry", func() bool {
		data, _ := os.ReadFile(path)
		return bytes.Count(data, []byte("\n")) == 2
	})
	must(t, j.Close())
	expect(t, all(openIn(t, dir, 10)), "one", "two")
}

// consume accepts n events, and returns them with the next, which it refuses.
func consume(t *testing.T, j *Journal, n int) (got []string) {
	refused := errors.New("refused")
	err := j.Consume(t.Context(), "webhook", func(_ context.Context, e api.Event) error {
		if got = append(got, e.Message); len(got) > n {
			return refused
		}
		return nil
	})
	if !errors.Is(err, refused) {
		t.Fatal(err)
	}
	return got
}

func TestConsumerResumes(t *testing.T) {
	dir := t.TempDir()
	var got []string
	for i, batch := range [][]string{{"history"}, {"a", "b", "c"}, {"d"}} {
		j := openIn(t, dir, 10)
		add(j, batch...)
		if i > 0 {
			got = append(got, consume(t, j, i)...)
		}
		must(t, j.Close())
	}
	if want := []string{"a", "b", "b", "c", "d"}; !slices.Equal(got, want) {
		t.Errorf("consumed %q, want %q", got, want)
	}
}

func FuzzRecords(f *testing.F) {
	golden, _ := os.ReadFile("testdata/v1/" + currentFile)
	f.Add(golden)
	f.Add([]byte(eventMagic + ` 1 0 0 {"seq":-1}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		seen := 0
		sealed := seal(slices.Clone(data), data) // so that some inputs get past the checksum
		must(t, scanLines(bytes.NewReader(sealed), func(line []byte) {
			seen += len(line)
			_, _ = parseRecord[api.Event](line, eventMagic)
		}))
		_, _ = parseRecord[api.Event](seal(nil, data), eventMagic)
		if seen != len(sealed) {
			t.Errorf("scanned %d bytes of %d", seen, len(sealed))
		}
	})
}
