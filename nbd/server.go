package nbd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/socket"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// ServerOptions configure a Server. The zero value serves without TLS.
type ServerOptions struct {
	// TLS is offered through STARTTLS.
	TLS *tls.Config
	// RequireTLS refuses everything to clients that have not started TLS.
	RequireTLS bool

	// Resolve finds exports that were not added, and so are not listed. It may
	// block until ctx ends, as it does with the handshake. The client sees the
	// text of its error, which is a denial if it wraps ErrDenied. Whatever it
	// returns, s.Done is closed once the export is no longer in use.
	Resolve func(ctx context.Context, name string, s *Session) (Export, error)

	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// MaxConns limits connections. It defaults to 1024.
	MaxConns int
	// MaxInFlight limits the bytes of requests in progress, beyond 1 MiB that
	// each connection has to itself. It defaults to 64 MiB.
	MaxInFlight int64
	// HandshakeTimeout limits the whole negotiation. It defaults to 10 seconds.
	HandshakeTimeout time.Duration
}

// An Export is a disk on offer.
type Export struct {
	// Disk may grow while it is exported. The server never closes it.
	Disk        disk.Disk
	ReadOnly    bool
	Description string
	// Allow, unless empty, admits only clients whose verified certificate bears
	// one of these as its common name, or as a DNS, email or URI name.
	Allow []string
}

// A Server serves disks over NBD. Its methods may be called concurrently.
//
// When it ends a connection of its own accord, requests in progress get a second
// to be answered. Then their context is cancelled and they get no reply, so a
// client that reconnects sends them again.
type Server struct {
	opts     ServerOptions
	log      *slog.Logger
	logLimit *rate.Limiter
	shared   *semaphore.Weighted
	sharers  atomic.Int64 // connections that hold some of it
	watchdog watchdog

	mu        sync.Mutex
	closed    bool
	exports   map[string]Export
	listeners map[net.Listener]struct{}
	conns     map[*conn]struct{}
	sessions  map[*Session]struct{}
	fences    fenceTable
}

// NewServer returns a server with no exports.
func NewServer(o ServerOptions) *Server {
	o.MaxConns = cmp.Or(max(o.MaxConns, 0), 1024)
	o.MaxInFlight = cmp.Or(max(o.MaxInFlight, 0), 64<<20)
	o.HandshakeTimeout = cmp.Or(max(o.HandshakeTimeout, 0), 10*time.Second)
	return &Server{
		opts:      o,
		log:       cmp.Or(o.Logger, slog.Default()),
		logLimit:  rate.NewLimiter(1, 20),
		shared:    semaphore.NewWeighted(o.MaxInFlight),
		exports:   map[string]Export{},
		listeners: map[net.Listener]struct{}{},
		conns:     map[*conn]struct{}{},
		sessions:  map[*Session]struct{}{},
	}
}

// Add offers e under name. While there is just one export, clients that ask for
// the empty name get it too.
func (s *Server) Add(name string, e Export) error {
	if e.Disk == nil {
		return fmt.Errorf("export %q has no disk", name)
	}
	if !validString(name) || !validString(e.Description) {
		return fmt.Errorf("export %.64q: a name or description must be UTF-8 without NUL, of at most 4096 bytes", name)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, taken := s.exports[name]; taken {
		return fmt.Errorf("export %q already exists", name)
	}
	e.Allow = slices.Clone(e.Allow)
	s.exports[name] = e
	return nil
}

func validString(s string) bool {
	return len(s) <= wire.MaxString && utf8.ValidString(s) && !strings.ContainsRune(s, 0)
}

// Remove withdraws an export, if it is there, and disconnects its clients. Once
// it returns nil, no call to the disk is running or will start. After ctx's
// error it may be called again, to wait longer.
func (s *Server) Remove(ctx context.Context, name string) error {
	s.mu.Lock()
	delete(s.exports, name)
	users := s.sessionsWhere(func(u *Session) bool { return u.name == name })
	s.mu.Unlock()
	for _, u := range users {
		u.Close()
	}
	return await(ctx, users)
}

// Connections counts the clients that are using an export.
func (s *Server) Connections(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.sessionsWhere(func(u *Session) bool { return u.name == name && u.admitted }))
}

// Serve serves the connections that l accepts, and closes l. It returns nil
// after Shutdown.
func (s *Server) Serve(l net.Listener) error {
	s.mu.Lock()
	closed := s.closed
	s.listeners[l] = struct{}{}
	s.mu.Unlock()
	defer func() {
		_ = l.Close()
		s.mu.Lock()
		delete(s.listeners, l)
		s.mu.Unlock()
	}()
	if closed {
		return nil
	}
	if a, ok := l.Addr().(*net.TCPAddr); ok && !a.IP.IsLoopback() && !s.opts.RequireTLS {
		s.log.Warn("NBD listens beyond loopback without requiring TLS: anyone who can reach it can read and write its unrestricted exports",
			"address", a.String())
	}
	for {
		c, err := l.Accept()
		if err == nil {
			go s.ServeConn(socket.Adopt(c))
			continue
		}
		s.mu.Lock()
		closed = s.closed
		s.mu.Unlock()
		if closed {
			return nil
		}
		// A system call's failure, such as a lack of descriptors, passes.
		if errno, ok := errors.AsType[syscall.Errno](err); !ok || errno == syscall.EBADF || errno == syscall.EINVAL {
			return err
		}
		s.warn("cannot accept an NBD connection", slog.String("error", err.Error()))
		time.Sleep(100 * time.Millisecond)
	}
}

// ServeConn serves one connection until it ends, and closes it. One with the
// ConnectionState method of a *tls.Conn counts as having started TLS.
func (s *Server) ServeConn(nc net.Conn) {
	c := newConn(s, nc)
	defer c.cancel()
	s.mu.Lock()
	closed, full := s.closed, len(s.conns) >= s.opts.MaxConns
	if !closed && !full {
		s.conns[c] = struct{}{}
	}
	s.mu.Unlock()
	if closed || full {
		if full {
			s.warn("NBD connection refused: too many", c.peer(), slog.Int("limit", s.opts.MaxConns))
		}
		dial.Sever(nc)
		return
	}
	c.serve()
	s.mu.Lock()
	delete(s.conns, c)
	s.mu.Unlock()
	close(c.done)
}

// Shutdown closes the listeners and connections. Once it returns nil, no call to
// a disk is running. It neither flushes nor closes the disks.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.closed = true
	for l := range s.listeners {
		_ = l.Close()
	}
	var ending []chan struct{}
	for c := range s.conns {
		c.stop(grace)
		ending = append(ending, c.done)
	}
	s.mu.Unlock()
	for _, done := range ending {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// warn logs what clients can provoke, at a rate that cannot flood the log.
func (s *Server) warn(message string, attrs ...slog.Attr) {
	if s.logLimit.Allow() {
		s.log.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
	}
}
