package e2e

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestPulledDiskIsRebuiltOntoTheSpare(t *testing.T) {
	t.Parallel()
	d, w := filled(t, withSpare, withFaults)
	load := w.Start(d.Dial("tank"))
	d.Ctl("fault", "tank", "d2", "stop")
	testenv.Eventually(t, "the spare to take over", func() bool { return d.Member("tank", "s0").State == api.MemberActive })
	load.Finish()
	contains(t, d.Ctl("events", "tank"), "tank/d2", "rebuild_started", "rebuild_finished")

	// The rest of the runbook: the dead disk's line goes to the spare, and a new spare is listed.
	if r := d.Try("status", "--check"); r.Code != 6 {
		t.Errorf("the dead disk raises no warning: %+v", r)
	}
	load = w.Start(d.Dial("tank"))
	contains(t, d.Ctl("replace", "tank", "d2", "--with", "s1.img", "--wait"), "is a spare")
	d.Ctl("apply", "-f", d.WriteFile("vlsd.yaml", strings.NewReplacer("d2", "s0", "s0", "s1").Replace(d.read("vlsd.yaml"))))
	load.Advance(50)
	load.Finish()
	d.Ctl("status", "--check")
	d.expect(api.Healthy, "s1=spare")
	d.verifyWithout(w, "d0", "d1")
}

func TestFailAndReadd(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	load := w.Start(d.Dial("tank"))
	d.Ctl("fail", "tank", "d0")
	d.Ctl("fail", "tank", "d1")
	d.refuses(5, "last copy", "fail", "tank", "d2")
	d.refuses(4, "d9", "fail", "tank", "d9")
	d.refuses(5, "spare", "replace", "tank", "d0")
	d.refuses(2, "fault layer", "fault", "tank", "d2", "stop")
	load.Advance(200)
	d.expect(api.Degraded, "d0=failed", "d1=failed")
	contains(t, d.Ctl("status"), "not that of d2, d3, d4 or d5")
	d.Ctl("readd", "tank", "d0", "--wait")
	d.Ctl("readd", "tank", "d1", "--wait")
	load.Finish()
	d.Ctl("status", "--check")
	d.verifyWithout(w, "d2", "d3")
}

func TestFailedFlushLeavesTheMemberOut(t *testing.T) {
	t.Parallel()
	d, w := filled(t, withFaults)
	c := d.Dial("tank")
	d.Ctl("fault", "tank", "d3", "failed_flushes=1", "lost_writes=1")
	w.Fill(c)
	if m := d.Member("tank", "d3"); m.State == api.MemberActive {
		t.Fatalf("d3 is still trusted: %+v", m)
	}
	d.Kill()
	d.Start() // which ends the faults, so d3's flushes succeed again
	w.Verify(d.Dial("tank"))
	d.Try("readd", "tank", "d3") // unless it has come back by itself
	d.Await("tank", api.Healthy)
	d.verifyWithout(w, "d0", "d1")
}

func TestHungMember(t *testing.T) {
	t.Parallel()
	d, w := filled(t, withFaults, "timeout: 1h")
	load := w.Start(d.Dial("tank"))
	load.Advance(50)
	d.Ctl("fault", "tank", "d4", "hang")
	for range 5 { // calls to d4 now last an hour, so none of these may make one or wait for one
		contains(t, d.Ctl("status"), "d4")
		d.Ctl("events")
		d.Ctl("health")
		for _, path := range []string{"/", "/metrics"} {
			_, body := d.Get(path)
			contains(t, body, "d4")
		}
	}
	d.Ctl("fault", "tank", "d4", "clear")
	load.Advance(50)
	load.Finish()

	d.Ctl("apply", "-f", d.WriteFile("vlsd.yaml", raid6("16MiB", withFaults, "timeout: 3s")))
	load = w.Start(d.Dial("tank"))
	d.Ctl("fault", "tank", "d4", "hang")
	testenv.Eventually(t, "d4 to miss its timeout", func() bool { return d.Member("tank", "d4").State != api.MemberActive })
	load.Advance(200)
	d.Ctl("fault", "tank", "d4", "clear")
	d.Try("readd", "tank", "d4") // unless it has come back by itself
	d.Await("tank", api.Healthy)
	load.Finish()
	d.verifyWithout(w, "d0", "d1")
}

