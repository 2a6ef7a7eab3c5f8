package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/nbd"
)

// maxSocketPath is what fits in a sockaddr_un.
const maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1

// listeners are bound before any volume is opened, so that a port in use stops
// vlsd early. Clients queue on them until it serves.
type listeners struct{ nbd, control, web net.Listener }

func listen(f flags, log *slog.Logger) (l listeners, err error) {
	if l.control, err = listenControl(f.socket); err != nil {
		return l, fmt.Errorf("control socket: %w", err)
	}
	if l.nbd, err = nbd.Listen(f.listen); err != nil {
		return l, fmt.Errorf("--listen: %w", err)
	}
	if f.http == "" {
		return l, nil
	}
	if l.web, err = net.Listen("tcp", f.http); err != nil && f.httpGiven {
		return l, fmt.Errorf("--http: %w", err)
	} else if err != nil {
		log.Warn("no web page or metrics; choose an address with --http", "error", err)
	}
	return l, nil
}

func (l listeners) close() {
	for _, one := range []net.Listener{l.nbd, l.control, l.web} {
		if one != nil {
			one.Close()
		}
	}
}

// listenControl makes a socket that only this user can open.
func listenControl(path string) (net.Listener, error) {
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("%s is %d bytes long, and a Unix socket's path may have %d; give a shorter or relative --socket", path, len(path), maxSocketPath)
	}
	if path[0] == '@' {
		return nil, fmt.Errorf("%s is an abstract socket, which anyone could open; give a path", path)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("%w; choose another path with --socket", err)
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket", path)
		}
		c, err := net.Dial("unix", path)
		if err == nil {
			c.Close()
			return nil, fmt.Errorf("another vlsd is listening on %s", path)
		}
		if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // binding says so if it is still there
		}
	}
	// The file takes the socket's mode, so it is never open to others, whatever the umask.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	return config.Listen(context.Background(), "unix", path)
}

// controlHandler adds Go's profiles, which cost nothing until they are asked for.
func controlHandler(s api.Service) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", api.NewHandler(s))
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

func (d *daemon) newHTTPServer(h http.Handler) *http.Server {
	return &http.Server{
		Handler: h, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		ErrorLog:    slog.NewLogLogger(d.log.Handler(), slog.LevelWarn),
		BaseContext: func(net.Listener) context.Context { return d.ctx },
	}
}
