package e2e

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestMetricsAndPage(t *testing.T) {
	t.Parallel()
	const name = `<b>"a"&b`
	d := Start(t, strings.Replace(raid6("16MiB"), "tank", "'"+name+"'", 1)+"  thin: {type: variable, size: 1PiB, disk: {type: memory, size: 8MiB}}\n")
	must(t, d.Dial(name).Write(t.Context(), make([]byte, 4096), 0))
	d.Ctl("fail", name, "d1")
	d.Ctl("scrub", name, "--wait")

	_, page := d.Get("/")
	contains(t, page, "<h3>&lt;b&gt;&#34;a&#34;&amp;b</h3>", "d1 is failed", "Survival", "member failed")
	if status, body := d.Get("/healthz"); status != http.StatusOK {
		t.Errorf("/healthz of a degraded volume: %d %s", status, body)
	}
	_, metrics := d.Get("/metrics")
	contains(t, strings.ReplaceAll(metrics, `<b>\"a\"&b`, "V"),
		`vlsd_volume_io_bytes_total{op="write",volume="V"} 4096`, `vlsd_volume_redundancy{volume="V"} 1`,
		`vlsd_volume_clients{volume="V"} 1`, `vlsd_member_state{member="d1",state="failed",volume="V"} 1`,
		`vlsd_member_io_duration_seconds_count{member="d0",op="write",volume="V"}`, `vlsd_last_scrub_timestamp_seconds{`,
		`vlsd_member_planned_action{action="none",member="d0",volume="V"} 1`, `vlsd_thin_used_bytes{`)
	d.WriteFile("metrics.txt", metrics)
	d.Run("sh", "-c", `"$0" check metrics < metrics.txt`, testenv.Tool(t, "promtool"))
}

func TestEventsAndWebhookOutlastARestart(t *testing.T) {
	t.Parallel()
	var up atomic.Bool
	var delivered sync.Map
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var e api.Event
		if !up.Load() || json.NewDecoder(r.Body).Decode(&e) != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		delivered.Store(e.Kind+" "+e.Member, true)
	}))
	defer hook.Close()
	d := New(t)
	d.Args = []string{"--config", d.WriteFile("vlsd.yaml", raid6("16MiB")), "--webhook", hook.URL}
	d.Start()
	d.Ctl("fail", "tank", "d3")
	before := d.Ctl("events")
	contains(t, before, "member_failed")
	d.Stop()
	up.Store(true)
	d.Start()
	contains(t, d.Ctl("events"), before)
	testenv.Eventually(t, "the webhook", func() bool { _, ok := delivered.Load("member_failed d3"); return ok })
}
