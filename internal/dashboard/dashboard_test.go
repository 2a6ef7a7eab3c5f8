package dashboard

import (
	"errors"
	"fmt"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/api/apitest"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/metrics"
)

func TestRoutes(t *testing.T) {
	fleet := apitest.Fleet("v")
	failed, minority, noHealth, large := fleet, fleet, fleet, fleet
	failed.Status.Volumes = []api.Volume{{Name: "gone", State: api.Down, Reason: "every member is missing"}}
	minority.Cluster.Quorum = false
	noHealth.HealthErr = errors.New("broken")
	for i := range 10_000 {
		large.Status.Volumes = append(large.Status.Volumes, api.Volume{Name: fmt.Sprint("a", i), State: api.Healthy})
	}
	for _, c := range []struct {
		answers apitest.Answers
		request string
		status  int
		says    []string
	}{
		{fleet, "GET /healthz", 200, []string{"ok"}},
		{failed, "GET /healthz", 503, []string{`"gone" has failed`}},
		{minority, "GET /healthz", 503, []string{"no quorum"}},
		{apitest.Answers{Err: errors.New("stopping")}, "GET /healthz", 503, []string{"stopping"}},
		{fleet, "GET /metrics", 200, []string{"vlsd_volume_state"}},
		{fleet, "GET /", 200, []string{
			"survives the loss of any 2 disks", "not that of d0, d1, d2 or d3", "256 MiB of 1.0 GiB (25%)", "95% full",
			"12 medium errors", "20 days", "0.75 (alarm)", "Weibull", "node n3 is out of reach", "scrub started",
		}},
		{apitest.Answers{}, "GET /", 200, []string{"All is well", "No volumes"}},
		{failed, "GET /", 200, []string{"gone has failed: every member is missing"}},
		{noHealth, "GET /", 200, []string{"cannot show drive health: broken", "<h3>tank"}},
		{large, "GET /", 200, []string{"<h3>v<", "And 9963 more"}},
		{fleet, "POST /", 405, nil},
		{fleet, "POST /v1/delete", 404, nil},
		{fleet, "GET /page.html", 404, nil},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		w := httptest.NewRecorder()
		Handler(apitest.Sequence(c.answers), metrics.New()).ServeHTTP(w, httptest.NewRequest(method, path, nil))
		if w.Code != c.status {
			t.Errorf("%s gives %d, want %d: %.200s", c.request, w.Code, c.status, w.Body)
		}
		for _, s := range c.says {
			if !strings.Contains(w.Body.String(), s) {
				t.Errorf("%s does not say %q", c.request, s)
			}
		}
	}
}

func TestRates(t *testing.T) {
	var tr traffic
	start := time.Now()
	for _, c := range []struct {
		second int
		reads  api.OpCount
		want   string
	}{
		{0, api.OpCount{Calls: 100, Bytes: 1 << 30, Seconds: 5}, "… measuring"},
		{2, api.OpCount{Calls: 300, Bytes: 1<<30 + 4<<20, Seconds: 5.01}, "2.0 MiB/s 100/s, 50 µs each"},
		{4, api.OpCount{Calls: 300, Bytes: 1<<30 + 4<<20, Seconds: 5.01}, "0 B/s idle"},
		{6, api.OpCount{Calls: 1}, "… measuring"},     // a new owner
		{600, api.OpCount{Calls: 900}, "… measuring"}, // nobody looked for a while
	} {
		f := tr.observe([]api.Volume{{Name: "v", IO: &api.IO{Read: c.reads}}}, start.Add(time.Duration(c.second)*time.Second))["v"][0]
		if got := f.Rate + " " + f.Detail; got != c.want {
			t.Errorf("at %d s: %q, want %q", c.second, got, c.want)
		}
	}
}

func TestCommandsStayWhole(t *testing.T) {
	got := prose("run " + describe.Command("readd", "a'`b`", "d0") + "; that's all")
	want := []span{{false, "run "}, {true, "vlsdctl readd 'a'\\''`b`' d0"}, {false, "; that's all"}}
	if !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestAxis(t *testing.T) {
	for top, want := range map[float64][2]float64{4: {1, 4}, 4.9: {1, 5}, 17: {5, 4}, 100: {20, 5}, 730: {200, 4}} {
		if step, n := axis(top); [2]float64{step, n} != want {
			t.Errorf("axis(%v) is %v steps of %v", top, n, step)
		}
	}
}
