package daemon_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/e2e"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

var update = flag.Bool("update", false, "make a new golden state directory")

const mirror = `volumes:
  tank:
    type: raid1
    each: [checksum, fault]
    members:
      - {name: a, type: file, path: a.img, size: 16MiB}
      - {name: b, type: file, path: b.img, size: 16MiB}
`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestBadStartsSayWhy(t *testing.T) {
	t.Parallel()
	running := e2e.Start(t, "volumes: {v: {type: memory, size: 1MiB}}")
	for want, args := range map[string][]string{
		"give a shorter":            {"--socket", running.Path(strings.Repeat("s", 120))},
		"another vlsd is listening": {"--socket", running.Path("control.sock")},
		"is not a socket":           {"--socket", running.Path("vlsd.yaml")},
		"in use by another vlsd":    {"--state", running.Path("state")},
		"--listen":                  {"--listen", running.NBD},
		"--http":                    {"--http", running.HTTP},
		"bad.yaml:1:":               {"--config", running.WriteFile("bad.yaml", "volumez: {}")},
		"does not exist":            {"--config", running.WriteFile("gone.yaml", "volumes: {v: {type: file, path: gone.img}}")},
		"go together":               {"--tls-cert", "cert.pem"},
		"need --cluster":            {"--join", "x"},
		"needs --node":              {"--cluster", e2e.FreeAddr(t)},
		"cut short":                 {"--node", "n", "--cluster", e2e.FreeAddr(t), "--join", "x"},
		"use debug":                 {"--log-level", "loud"},
	} {
		d := e2e.New(t)
		d.Args = args
		if err := d.TryStart(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want a refusal about %q", args, err, want)
		}
	}
	running.Await("v", api.Healthy)
}

func TestControlSocketAndLog(t *testing.T) {
	t.Parallel()
	d := e2e.New(t)
	d.Args = []string{"--log-format", "json"}
	d.Start()
	if info, err := os.Stat(d.Path("control.sock")); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the control socket is %v, %v", info, err)
	}
	if code, _ := d.Get("/debug/pprof/"); code != 404 {
		t.Errorf("profiles on the HTTP port gave %d", code)
	}
	d.Stop()
	if _, err := os.Stat(d.Path("control.sock")); err == nil {
		t.Error("the control socket was left behind")
	}
	for line := range strings.Lines(d.Log()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
}

func TestFailedVolumeComesBackUnderItsClient(t *testing.T) {
	t.Parallel()
	d, ctx := e2e.Start(t, mirror), t.Context()
	c, data := d.Dial("tank"), bytes.Repeat([]byte("kept"), 1024)
	must(t, c.Write(ctx, data, 0))
	d.Ctl("fault", "tank", "a", "stop=true")
	d.Ctl("fault", "tank", "b", "stop=true")
	if c.Write(ctx, data, 1<<20) == nil {
		t.Fatal("a write succeeded with no member")
	}
	testenv.Eventually(t, "an attempt to reopen it", func() bool { return strings.Contains(d.Volume("tank").Reason, "unreachable") })
	d.Ctl("fault", "tank", "a", "clear")
	d.Ctl("fault", "tank", "b", "clear")
	d.Await("tank", api.Healthy)
	got := make([]byte, len(data))
	if must(t, c.Read(ctx, got, 0)); !bytes.Equal(got, data) {
		t.Error("an acknowledged write is lost")
	}
	if c.Flush(ctx) == nil {
		t.Error("a flush succeeded although the members failed with writes unflushed")
	}
	must(t, d.Dial("tank").Flush(ctx))
}

