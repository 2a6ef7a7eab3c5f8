package nbd

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"

	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// A Session is one connection's use of one export.
type Session struct {
	conn   *conn
	tls    *tls.ConnectionState // nil without TLS
	probe  bool
	fence  wire.Fence
	done   chan struct{}
	export Export

	// The server's mutex guards these.
	name     string
	admitted bool // it was not refused as stale
}

// Certificate returns the certificate that the client presented, or nil.
func (s *Session) Certificate() *x509.Certificate {
	if s.tls == nil || len(s.tls.PeerCertificates) == 0 {
		return nil
	}
	return s.tls.PeerCertificates[0]
}

// RemoteAddr returns the client's address.
func (s *Session) RemoteAddr() net.Addr { return s.conn.raw.RemoteAddr() }

// Done is closed when the session has ended and its last call to the disk has returned.
func (s *Session) Done() <-chan struct{} { return s.done }

// Close starts to disconnect the client. It does not wait.
func (s *Session) Close() {
	select {
	case <-s.done:
	default:
		s.conn.stop(grace)
	}
}

func (s *Session) end() {
	srv := s.conn.srv
	srv.mu.Lock()
	delete(srv.sessions, s)
	srv.mu.Unlock()
	close(s.done)
}

func await(ctx context.Context, sessions []*Session) error {
	for _, s := range sessions {
		select {
		case <-s.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// sessionsWhere needs s.mu.
func (s *Server) sessionsWhere(match func(*Session) bool) []*Session {
	var found []*Session
	for u := range s.sessions {
		if match(u) {
			found = append(found, u)
		}
	}
	return found
}

// open finds u's export and checks that u may use it. The caller ends u, whatever the outcome.
func (s *Server) open(ctx context.Context, u *Session) error {
	s.mu.Lock()
	e, found := s.exports[u.name]
	if u.name == "" && len(s.exports) == 1 {
		for name, only := range s.exports {
			u.name, e, found = name, only, true
		}
	}
	s.sessions[u] = struct{}{}
	s.mu.Unlock()
	if !found {
		if s.opts.Resolve == nil {
			return fmt.Errorf("%w: %.256q", ErrUnknownExport, u.name)
		}
		var err error
		if e, err = s.opts.Resolve(ctx, u.name, u); err != nil {
			return err
		}
	}
	if !allowed(e, u.tls) {
		return fmt.Errorf("%w: this export needs a client certificate that it lists", ErrDenied)
	}
	u.export = e
	if u.probe {
		return nil
	}
	return s.fence(ctx, u)
}

func allowed(e Export, state *tls.ConnectionState) bool {
	if len(e.Allow) == 0 {
		return true
	}
	if state == nil || len(state.VerifiedChains) == 0 {
		return false
	}
	cert := state.VerifiedChains[0][0]
	return slices.ContainsFunc(e.Allow, func(name string) bool {
		return name != "" && name == cert.Subject.CommonName ||
			slices.Contains(cert.DNSNames, name) || slices.Contains(cert.EmailAddresses, name) ||
			slices.ContainsFunc(cert.URIs, func(u *url.URL) bool { return u.String() == name })
	})
}

// fence keeps writes from an old connection from landing after those of u. It
// drains the generations that u supersedes. Clients that send no fence may be
// reconnecting too, so it also waits for writes whose client has hung up.
func (s *Server) fence(ctx context.Context, u *Session) error {
	s.mu.Lock()
	if !s.fences.advance(u.fence) {
		s.mu.Unlock()
		return fmt.Errorf("%w: the client has since made a newer connection", ErrDenied)
	}
	earlier := s.sessionsWhere(func(v *Session) bool {
		if v.admitted && supersedes(u, v) {
			v.Close()
			return true
		}
		return v.admitted && v.name == u.name && v.conn.orphaned()
	})
	u.admitted = true
	s.mu.Unlock()
	if await(ctx, earlier) != nil {
		return errors.New("requests from an earlier connection are still running")
	}
	return nil
}

func supersedes(newer, older *Session) bool {
	return older.fence.Generation > 0 && newer.fence.Client == older.fence.Client &&
		newer.fence.Generation > older.fence.Generation
}

// fenceMemory is how many clients a fenceTable remembers, at the least.
const fenceMemory = 8192

// A fenceTable holds the latest generation of the most recent clients.
type fenceTable struct{ recent, older map[[16]byte]uint64 }

// advance records f, unless it is out of date.
func (t *fenceTable) advance(f wire.Fence) bool {
	if f.Generation == 0 {
		return true
	}
	if f.Generation < max(t.recent[f.Client], t.older[f.Client]) {
		return false
	}
	if t.recent == nil || len(t.recent) >= fenceMemory {
		t.recent, t.older = map[[16]byte]uint64{}, t.recent
	}
	t.recent[f.Client] = f.Generation
	return true
}
