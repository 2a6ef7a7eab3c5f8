package web

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

func serveText(w http.ResponseWriter, r *http.Request) {
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader("0123456789"))
}

func TestWrongAnswersAreNotData(t *testing.T) {
	for name, c := range map[string]struct {
		status       int
		header, body string
	}{
		"range ignored": {200, "Accept-Ranges: none", "0123456789"},
		"other range":   {206, "Content-Range: bytes 0-3/10", "0123"},
		"no size":       {206, "Content-Range: bytes 2-5/*", "2345"},
		"other size":    {206, "Content-Range: bytes 2-5/11", "2345"},
		"short body":    {206, "Content-Range: bytes 2-5/10", "23"},
		"encoded":       {206, "Content-Range: bytes 2-5/10\nContent-Encoding: gzip", "abcd"},
		"other version": {206, "Content-Range: bytes 2-5/10\nETag: \"2\"", "abcd"},
		"error page":    {503, "Retry-After: 1", "busy"},
	} {
		s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") == "bytes=0-0" {
				serveText(w, r)
				return
			}
			for line := range strings.SplitSeq(c.header, "\n") {
				key, value, _ := strings.Cut(line, ": ")
				w.Header().Set(key, value)
			}
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		}))
		if open(t, s.URL+"/a").Read(t.Context(), make([]byte, 4), 2) == nil {
			t.Errorf("%s: the read succeeded", name)
		}
		s.Close()
	}
}

func TestTLS(t *testing.T) {
	s := httptest.NewUnstartedServer(http.HandlerFunc(serveText))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.StartTLS()
	defer s.Close()
	_, err := Open(t.Context(), s.URL+"/a", Options{})
	wantErr(t, err, disk.ErrLink)

	roots := x509.NewCertPool()
	roots.AddCert(s.Certificate())
	d, err := Open(t.Context(), s.URL+"/a", Options{TLS: &tls.Config{RootCAs: roots}})
	must(t, err)
	expect(t, d, []byte("2345"), 2)
	must(t, d.Close())
}

func TestCheckURI(t *testing.T) {
	for uri, want := range map[string]bool{"http://h/a.img": false, "HTTPS://u:p@h:1/a/?x=y": true, "http://h/": true} {
		if got, err := CheckURI(uri); got != want || err != nil {
			t.Errorf("%s: %v, %v", uri, got, err)
		}
	}
	for _, uri := range []string{"", "ftp://h/a", "http:///a", "http://h", "http://u:secret%@h/", "http://u:secret/x@h/"} {
		if _, err := CheckURI(uri); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", uri, err)
		}
	}
}
