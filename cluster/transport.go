package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/hashicorp/raft"
)

// All traffic shares one TLS port, and is told apart by ALPN.
const (
	protoRaft   = "vlsd-raft/1"
	protoCall   = "vlsd-call/1"
	protoStream = "vlsd-stream/1"
	protoJoin   = "vlsd-join/1"

	handshakeTimeout = 5 * time.Second
	// maxStrangers bounds the connections whose peer has proved nothing yet.
	maxStrangers = 256
)

// A conn is an authenticated connection to a node.
type conn struct {
	*tls.Conn
	id    string
	links *links
}

// Close sends no TLS alert, which could block. Whatever is still unsent is
// dropped, so that it cannot arrive when a partition heals.
func (c *conn) Close() error {
	c.links.forget(c)
	if tcp, ok := c.NetConn().(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	return c.NetConn().Close()
}

// accept serves the cluster port until it is closed.
func (n *Node) accept() {
	config := n.ca.serverConfig()
	strangers := make(chan struct{}, maxStrangers)
	for {
		raw, err := n.listener.Accept()
		if err != nil {
			if errors.Is(err, net.ErrClosed) || !pause(n.ctx, retryPause) {
				return
			}
			continue
		}
		select {
		case strangers <- struct{}{}:
		default:
			raw.Close()
			continue
		}
		n.wg.Go(func() {
			c, protocol := n.handshake(tls.Server(raw, config))
			<-strangers
			if c != nil {
				n.dispatch(c, protocol)
			}
		})
	}
}

// handshake returns nil for anyone but a node of the cluster.
func (n *Node) handshake(t *tls.Conn) (*conn, string) {
	ctx, cancel := context.WithTimeout(n.ctx, handshakeTimeout)
	defer cancel()
	if err := t.HandshakeContext(ctx); err != nil {
		n.log.Debug("refused a connection to the cluster port", "from", t.RemoteAddr(), "error", err)
		t.NetConn().Close()
		return nil, ""
	}
	cs := t.ConnectionState()
	if cs.NegotiatedProtocol == protoJoin {
		n.serveJoin(t)
		return nil, ""
	}
	return &conn{t, cs.PeerCertificates[0].Subject.CommonName, n.links}, cs.NegotiatedProtocol
}

func (n *Node) dispatch(c *conn, protocol string) {
	name, removed := n.nameOf(c.id)
	switch {
	case !n.links.add(c, protocol != protoCall):
	case protocol == protoCall: // a removed node is told so, call by call
		n.calls.deliver(c)
		return
	case protocol == protoRaft && !removed:
		n.raftConns.deliver(c)
		return
	case protocol == protoStream && name != "" && n.options.Stream != nil:
		n.options.Stream(c, name)
	}
	c.Close()
}

func (n *Node) dial(ctx context.Context, id, protocol string) (net.Conn, error) {
	addr := n.addressOf(id)
	if addr == "" {
		return nil, errors.New("the node has no address")
	}
	ctx, cancel := context.WithTimeout(ctx, linkTimeout)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	dialer := tls.Dialer{Config: n.ca.clientConfig(id, protocol)}
	t, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &conn{t.(*tls.Conn), id, n.links}
	if !n.links.add(c, protocol != protoCall) {
		c.Close()
		return nil, net.ErrClosed
	}
	return c, nil
}

// Dial opens a connection that the named node hands to its Options.Stream. It
// is cut if that node stops answering.
func (n *Node) Dial(ctx context.Context, node string) (net.Conn, error) {
	id, err := n.reach(node)
	if err != nil {
		return nil, err
	}
	return n.dial(ctx, id, protoStream)
}

// RoundTrip sends r to the Options.Handler of the node that its URL names as
// host. It fails if that node stops answering.
func (n *Node) RoundTrip(r *http.Request) (*http.Response, error) {
	id, err := n.reach(r.URL.Host)
	if err != nil {
		if r.Body != nil {
			r.Body.Close()
		}
		return nil, err
	}
	defer n.links.hold(id)()
	r = r.Clone(r.Context())
	r.URL.Scheme, r.URL.Host = "http", id
	return n.client.RoundTrip(r)
}

// reach returns a node's id, or fails at once where dialling would only time out.
func (n *Node) reach(name string) (string, error) {
	p, ok := n.peer(name)
	switch {
	case !ok || n.Standalone():
		return "", errorf(ErrNotFound, "the cluster has no node named %q", name)
	case !p.Up || n.links.silent(p.ID):
		return "", fmt.Errorf("node %s is down or out of reach", name)
	}
	return p.ID, nil
}

type callerKey struct{}

// callerID returns the id of the node whose call is being served under ctx.
func callerID(ctx context.Context) string {
	id, _ := ctx.Value(callerKey{}).(string)
	return id
}

func (n *Node) newClient() *http.Transport {
	return &http.Transport{
		MaxIdleConnsPerHost: 8, IdleConnTimeout: time.Minute, DisableCompression: true,
		DialContext: func(ctx context.Context, _, hostPort string) (net.Conn, error) {
			id, _, _ := net.SplitHostPort(hostPort)
			return n.dial(ctx, id, protoCall)
		},
	}
}

func (n *Node) newServer() *http.Server {
	mux := http.NewServeMux()
	callPing.Handle(mux, n.servePing)
	callLapse.Handle(mux, n.serveLapse)
	callCommit.Handle(mux, n.serveCommit)
	if h := n.options.Handler; h != nil {
		mux.Handle("/", h)
	}
	return &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if _, removed := n.nameOf(callerID(r.Context())); removed && r.URL.Path != callPing.Path {
				http.Error(w, ErrRemoved.Error(), http.StatusForbidden)
				return
			}
			mux.ServeHTTP(w, r)
		}),
		ErrorLog:    slog.NewLogLogger(n.log.Handler(), slog.LevelError),
		BaseContext: func(net.Listener) context.Context { return n.ctx },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, callerKey{}, c.(*conn).id)
		},
	}
}

// An inlet is the net.Listener of one protocol.
type inlet struct {
	ctx    context.Context
	cancel context.CancelFunc
	conns  chan net.Conn
	addr   nodeAddr
}

func (n *Node) newInlet() *inlet {
	ctx, cancel := context.WithCancel(context.Background())
	return &inlet{ctx, cancel, make(chan net.Conn), nodeAddr(n.id.ID)}
}

func (in *inlet) deliver(c net.Conn) {
	select {
	case in.conns <- c:
	case <-in.ctx.Done():
		c.Close()
	}
}

func (in *inlet) Accept() (net.Conn, error) {
	select {
	case c := <-in.conns:
		return c, nil
	case <-in.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (in *inlet) Close() error   { in.cancel(); return nil }
func (in *inlet) Addr() net.Addr { return in.addr }

// To Raft, a node's address is its id. So a node can move without a change of
// configuration, which would need a quorum.
type nodeAddr string

func (nodeAddr) Network() string  { return "vlsd" }
func (a nodeAddr) String() string { return string(a) }

// raftLayer is the raft.StreamLayer.
type raftLayer struct {
	*inlet
	n *Node
}

// Dial keeps trying until the timeout. Raft doubles its pause after each
// failure, up to ten seconds, which a restarted node would have to wait out.
func (l raftLayer) Dial(id raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(l.n.ctx, timeout)
	defer cancel()
	for {
		c, err := l.n.dial(ctx, string(id), protoRaft)
		if err == nil || !pause(ctx, pingInterval/4) {
			return c, err
		}
	}
}
