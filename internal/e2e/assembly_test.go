package e2e

import (
	"errors"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
)

var allMembers = []string{"d0.img", "d1.img", "d2.img", "d3.img", "d4.img", "d5.img"}

func TestRenamedMembers(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	d.Kill()
	names := append([]string{"spare-name"}, append(allMembers, "spare-name")...)
	for i := 1; i < len(names); i++ { // each takes its neighbour's path
		must(t, os.Rename(d.Path(names[i]), d.Path(names[i-1])))
	}
	d.Start()
	d.expect(api.Healthy)
	load := w.Start(d.Dial("tank"))
	load.Advance(200)
	load.Finish()
	d.verifyWithout(w, "d0", "d3")
}

func TestWrongDiskAtAMembersPath(t *testing.T) {
	for name, contents := range map[string]func(*testing.T, *Daemon) string{
		"another array's": func(t *testing.T, _ *Daemon) string {
			other, _ := filled(t)
			other.Stop()
			return other.read("d2.img")
		},
		"a clone":       func(_ *testing.T, d *Daemon) string { return d.read("d1.img") },
		"somebody else": func(*testing.T, *Daemon) string { return strings.Repeat("precious", 2<<20) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d, w := filled(t)
			d.Stop()
			d.WriteFile("d2.img", contents(t, d))
			defer d.untouched("d2.img")()
			d.Start()
			if m := d.Member("tank", "d2"); d.Volume("tank").Redundancy != 1 || m.State == api.MemberActive || m.Reason == "" {
				t.Fatalf("want one disk left out, with a reason:\n%s", d.Ctl("status"))
			}
			c := d.Dial("tank")
			load := w.Start(c)
			load.Advance(200)
			load.Finish()
			w.Verify(c)
			if r := d.Try("readd", "tank", "d2"); r.Code == 0 {
				t.Errorf("readd over it: %+v", r)
			}
			d.Stop()
		})
	}
}

func TestOldCopiesNeverWin(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	d.Stop()
	old := map[string]string{"d0.img": d.read("d0.img"), "d1.img": d.read("d1.img")}
	d.remove("d0.img", "d1.img")
	d.Start()
	w.Fill(d.Dial("tank"))
	d.Kill()
	for name, data := range old {
		d.WriteFile(name, data)
	}
	d.Start()
	w.Verify(d.Dial("tank"))
	d.Await("tank", api.Healthy) // they catch up by themselves
	d.verifyWithout(w, "d4", "d5")
}

func TestAFileListedTwice(t *testing.T) {
	t.Parallel()
	d := New(t)
	d.Start()
	must(t, os.Truncate(d.WriteFile("d0.img", ""), 16<<20))
	must(t, os.Symlink("d0.img", d.Path("soft.img")))
	must(t, os.Link(d.Path("d0.img"), d.Path("hard.img")))
	defer d.untouched("d0.img")()
	for _, alias := range []string{"./d0.img", "soft.img", "hard.img"} {
		d.refuses(2, "twice.yaml:10:", "apply", "-f", d.WriteFile("twice.yaml", strings.Replace(raid6("16MiB"), "d5.img", alias, 1)))
	}
	if _, err := os.Stat(d.Path("d1.img")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a refused file made a member: %v", err)
	}
}

func TestASecondDaemon(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	load := w.Start(d.Dial("tank"))

	second := New(t)
	second.Start()
	for _, force := range []string{"--force=false", "--force"} {
		if r := second.Try("apply", "-f", d.Path("vlsd.yaml"), force); r.Code == 0 || !strings.Contains(r.Stderr, "in use") {
			t.Errorf("apply %s in a second vlsd: %+v", force, r)
		}
	}
	second.Stop()
	for _, flag := range [][]string{{"--state", d.Path("state")}, {"--socket", d.Path("control.sock")}} {
		second.Args = flag
		if err := second.TryStart(); err == nil || !strings.Contains(err.Error(), flag[1]) {
			t.Errorf("a second vlsd with the same %s: %v", flag[0], err)
		}
		second.Kill()
	}

	load.Advance(50)
	load.Finish()
	d.expect(api.Healthy)
	w.Verify(d.Dial("tank"))
}

