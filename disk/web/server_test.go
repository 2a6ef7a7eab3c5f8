package web

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, class error) {
	t.Helper()
	if !errors.Is(err, class) {
		t.Fatalf("got %v, want %v", err, class)
	}
}

func create(t testing.TB, uri string, size int64) *Disk {
	t.Helper()
	d, err := Create(t.Context(), uri, size, Options{})
	must(t, err)
	return d
}

func open(t testing.TB, uri string) *Disk {
	t.Helper()
	d, err := Open(t.Context(), uri, Options{})
	must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func expect(t testing.TB, d disk.Disk, want []byte, off int64) {
	t.Helper()
	got := bytes.Repeat([]byte{0xEE}, len(want))
	must(t, d.Read(t.Context(), got, off))
	if !bytes.Equal(got, want) {
		t.Fatalf("wrong bytes among the %d at %d", len(want), off)
	}
}

// A bucket is the least server that a store needs, with its objects in a map.
type bucket struct {
	uri     string
	mu      sync.Mutex
	objects map[string][]byte
	// before may hold a request up, or answer it with a status other than 0.
	before func(r *http.Request) int
}

func newBucket(t testing.TB, objects map[string][]byte) *bucket {
	b := &bucket{objects: map[string][]byte{}}
	maps.Copy(b.objects, objects)
	s := httptest.NewServer(b)
	t.Cleanup(s.Close)
	b.uri = s.URL + "/"
	return b
}

func (b *bucket) edit(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
}

func (b *bucket) snapshot() (objects map[string][]byte) {
	b.edit(func() { objects = maps.Clone(b.objects) })
	return objects
}

func (b *bucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	var before func(*http.Request) int
	if b.edit(func() { before = b.before }); before != nil {
		if status := before(r); status != 0 {
			w.Header().Set("Location", "/"+manifestNames[0])
			w.WriteHeader(status)
			return
		}
	}
	b.edit(func() {
		name := r.URL.Path[1:]
		switch object, ok := b.objects[name]; {
		case r.Method == http.MethodPut:
			b.objects[name] = body
		case !ok:
			w.WriteHeader(http.StatusNotFound)
		case r.Method == http.MethodDelete:
			delete(b.objects, name)
		default:
			_, _ = w.Write(object)
		}
	})
}

// startNginx serves root: read-only, but with WebDAV under /dav/, and with a
// password as well under /dav/private/.
func startNginx(t *testing.T) (url, root string) {
	nginx, dir := testenv.Tool(t, "nginx"), t.TempDir()
	root = filepath.Join(dir, "root")
	must(t, os.MkdirAll(filepath.Join(root, "dav", "private"), 0o755))

	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, l.Close())

	config := fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen %s; root root; keepalive_requests 50;
		gzip on; gzip_types *;
		location /dav/ { dav_methods PUT DELETE MKCOL; }
		location /dav/private/ { dav_methods PUT DELETE MKCOL; auth_basic vlsd; auth_basic_user_file users; }
	}
}`, l.Addr())
	if os.Geteuid() == 0 {
		config = "user root; " + config
	}
	must(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "users"), []byte("user:{PLAIN}secret\n"), 0o600))

	cmd := exec.Command(nginx, "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	var log bytes.Buffer
	cmd.Stderr = &log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		if _ = cmd.Wait(); t.Failed() {
			t.Log(log.String())
		}
	})
	testenv.Eventually(t, "nginx to listen", func() bool {
		_, err := os.Stat(filepath.Join(dir, "nginx.pid"))
		return err == nil
	})
	return "http://" + l.Addr().String(), root
}