func TestReplaceThenRestartWithTheOriginalYAML(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	load := w.Start(d.Dial("tank"))
	d.WriteFile("used.img", strings.Repeat("precious", 2<<20))
	defer d.untouched("used.img")()
	d.refuses(5, "used", "replace", "tank", "d2", "--with", "used.img")
	contains(t, d.Ctl("replace", "tank", "d2", "--with", "new.img", "--wait"), "new has replaced d2")
	defer d.untouched("d2.img")()
	load.Advance(200)
	d.Kill()
	_ = load.End()
	d.Start()
	d.expect(api.Healthy, "d2=retired")
	contains(t, d.Ctl("apply", "-f", "vlsd.yaml"), "tank: unchanged")
	contains(t, d.Ctl("inspect", "d2.img"), "raid6") // not wiped
	d.Ctl("apply", "-f", d.WriteFile("vlsd.yaml", strings.ReplaceAll(d.read("vlsd.yaml"), "d2", "new")))
	d.expect(api.Healthy)
	d.verifyWithout(w, "d0", "d1")
}

func TestKillDuringReplacement(t *testing.T) {
	t.Parallel()
	d, w := filled(t, "rebuild_rate: 1MiB")
	d.Ctl("replace", "tank", "d2", "--with", "new.img")
	load := w.Start(d.Dial("tank"))
	load.Advance(50)
	if v := d.Volume("tank"); v.State != api.Healthy || v.Redundancy != 2 {
		t.Errorf("redundancy dropped:\n%s", d.Ctl("status"))
	}
	d.Kill()
	_ = load.End()
	d.Start()
	testenv.Eventually(t, "the copy to resume and end", func() bool { return d.Member("tank", "d2").State == api.MemberRetired })
	d.verifyWithout(w, "d0", "d1")
}

// rot restarts vlsd after spoiling, in a member's file, n of the volume's blocks.
func (d *Daemon) rot(member string, n int) {
	d.t.Helper()
	data := make([]byte, 4<<20)
	d.check(d.Dial("tank").Read(d.t.Context(), data, 0))
	d.Stop()
	file := d.read(member + ".img")
	for off := 0; n > 0; off += 64 << 10 {
		if start := string(data[off : off+16]); strings.Contains(file, start) {
			file = strings.ReplaceAll(file, start, "rotten rotten...")
			n--
		}
	}
	d.WriteFile(member+".img", file)
	d.Start()
}

func (d *Daemon) scrub(code int) (r api.ScrubReport) {
	d.t.Helper()
	res := d.Try("scrub", "tank", "--wait", "--json")
	if err := json.Unmarshal([]byte(res.Stdout), &r); err != nil || res.Code != code {
		d.t.Fatalf("scrub: want exit %d, got %+v", code, res)
	}
	return r
}

func TestScrub(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	d.rot("d1", 8)
	if r := d.scrub(0); r.Found != 8 || r.Mended != 8 || r.Lost != 0 {
		t.Errorf("8 rotten blocks gave %+v", r)
	}
	load := w.Start(d.Dial("tank"))
	if r := d.scrub(0); r.Found != 0 || r.Checked == 0 {
		t.Errorf("a second scrub, under load, gave %+v", r)
	}
	load.Finish()
	d.verifyWithout(w, "d0", "d2")
	if c := d.Member("tank", "d1").Counters; c.ParityErrors != 8 {
		t.Errorf("after a restart, d1 has %+v", c)
	}

	w.Fill(d.Dial("tank"))
	d.rot("d1", 1)
	if r := d.scrub(6); r.Lost == 0 {
		t.Errorf("rot with no redundancy left gave %+v", r)
	}
	contains(t, d.Ctl("events"), "data_lost")
}

func TestGrow(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	before := d.Volume("tank").Size
	load := w.Start(d.Dial("tank"))
	d.refuses(5, "shrink", "grow", "tank", "1MiB")
	contains(t, d.Ctl("grow", "tank", "80MiB"), "grown from")
	for _, name := range allMembers {
		must(t, os.Truncate(d.Path(name), 40<<20))
	}
	contains(t, d.Ctl("grow", "tank", "max"), "grown from")
	load.Advance(50)
	load.Finish()
	c := d.Dial("tank")
	size := c.Size()
	if size < before+90<<20 {
		t.Fatalf("grew from %d to %d", before, size)
	}
	must(t, c.Write(t.Context(), []byte("end"), size-3))
	d.Kill()
	d.Start()
	d.verifyWithout(w, "d0", "d5")
	got := make([]byte, 4)
	must(t, d.Dial("tank").Read(t.Context(), got, size-4))
	if string(got) != "\x00end" {
		t.Errorf("the new space ends with %q", got)
	}
}
