// Package dashboard serves vlsd's read-only HTTP port: the web page, /metrics and /healthz.
package dashboard

import (
	"bytes"
	"context"
	"embed"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/metrics"
)

//go:embed page.html static
var files embed.FS

const queryTimeout = 8 * time.Second

// contentPolicy forbids inline script and anything from another host, as a second
// guard after the template's escaping.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'"

type server struct {
	reader  api.Reader
	page    *template.Template
	traffic traffic
}

// Handler serves what r reports and m counts. It has no route that changes anything.
func Handler(r api.Reader, m *metrics.Metrics) http.Handler {
	s := &server{reader: r, page: template.Must(template.New("page.html").Funcs(template.FuncMap{
		"bytes": describe.Bytes, "errors": describe.Errors, "subject": describe.Subject,
		"connections": func(n int) string { return describe.Count(n, "connection") },
		"join":        strings.Join, "badge": badgeFor, "prose": prose, "days": days, "when": when,
	}).ParseFS(files, "page.html"))}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.servePage)
	mux.HandleFunc("GET /healthz", s.serveHealthz)
	mux.Handle("GET /metrics", m.Handler(r))
	mux.Handle("GET /static/{file}", http.FileServerFS(files))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
		defer cancel()
		mux.ServeHTTP(w, r.WithContext(ctx))
	})
}

func (s *server) servePage(w http.ResponseWriter, r *http.Request) {
	var b bytes.Buffer
	if err := s.page.Execute(&b, s.gather(r.Context())); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = b.WriteTo(w) // a browser that has gone needs no page
}

// serveHealthz succeeds while every volume serves, degraded or not.
func (s *server) serveHealthz(w http.ResponseWriter, r *http.Request) {
	var wrong []string
	status, err := s.reader.Status(r.Context(), api.StatusRequest{})
	if err != nil {
		wrong = append(wrong, err.Error())
	}
	for _, v := range status.Volumes {
		if v.State == api.Down {
			wrong = append(wrong, fmt.Sprintf("volume %q has failed", v.Name))
		}
	}
	if c, err := s.reader.ClusterStatus(r.Context()); err == nil && !c.Standalone && !c.Quorum {
		wrong = append(wrong, "no quorum")
	}
	if len(wrong) > 0 {
		http.Error(w, strings.Join(wrong, "\n"), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintln(w, "ok")
}
