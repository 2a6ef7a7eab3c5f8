package webhook

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/journal"
)

// receiver answers with each status in turn, where 0 hangs up, and then with 200.
func receiver(t *testing.T, statuses ...int) (string, <-chan payload) {
	script, got := make(chan int, len(statuses)), make(chan payload, 100)
	for _, s := range statuses {
		script <- s
	}
	close(script)
	srv := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var p payload
		if err := json.NewDecoder(r.Body).Decode(&p); err != nil || r.Header.Get("Content-Type") != "application/json" {
			t.Errorf("%s with a bad body: %v", r.Method, err)
		}
		got <- p
		if status, ok := <-script; ok && status == 0 {
			panic(http.ErrAbortHandler)
		} else if ok {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(status)
		}
	}))
	t.Cleanup(srv.Close)
	return srv.URL + "/s3cret", got
}

// run sends messages from the journal in dir until n requests have arrived, and returns those and the log.
func run(t *testing.T, dir, url string, pause time.Duration, got <-chan payload, n int, messages ...string) ([]string, string) {
	t.Helper()
	j, err := journal.Open(dir, "n1", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer j.Close()
	var log bytes.Buffer
	s, err := New(url, j, slog.New(slog.NewTextHandler(&log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	s.firstPause = pause
	for _, m := range messages {
		j.Add(api.Event{Kind: "grown", Message: m})
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var seen []string
	done := make(chan struct{})
	go func() { s.Run(ctx); close(done) }()
	for len(seen) < n && ctx.Err() == nil {
		select {
		case p := <-got:
			seen = append(seen, p.Message)
		case <-ctx.Done():
		}
	}
	cancel()
	<-done
	return seen, log.String()
}

func TestRetriesInOrder(t *testing.T) {
	url, got := receiver(t, 0, 500, 302, 429, 204, 400)
	seen, log := run(t, t.TempDir(), url, time.Millisecond, got, 7, "a", "rejected", "c")
	if want := []string{"a", "a", "a", "a", "a", "rejected", "c"}; !slices.Equal(seen, want) {
		t.Errorf("received %q, want %q", seen, want)
	}
	if strings.Contains(log, "s3cret") || !strings.Contains(log, "400 Bad Request") {
		t.Errorf("the log has the URL's secret, or lacks the rejection:\n%s", log)
	}
}

func TestResumesAfterRestart(t *testing.T) {
	dir := t.TempDir()
	url, got := receiver(t, 200, 503)
	run(t, dir, url, time.Hour, got, 2, "a", "b")
	if seen, _ := run(t, dir, url, time.Hour, got, 2, "c"); !slices.Equal(seen, []string{"b", "c"}) {
		t.Errorf("after the restart it sent %q", seen)
	}
}

func TestGivesUpOnOldEvents(t *testing.T) {
	url, got := receiver(t)
	s, _ := New(url, nil, slog.New(slog.DiscardHandler))
	if err := s.deliver(t.Context(), api.Event{Time: time.Now().Add(-maxAge)}); err != nil || len(got) != 0 {
		t.Errorf("%d requests, error %v", len(got), err)
	}
}

func TestNamesStayText(t *testing.T) {
	got := summary(api.Event{Severity: api.Warning, Node: "n1", Volume: "<!channel>", Kind: "no_spare", Message: "a & b"})
	if want := "[warning] n1 &lt;!channel&gt;: no_spare: a &amp; b"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBadURL(t *testing.T) {
	for _, url := range []string{"", "localhost/s3cret", "ftp://localhost/s3cret", "http:///s3cret", "http://local host/s3cret"} {
		if _, err := New(url, nil, slog.Default()); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q gives %v", url, err)
		}
	}
}
