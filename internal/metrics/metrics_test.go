package metrics

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/api/apitest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const oddName = "a\"b\\\n} 1\xff"

func scrape(t *testing.T, answers apitest.Answers) string {
	t.Helper()
	m := New()
	for _, d := range []disk.Disk{m.Volume("tank", disk.NewMemory(1<<20)), m.Member(oddName, "d0", disk.NewMemory(1<<20))} {
		if d.Write(t.Context(), make([]byte, 4096), 0) != nil || d.Read(t.Context(), make([]byte, 1), 1<<20) == nil {
			t.Fatal("the wrapper changed a result")
		}
	}
	w := httptest.NewRecorder()
	m.Handler(apitest.Sequence(answers)).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

// everything is a fleet that n1 owns whole, so that it exports every series.
func everything() apitest.Answers {
	a := apitest.Fleet(oddName)
	for i := range a.Status.Volumes {
		a.Status.Volumes[i].Owner = "n1"
	}
	return a
}

func TestSeries(t *testing.T) {
	text := scrape(t, everything())
	for line := range strings.Lines(strings.ReplaceAll(`vlsd_volume_io_bytes_total{op="write",volume="tank"} 4096
vlsd_volume_io_bytes_total{op="read",volume="tank"} 0
vlsd_volume_io_errors_total{op="read",volume="tank"} 1
vlsd_volume_io_duration_seconds_count{op="write",volume="tank"} 1
vlsd_member_io_bytes_total{member="d0",op="write",volume="ODD"} 4096
vlsd_volume_state{state="degraded",volume="ODD"} 1
vlsd_volume_state{state="degraded",volume="tank"} 0
vlsd_volume_redundancy{volume="tank"} 2
vlsd_member_state{member="d6",state="spare",volume="tank"} 1
vlsd_member_errors_total{counter="medium_errors",member="d4",volume="ODD"} 12
vlsd_rebuild_done_bytes{array="ODD",volume="ODD"} 2.68435456e+08
vlsd_scrub_size_bytes{array="tank",volume="tank"} 1.073741824e+09
vlsd_last_scrub_blocks{array="tank",outcome="mended",volume="tank"} 3
vlsd_thin_capacity_bytes{disk="thin",volume="thin"} 1.048576e+08
vlsd_member_remaining_life_seconds{member="d1",volume="ODD"} 1.728e+06
vlsd_member_risk_ratio{member="d1",volume="ODD"} 0.75
vlsd_member_planned_action{action="no_spare",member="d1",volume="ODD"} 1
vlsd_cluster_node_up{node="n3"} 0
`, "ODD", `a\"b\\\n} 1`+"\uFFFD")) {
		if !strings.Contains(text, "\n"+line) {
			t.Errorf("missing: %s", line)
		}
	}
	if strings.Contains(text, `vlsd_member_risk_ratio{member="d0"`) {
		t.Error("an unknown risk is exported as a number")
	}
}

func TestOnlyTheOwnerExportsAVolume(t *testing.T) {
	if text := scrape(t, apitest.Fleet("v")); strings.Contains(text, `volume="thin"`) {
		t.Error("n1 exports n2's volume")
	}
}

func TestOneFailureLeavesTheRest(t *testing.T) {
	a := everything()
	a.HealthErr = errors.New("broken")
	a.Status.Volumes = append(a.Status.Volumes, a.Status.Volumes[0]) // its series clash
	text := scrape(t, a)
	if !strings.Contains(text, `vlsd_scrape_success{source="health"} 0`) || !strings.Contains(text, "vlsd_thin_used_bytes{") {
		t.Errorf("got:\n%s", text)
	}
}

func TestPromtool(t *testing.T) {
	promtool := testenv.Tool(t, "promtool")
	for _, args := range []string{"check metrics", "check rules ../../configs/alerts.yml", "test rules testdata/alerts_test.yml"} {
		cmd := exec.Command(promtool, strings.Fields(args)...)
		cmd.Stdin = strings.NewReader(scrape(t, everything()))
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
}

func TestRulesDocsAndSeriesAgree(t *testing.T) {
	read := func(path string) string {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	rules, docs, series := read("../../configs/alerts.yml"), read("../../docs/operations.md"), scrape(t, everything())
	for _, c := range []struct{ pattern, from, in, complaint string }{
		{`(vlsd_\w+)`, rules + docs, series, "is not exported"},
		{`# TYPE (vlsd_\w+)`, series, docs, "is not documented"},
		{`alert: (\w+)`, rules, read("testdata/alerts_test.yml"), "is not tested"},
	} {
		for _, m := range regexp.MustCompile(c.pattern).FindAllStringSubmatch(c.from, -1) {
			if !regexp.MustCompile(`\b` + m[1] + `\b`).MatchString(c.in) {
				t.Error(m[1], c.complaint)
			}
		}
	}
}

func TestMeterIsADisk(t *testing.T) {
	disktest.Run(t, func(*testing.T) disk.Disk { return New().Volume("v", disk.NewMemory(1<<20)) })
}

func TestMeterGrows(t *testing.T) {
	d := New().Member("v", "d0", disktest.NewPower().NewDisk(1<<20))
	if err := disk.Grow(t.Context(), d, 2<<20); err != nil || d.Size() != 2<<20 {
		t.Errorf("size %d, error %v", d.Size(), err)
	}
}

func TestBuckets(t *testing.T) {
	var s opStats
	s.record(now()-3*time.Second, 7, nil)
	s.record(now()-time.Hour, 9, disk.ErrMedium)
	s.record(now(), 11, disk.ErrUnsupported)
	c, upTo := s.snapshot()
	if c.Calls != 2 || c.Errors != 1 || c.Bytes != 7 || c.Seconds < 3603 || upTo[2.5] != 0 || upTo[10] != 1 {
		t.Errorf("got %+v, buckets %v", c, upTo)
	}
}

func TestCountsOutliveReopeningUntilForgotten(t *testing.T) {
	m := New()
	for range 2 {
		_ = m.Volume("v", nothing{}).Flush(t.Context())
	}
	if got := m.IO("v").Flush.Calls; got != 2 {
		t.Errorf("%d flushes, want 2", got)
	}
	if m.Forget("v"); m.IO("v") != (*api.IO)(nil) {
		t.Error("the volume is still counted")
	}
}

type nothing struct{ disk.Disk }

func (nothing) Read(context.Context, []byte, int64) error                { return nil }
func (nothing) Write(context.Context, []byte, int64) error               { return nil }
func (nothing) Flush(context.Context) error                              { return nil }
func (nothing) Zero(context.Context, int64, int64, disk.ZeroFlags) error { return nil }

func TestMeterDoesNotAllocate(t *testing.T) {
	d, ctx, p := New().Volume("v", nothing{}), t.Context(), make([]byte, 4096)
	if n := testing.AllocsPerRun(100, func() {
		_, _, _, _ = d.Read(ctx, p, 0), d.Write(ctx, p, 0), d.Flush(ctx), d.Zero(ctx, 0, 1, 0)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkMeter(b *testing.B) {
	d, ctx, p := New().Volume("v", nothing{}), b.Context(), make([]byte, 4096)
	for b.Loop() {
		_ = d.Read(ctx, p, 0)
	}
}