func TestLostStateDirectory(t *testing.T) {
	t.Parallel()
	d, w := filled(t, withSpare)
	d.Ctl("replace", "tank", "d1", "--wait")
	load := w.Start(d.Dial("tank"))
	load.Advance(200)
	d.Kill()
	_ = load.End()
	d.remove("state", "d4.img")
	d.Args = nil
	d.Start()
	contains(t, d.Ctl("apply", "-f", "vlsd.yaml"), "tank: assembled")
	d.expect(api.Degraded, "d1=retired", "d4=missing")
	w.Verify(d.Dial("tank"))
}

func TestOneBrokenVolumeLeavesTheOthers(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	d.Ctl("apply", "-f", d.WriteFile("other.yaml", "volumes: {other: {type: file, path: other.img, size: 12MiB}}"))
	d.Stop()
	must(t, os.Mkdir(d.Path("away"), 0o700))
	for _, name := range allMembers {
		must(t, os.Rename(d.Path(name), d.Path("away/"+name)))
	}
	d.Start()
	d.Try("apply", "-f", "vlsd.yaml")
	if _, err := os.Stat(d.Path("d0.img")); err == nil || d.Volume("tank").State != api.Down {
		t.Fatalf("an empty volume took the place of the missing one:\n%s", d.Ctl("status"))
	}
	if status, body := d.Get("/healthz"); status != http.StatusServiceUnavailable {
		t.Errorf("/healthz: %d %s", status, body)
	}
	NewWorkload(t, loadSize).Fill(d.Dial("other"))

	for _, name := range allMembers {
		must(t, os.Rename(d.Path("away/"+name), d.Path(name)))
	}
	d.Await("tank", api.Healthy)
	w.Verify(d.Dial("tank"))
}

func TestApplyAndDelete(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	contains(t, d.Ctl("apply", "-f", "vlsd.yaml"), "tank: unchanged")
	d.refuses(5, "raid5", "apply", "-f", d.WriteFile("bad.yaml", strings.Replace(raid6("16MiB"), "raid6", "raid5", 1)))
	d.refuses(2, `bad.yaml:11:5: unknown key "chunck"`, "apply", "-f", d.WriteFile("bad.yaml", raid6("16MiB", "chunck: 4KiB")))

	typo := d.WriteFile("typo.yaml", strings.Replace(raid6("16MiB"), "d2.img", "dd2.img", 1))
	d.refuses(5, "dd2.img, which does not exist", "apply", "-f", typo, "--dry-run")
	d.refuses(5, "nothing was applied", "apply", "-f", typo)

	c := d.Dial("tank")
	load := w.Start(c)
	spare := d.WriteFile("spare.yaml", raid6("16MiB", withSpare))
	contains(t, d.Ctl("apply", "-f", spare, "--dry-run"), "tank: would be updated")
	d.expect(api.Healthy)
	contains(t, d.Ctl("apply", "-f", spare), "tank: updated")
	d.expect(api.Healthy, "s0=spare")
	d.refuses(5, "connect", "delete", "tank")
	load.Advance(50)
	load.Finish()

	d.Ctl("delete", "tank", "--force")
	d.refuses(4, "tank", "status", "tank")
	contains(t, d.Ctl("apply", "-f", spare), "tank: assembled")
	w.Verify(d.Dial("tank"))
}

func TestOtherDataNeedsForce(t *testing.T) {
	t.Parallel()
	d := New(t)
	d.Start()
	d.WriteFile("d3.img", strings.Repeat("precious", 2<<20))
	unchanged := d.untouched("d3.img")
	d.refuses(5, "d3", "apply", "-f", d.WriteFile("vlsd.yaml", raid6("16MiB")))
	unchanged()
	contains(t, d.Ctl("apply", "-f", "vlsd.yaml", "--force"), "tank: created")
	p := make([]byte, loadSize)
	must(t, d.Dial("tank").Read(t.Context(), p, 0))
	if strings.Trim(string(p), "\x00") != "" {
		t.Error("the new volume shows old bytes")
	}
}
