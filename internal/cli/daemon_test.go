package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/api/apitest"
)

// fakeDaemon answers status and events from a Reader, and any other call with reply.
type fakeDaemon struct {
	socket string
	reply  string

	mu    sync.Mutex
	calls []string
}

// readerService needs a level of embedding, so that the Reader's methods win.
type readerService struct {
	apitest.Reader
	otherCalls
}

type otherCalls struct{ api.Service }

func startFake(t *testing.T, reply string, answers ...apitest.Answers) *fakeDaemon {
	dir, err := os.MkdirTemp("", "vlsd") // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	d := &fakeDaemon{socket: filepath.Join(dir, "s"), reply: reply}
	l, err := net.Listen("unix", d.socket)
	if err != nil {
		t.Fatal(err)
	}
	reads := api.NewHandler(readerService{apitest.Sequence(answers...), otherCalls{new(api.Client)}})
	mux := http.NewServeMux()
	mux.Handle("/v1/status", reads)
	mux.Handle("/v1/events", reads)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		d.mu.Lock()
		defer d.mu.Unlock()
		d.calls = append(d.calls, r.URL.Path+" "+string(body))
		if strings.HasPrefix(d.reply, `{"error"`) {
			w.WriteHeader(http.StatusInternalServerError)
		}
		fmt.Fprint(w, d.reply)
	})
	srv := &http.Server{Handler: mux}
	go func() { _ = srv.Serve(l) }()
	t.Cleanup(func() { _, _ = srv.Close(), os.RemoveAll(dir) })
	return d
}

func (d *fakeDaemon) run(ctx context.Context, stdout, stderr io.Writer, args ...string) int {
	return Run(ctx, append([]string{"--socket", d.socket}, args...), strings.NewReader("volumes: {}"), stdout, stderr)
}

func (d *fakeDaemon) output(t *testing.T, args ...string) (code int, stdout, stderr string) {
	var out, errOut bytes.Buffer
	code = d.run(t.Context(), &out, &errOut, args...)
	return code, out.String(), errOut.String()
}

func serving(volumes ...api.Volume) apitest.Answers {
	return apitest.Answers{Status: api.Status{Volumes: volumes}}
}