func TestVanishedVolumeIsMadeAgainOnlyByForce(t *testing.T) {
	t.Parallel()
	d := e2e.Start(t, mirror)
	must(t, d.Dial("tank").Write(t.Context(), []byte("old"), 0))
	d.Stop()
	must(t, os.Rename(d.Path("a.img"), d.Path("a.away")))
	must(t, os.Remove(d.Path("b.img")))
	d.Start()
	d.Ctl("apply", "-f", "vlsd.yaml")
	if _, err := os.Stat(d.Path("a.img")); err == nil || d.Volume("tank").State != api.Down {
		t.Fatal("a vanished volume was made again")
	}
	first := func() string {
		p := make([]byte, 3)
		must(t, d.Dial("tank").Read(t.Context(), p, 0))
		return string(p)
	}

	// It opens by itself when a member is back, and force does not then harm it.
	must(t, os.Rename(d.Path("a.away"), d.Path("a.img")))
	d.Await("tank", api.Degraded)
	if d.Ctl("apply", "-f", "vlsd.yaml", "--force"); first() != "old" {
		t.Fatal("force emptied a volume that works")
	}
	d.Stop()
	must(t, os.Remove(d.Path("a.img")))
	d.Start()
	if d.Ctl("apply", "-f", "vlsd.yaml", "--force"); first() != "\x00\x00\x00" {
		t.Fatal("the new volume is not empty")
	}
}

// Labels alone cannot show that the only member present is stale. The control state can.
func TestStaleMemberAloneDoesNotOpen(t *testing.T) {
	t.Parallel()
	d := e2e.Start(t, mirror)
	c := d.Dial("tank")
	must(t, c.Write(t.Context(), []byte("old"), 0))
	d.Ctl("fault", "tank", "b", "stop=true")
	must(t, c.Write(t.Context(), []byte("new"), 0))
	d.Ctl("cluster", "backup", "backup")
	d.Kill()
	must(t, os.Rename(d.Path("a.img"), d.Path("a.away")))
	must(t, os.RemoveAll(d.Path("state")))
	d.Ctl("cluster", "recover", "--state", "state", "--from", "backup")
	d.Start()
	if state := d.Volume("tank").State; state != api.Down {
		t.Fatalf("with only its stale member the volume is %s", state)
	}
	must(t, os.Rename(d.Path("a.away"), d.Path("a.img")))
	d.Await("tank", api.Healthy)
	p := make([]byte, 3)
	if must(t, d.Dial("tank").Read(t.Context(), p, 0)); string(p) != "new" {
		t.Fatalf("read %q", p)
	}
}

func TestGoldenStateDirectory(t *testing.T) {
	t.Parallel()
	const yaml = `volumes:
  mirror:
    type: raid1
    members: [{name: a, type: memory, size: 16MiB}, {name: b, type: memory, size: 16MiB}]
  thin: {type: variable, size: 1PiB, disk: {type: memory, size: 16MiB}}
health: {mode: advise, horizon: 30d}
`
	golden, err := filepath.Abs("testdata/state-v1.tar.gz")
	must(t, err)
	d, tar := e2e.New(t), testenv.Tool(t, "tar")
	d.WriteFile("vlsd.yaml", yaml)
	if *update {
		d.Args = []string{"--node", "golden"}
		d.Start()
		d.Ctl("apply", "-f", "vlsd.yaml")
		d.Ctl("apply", "-f", d.WriteFile("more.yaml", "volumes: {deleted: {type: memory, size: 1MiB}}"))
		d.Ctl("delete", "deleted")
		d.Stop()
		d.Run(tar, "--owner=0", "--group=0", "--numeric-owner", "--exclude=events", "-czf", golden, "state")
		d.Args = nil
		must(t, os.RemoveAll(d.Path("state")))
	}
	d.Run(tar, "-xzf", golden)
	d.Start()
	status, err := d.Client().Status(t.Context(), api.StatusRequest{})
	must(t, err)
	if v := status.Volumes; len(v) != 2 || v[0].State != api.Healthy || len(v[0].Members) != 2 || v[1].Size != 1<<50 || v[1].Owner != "golden" {
		t.Fatalf("%+v", v)
	}
	if out := d.Ctl("apply", "-f", "vlsd.yaml"); strings.Count(out, "unchanged") != 2 || strings.Contains(out, "health") {
		t.Fatalf("applying its own file gave:\n%s", out)
	}
}