func TestDaemonCommands(t *testing.T) {
	cwd, _ := os.Getwd()
	refusal := `{"error": {"code": "refused", "message": "last copy", "hint": "add a spare"}}`
	for _, c := range []struct {
		args, reply, call string
		code              int
		says              string
	}{
		{"apply -f - --dry-run", `{"changes": [{"volume": "a", "action": "created"}], "warnings": ["hm"]}`,
			`/v1/apply {"file":"` + cwd + `/(standard input)","source":"dm9sdW1lczoge30=","dry_run":true}`, 0, "a: would be created\nwarning: hm"},
		{"apply -f -", `{"changes": [{"volume": "a", "action": "not_applied", "code": "failed", "detail": "why"}]}`, "/v1/apply", 1, "a was not applied: why"},
		{"apply -f -", `{"changes": [{"volume": "a", "action": "not_applied", "code": "refused", "detail": "why"}]}`, "/v1/apply", 5, "a was not applied: why"},
		{"apply -f nowhere.yaml", "", "", 2, "nowhere.yaml: no such file"},
		{"apply -f /dev/zero", "", "", 2, "larger than 32 MiB"},
		{"apply", "", "", 2, "vlsdctl apply --help"},
		{"delete tank --force", "{}", `/v1/delete {"volume":"tank","force":true}`, 0, "left as they are"},
		{"fail tank d1", "{}", `/v1/fail {"volume":"tank","member":"d1"}`, 0, "d1 is out of service"},
		{"fail tank d1", refusal, "/v1/fail", 5, "vlsdctl: last copy\nhint: add a spare\n"},
		{"fail tank", "", "", 2, "MEMBER is missing"},
		{"fail tank d1 d2", "", "", 2, `unexpected argument "d2"`},
		{"readd tank d1 --wait", "{}", `/v1/readd {"volume":"tank","member":"d1"}`, 0, "d1 is back, and active"},
		{"replace tank d1 --with x.img", "{}", `/v1/replace {"volume":"tank","member":"d1","with":"x.img","dir":"` + cwd + `"}`, 0, "replacing d1"},
		{"replace tank d6 --with x.img --wait", "{}", "/v1/replace", 0, "the new disk is a spare"},
		{"replace tank d1 --with=", "", "", 2, "--with is empty"},
		{"scrub tank", "{}", `/v1/scrub {"volume":"tank"}`, 0, "`vlsdctl status tank`"},
		{"grow tank 2GiB", `{"before": 1073741824, "size": 2147483648}`, `/v1/grow {"volume":"tank","size":2147483648}`, 0, "from 1.0 GiB to 2.0 GiB"},
		{"grow thin max", `{"before": 1024, "size": 1024}`, `/v1/grow {"volume":"thin","size":0}`, 0, "still 1.0 KiB\n  its backing disk now holds 95 MiB of 100 MiB"},
		{"grow tank +1GiB", "", "", 2, "whole new size"},
		{"grow tank 0", "", "", 2, "not a size"},
		{"fault tank d1 clear hang=true", `{"settings": {"latency": "5ms", "hang": true, "bad": [{"offset": 1048576, "length": 4096}]}}`,
			`/v1/fault {"volume":"tank","member":"d1","set":["clear","hang=true"]}`, 0, "tank/d1: bad=1MiB+4KiB hang=true latency=5ms"},
		{"status", "", "", 0, "bad: degraded"},
		{"status --check", "", "", 6, "vlsdctl: the backing disk of thin is 95% full; bad is degraded"},
		{"status tank --check", "", "", 0, "tank: healthy"},
		{"status nope", "", "", 4, "hint: `vlsdctl status` lists"},
		{"events -n 1", "", "", 0, "warning   member_failed      bad/d4: bad\n"},
		{"events nope", "", "", 4, "no volume"},
		{"staus", "", "", 2, "Did you mean this?\n\tstatus"},
		{"__complete fail tank d", "", "", 0, "d5\nd6\n"},
	} {
		d := startFake(t, c.reply, apitest.Fleet("bad"))
		code, out, errOut := d.output(t, strings.Fields(c.args)...)
		if code != c.code || !strings.Contains(out+errOut, c.says) {
			t.Errorf("%s: exit %d, want %d with %q:\n%s%s", c.args, code, c.code, c.says, out, errOut)
		}
		if calls := strings.Join(d.calls, "\n"); !strings.HasPrefix(calls, c.call) || (c.call == "" && calls != "") {
			t.Errorf("%s called %s, want %s", c.args, calls, c.call)
		}
		if c.code == 0 && !strings.HasPrefix(c.args, "__") {
			if _, out, _ := d.output(t, append(strings.Fields(c.args), "--json")...); !json.Valid([]byte(out)) {
				t.Errorf("%s --json printed %q", c.args, out)
			}
		}
	}
}

func TestWithoutADaemon(t *testing.T) {
	d := &fakeDaemon{socket: filepath.Join(t.TempDir(), "s")}
	if code, _, errOut := d.output(t, "status"); code != 3 || !strings.Contains(errOut, "start vlsd") {
		t.Errorf("exit %d: %s", code, errOut)
	}
}

func TestStatusTree(t *testing.T) {
	v := apitest.Fleet("tank").Status.Volumes[2]
	v.Graph.Children[5].Children[0].Location = "/srv/d5.img"
	v.Graph.Children[4].Member.Reason = "cannot flush"
	_, got, _ := startFake(t, "", serving(v)).output(t, "status")
	want := `tank: degraded, 4.0 GiB, 0 connections, owner n1
  redundancy:  none left: the present losses are recoverable, but not that of d0, d1, d2 or d3
  used:        1.0 GiB of 4.0 GiB (25%)
  rebuild:     256 MiB of 1.0 GiB (25%)
  problem:     tank is degraded: d4 is failed, d5 is missing
  next:        if the disk is sound, run 'vlsdctl readd tank d4'; otherwise 'vlsdctl replace tank d4 --with DISK'

  NAME   STATE     LAYERS           SIZE     WHERE        NOTES
  tank   degraded  raid6            4.0 GiB
  ├─ d0  active    checksum > file  1.0 GiB  /srv/d0.img
  ├─ d1  active    checksum > file  1.0 GiB  /srv/d1.img
  ├─ d2  active    checksum > file  1.0 GiB  /srv/d2.img
  ├─ d3  active    checksum > file  1.0 GiB  /srv/d3.img
  ├─ d4  failed    checksum > file  1.0 GiB  /srv/d4.img  cannot flush; 12 medium errors
  └─ d5  missing   checksum > file  1.0 GiB  /srv/d5.img
`
	if got != strings.ReplaceAll(want, "'", "`") {
		t.Errorf("got:\n%s", got)
	}
}

func TestUsersTextIsInert(t *testing.T) {
	const name = "a\x1b]0;title\x07\u009b2J\r\u202e\x7f\nforged: healthy"
	quoted, _ := json.Marshal(name)
	d := startFake(t, `{"changes": [{"volume": `+string(quoted)+`}]}`, apitest.Fleet(name))
	for _, args := range [][]string{
		{"status", "--check"}, {"status", "--json"}, {"events"}, {"events", "--json"}, {"apply", "-f", "-"},
		{"fail", name, name}, {"scrub", name}, {"grow", name, "max"}, {name}, {"status", name + "x"},
	} {
		_, out, errOut := d.output(t, args...)
		if text := out + errOut; strings.ContainsAny(text, "\x1b\x07\u009b\r\u202e\x7f") ||
			strings.Contains(text, "\nforged") || !strings.Contains(text, "forged") {
			t.Errorf("%q printed %q", args, text)
		}
	}
	var status api.Status
	if _, out, _ := d.output(t, "status", name, "--json"); json.Unmarshal([]byte(out), &status) != nil || status.Volumes[0].Name != name {
		t.Errorf("--json changed the name: %s", out)
	}
}

func TestSafeWriterJoinsSplitCharacters(t *testing.T) {
	var out bytes.Buffer
	w := &safeWriter{w: &out}
	for _, b := range []byte("é├\u009b\x9b😀\t\n") {
		_, _ = w.Write([]byte{b})
	}
	if want := "é├\\u009b\uFFFD😀\t\n"; out.String() != want {
		t.Errorf("got %q, want %q", &out, want)
	}
}

// lineWatcher calls stop once it has been given n lines.
type lineWatcher struct {
	bytes.Buffer
	n    int
	stop func()
}

func (w *lineWatcher) Write(p []byte) (int, error) {
	if w.n -= bytes.Count(p, []byte("\n")); w.n <= 0 {
		w.stop()
	}
	return w.Buffer.Write(p)
}

func TestFollowOutlastsARestart(t *testing.T) {
	first, later := apitest.Fleet("v"), apitest.Fleet("v")
	first.Events = first.Events[:1]
	away := apitest.Answers{Err: api.Errorf(api.Unavailable, "restarting")}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	out, errOut := &lineWatcher{n: 2, stop: cancel}, new(bytes.Buffer)
	code := startFake(t, "", first, first, away, away, later).run(ctx, out, errOut, "events", "-f", "--json")
	lines := strings.Split(out.String(), "\n")
	if code != 0 || len(lines) != 3 || !strings.HasPrefix(lines[1], `{"seq":2,`) || strings.Count(errOut.String(), "restarting") != 1 {
		t.Errorf("exit %d:\n%s%s", code, out, errOut)
	}
}
