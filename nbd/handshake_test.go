package nbd

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testcert"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

func contextQuery(name string, queries ...string) []byte {
	b := be.AppendUint32(wire.AppendString(nil, name), uint32(len(queries)))
	for _, q := range queries {
		b = wire.AppendString(b, q)
	}
	return b
}

func TestOptions(t *testing.T) {
	p := serve(t, ServerOptions{}, disk.NewMemory(testSize)).greet(wire.FixedNewstyle)
	for i, c := range []struct {
		option  uint32
		data    []byte
		final   uint32
		interim int
	}{
		{99, []byte("x"), wire.RepUnsup, 0},
		{wire.OptList, nil, wire.RepAck, 1},
		{wire.OptList, []byte("x"), wire.RepInvalid, 0},
		{wire.OptStartTLS, nil, wire.RepPolicy, 0},
		{wire.OptInfo, goData("d"), wire.RepAck, 2},
		{wire.OptInfo, goData(""), wire.RepAck, 2},
		{wire.OptInfo, append(wire.AppendString(nil, "d"), 0, 2, 0, wire.InfoName, 9, 9), wire.RepAck, 3},
		{wire.OptGo, goData("other"), wire.RepUnknown, 0},
		{wire.OptGo, goData("d\x00"), wire.RepUnknown, 0},
		{wire.OptGo, nil, wire.RepInvalid, 0},
		{wire.OptGo, append(goData("d"), 0), wire.RepInvalid, 0},
		{wire.OptGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, wire.RepInvalid, 0},
		{wire.OptFence, []byte("short"), wire.RepInvalid, 0},
		{wire.OptSetContext, contextQuery("d", wire.Allocation), wire.RepInvalid, 0},
		{wire.OptStructured, []byte("x"), wire.RepInvalid, 0},
		{wire.OptStructured, nil, wire.RepAck, 0},
		{wire.OptListContext, contextQuery("d"), wire.RepAck, 1},
		{wire.OptListContext, contextQuery("d", "base:", wire.Allocation), wire.RepAck, 1},
		{wire.OptListContext, contextQuery("d", "qemu:"), wire.RepAck, 0},
		{wire.OptListContext, contextQuery("d", "base:")[:14], wire.RepInvalid, 0},
		{wire.OptSetContext, contextQuery("d"), wire.RepAck, 0},
		{wire.OptSetContext, contextQuery("d", "base:"), wire.RepAck, 0},
		{wire.OptSetContext, contextQuery("other", "x-y:z", wire.Allocation), wire.RepAck, 1},
		{wire.OptGo, goData("d"), wire.RepAck, 2},
	} {
		if got := p.option(c.option, c.data, c.final); len(got) != c.interim {
			t.Fatalf("case %d: got %q, want %d replies", i, got, c.interim)
		}
	}
	// The context was selected on another export.
	p.send(wire.Request{Type: wire.CmdStatus, Length: 512})
	if h := p.read(wire.ChunkSize + 4); be.Uint16(h[6:]) != wire.ChunkError || be.Uint32(h[20:]) != wire.EINVAL {
		t.Fatalf("got %x, want EINVAL", h)
	}
}

func TestExportName(t *testing.T) {
	f := serve(t, ServerOptions{}, disk.NewMemory(testSize))
	for flags, n := range map[uint32]int{0: 134, wire.FixedNewstyle: 134, wire.FixedNewstyle | wire.NoZeroes: 10} {
		p := f.greet(flags)
		p.write(wire.AppendOption(nil, wire.OptExportName, []byte("d")))
		if b := p.read(n); be.Uint64(b) != testSize || be.Uint16(b[8:]) != 0x0d6d {
			t.Fatalf("got %x", b)
		}
		p.send(wire.Request{Type: wire.CmdFlush, Cookie: 7})
		p.expect(7, 0)
	}
	p := f.greet(wire.FixedNewstyle)
	p.write(wire.AppendOption(nil, wire.OptExportName, []byte("other")))
	p.expectEnd()
}

func TestHandshakeEnds(t *testing.T) {
	f := serve(t, ServerOptions{}, nil)
	f.greet(1 << 2).expectEnd()

	p := f.greet(wire.FixedNewstyle)
	p.option(wire.OptAbort, []byte("ignored"), wire.RepAck)
	p.expectEnd()

	p = f.greet(wire.FixedNewstyle)
	p.write(fill('x', 16))
	p.expectEnd()

	p = f.greet(wire.FixedNewstyle)
	p.write(be.AppendUint32(wire.AppendOption(nil, wire.OptGo, nil)[:12], 1<<31))
	if final, _ := p.replies(); final != wire.RepTooBig {
		t.Fatalf("got reply %#x", final)
	}
	p.expectEnd()

	serve(t, ServerOptions{HandshakeTimeout: 500 * time.Millisecond}, nil).greet(wire.FixedNewstyle).expectEnd()
}

func TestConnectionLimit(t *testing.T) {
	f := serve(t, ServerOptions{MaxConns: 1}, disk.NewMemory(testSize))
	first := f.enter("d")
	f.socket().expectEnd()
	must(t, first.Close())
	testenv.Eventually(t, "the place is free", func() bool { return f.conn() == nil })
	f.enter("d")
}

func TestGoNBDClient(t *testing.T) {
	var log logBuffer
	f := serve(t, ServerOptions{Logger: log.logger()}, disk.NewMemory(testSize))
	p := f.greet(0)
	p.write(append(wire.AppendOption(nil, wire.OptGo, nil), goData("d")...))
	final, infos := p.replies()
	sizes := []byte{0, wire.InfoBlockSize, 0, 0, 0, 1, 0, 0, 16, 0, 2, 0, 0, 0}
	if final != wire.RepAck || len(infos) != 2 || !bytes.Equal(infos[1], sizes) {
		t.Fatalf("got %#x after %x", final, infos)
	}
	p.send(wire.Request{Type: wire.CmdWrite, Cookie: 1, Length: 3})
	p.expect(1, 0)
	if !log.has("never flushes") {
		t.Fatal("no warning was logged")
	}
}

func serverTLS(t testing.TB, dir string) *tls.Config {
	config, err := TLSFiles{dir + "/ca-cert.pem", dir + "/server-cert.pem", dir + "/server-key.pem"}.Server()
	must(t, err)
	return config
}

func clientTLS(t testing.TB, dir string) *tls.Config {
	config, err := TLSFiles{dir + "/ca-cert.pem", dir + "/client-cert.pem", dir + "/client-key.pem"}.Client()
	must(t, err)
	config.ServerName = "localhost"
	return config
}

func (p peer) startTLS(dir string) peer {
	p.option(wire.OptStartTLS, nil, wire.RepAck)
	return peer{tls.Client(p.Conn, clientTLS(p.t, dir)), p.t}
}

func TestRequiredTLS(t *testing.T) {
	ca, other := testcert.New(t), testcert.New(t)
	dir := ca.Dir(ca, "alice")
	f := serve(t, ServerOptions{TLS: serverTLS(t, dir), RequireTLS: true}, disk.NewMemory(testSize))
	p := f.greet(wire.FixedNewstyle)
	for _, option := range []uint32{wire.OptList, wire.OptInfo, wire.OptGo, wire.OptStructured, 99} {
		p.option(option, goData("d"), wire.RepNeedTLS)
	}
	p = p.startTLS(dir)
	p.option(wire.OptStartTLS, nil, wire.RepInvalid)
	p.option(wire.OptGo, goData("d"), wire.RepAck)

	p = f.greet(wire.FixedNewstyle)
	p.write(wire.AppendOption(nil, wire.OptExportName, []byte("d")))
	p.expectEnd()

	_, err := Dial(t.Context(), f.uri(), ClientOptions{})
	wantErr(t, err, ErrDenied)
	secure := "nbds://" + f.addr + "/d?tls-certificates="
	connect(t, secure+dir, ClientOptions{})
	for why, uri := range map[string]string{
		"no certificate":            secure + ca.Dir(nil, ""),
		"a stranger's":              secure + ca.Dir(other, "alice"),
		"an untrusted server":       secure + other.Dir(ca, "alice"),
		"another server's name":     secure + dir + "&tls-hostname=elsewhere.example",
		"a server without STARTTLS": "nbds://" + serve(t, ServerOptions{}, disk.NewMemory(1)).addr + "/d?tls-certificates=" + dir,
	} {
		if _, err := Dial(t.Context(), uri, ClientOptions{}); err == nil {
			t.Errorf("connected with %s", why)
		}
	}
}

func TestIdentities(t *testing.T) {
	ca := testcert.New(t)
	alice, bob := ca.Dir(ca, "alice"), ca.Dir(ca, "bob")
	f := serve(t, ServerOptions{TLS: serverTLS(t, alice)}, nil)
	exports := map[string][]string{"a": {"alice"}, "b": {"bob.example"}, "open": nil}
	for name, allow := range exports {
		must(t, f.Add(name, Export{Disk: disk.NewMemory(1), Allow: allow}))
	}
	for dir, want := range map[string][]string{"": {"open"}, alice: {"a", "open"}, bob: {"b", "open"}} {
		p, refusal := f.greet(wire.FixedNewstyle), uint32(wire.RepNeedTLS)
		if dir != "" {
			p.option(wire.OptStructured, nil, wire.RepAck)
			p, refusal = p.startTLS(dir), wire.RepPolicy
			p.option(wire.OptSetContext, contextQuery("open"), wire.RepInvalid) // STARTTLS forgot
		}
		var listed []string
		for _, entry := range p.option(wire.OptList, nil, wire.RepAck) {
			listed = append(listed, string(entry[4:]))
		}
		if !slices.Equal(listed, want) {
			t.Fatalf("listed %q, want %q", listed, want)
		}
		for name := range exports {
			if slices.Contains(want, name) {
				p.option(wire.OptInfo, goData(name), wire.RepAck)
			} else if len(p.option(wire.OptInfo, goData(name), refusal))+len(p.option(wire.OptGo, goData(name), refusal)) > 0 {
				t.Fatalf("a refusal described %s", name)
			}
		}
	}
}

func TestUnverifiedCertificateIsNoIdentity(t *testing.T) {
	ca := testcert.New(t)
	config := serverTLS(t, ca.Dir(ca, "server"))
	config.ClientAuth = tls.RequireAnyClientCert
	f := serve(t, ServerOptions{TLS: config}, nil)
	must(t, f.Add("a", Export{Disk: disk.NewMemory(1), Allow: []string{"alice"}}))
	f.greet(wire.FixedNewstyle).startTLS(ca.Dir(testcert.New(t), "alice")).option(wire.OptGo, goData("a"), wire.RepPolicy)
}

func TestResolveOnMutualTLS(t *testing.T) {
	ca := testcert.New(t)
	dir := ca.Dir(ca, "node")
	d := newHookDisk()
	sessions := make(chan *Session, 8)
	s := NewServer(ServerOptions{RequireTLS: true, Resolve: func(_ context.Context, name string, s *Session) (Export, error) {
		sessions <- s
		if name != s.Certificate().Subject.CommonName {
			return Export{}, fmt.Errorf("%w: not yours", ErrDenied)
		}
		return Export{Disk: d}, nil
	}})
	defer func() { must(t, s.Shutdown(t.Context())) }()
	o := ClientOptions{Reconnect: -1, Dial: func(context.Context) (net.Conn, error) {
		near, far := net.Pipe()
		go s.ServeConn(tls.Server(far, serverTLS(t, dir)))
		return tls.Client(near, clientTLS(t, dir)), nil
	}}
	_, err := Dial(t.Context(), "nbd://peer/other", o)
	wantErr(t, err, ErrDenied)
	receive(t, receive(t, sessions).Done())

	c := connect(t, "nbd://peer/node", o)
	session := receive(t, sessions)
	entered, release := d.stall(t, wire.CmdWrite)
	written := async(func() error { return c.Write(t.Context(), []byte{1}, 0) })
	receive(t, entered)
	session.Close()
	receive(t, session.conn.ctx.Done())
	select {
	case <-session.Done():
		t.Fatal("the session is done while its write runs")
	default:
	}
	release()
	receive(t, session.Done())
	wantErr(t, receive(t, written), disk.ErrLink)
}

func TestListen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	if _, err := Listen("unix:" + path); err == nil {
		t.Fatal("replaced a regular file")
	}
	must(t, os.Remove(path))
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	if _, err := Listen("unix:" + path); err == nil {
		t.Fatal("replaced a live socket")
	}
	dead.SetUnlinkOnClose(false)
	must(t, dead.Close())
	l, err := Listen("unix:" + path)
	must(t, err)
	f := serve(t, ServerOptions{}, disk.NewMemory(testSize))
	go func() { _ = f.Serve(l) }()
	wantBytes(t, connect(t, "nbd+unix:///d?socket="+path, ClientOptions{}), fill(0, 9), 0)
}

// A publicListener claims an address beyond loopback, and accepts nothing.
type publicListener struct{ net.Listener }

func (publicListener) Addr() net.Addr            { return &net.TCPAddr{Port: 10809, IP: net.IPv4zero} }
func (publicListener) Accept() (net.Conn, error) { return nil, net.ErrClosed }
func (publicListener) Close() error              { return nil }

func TestWarnsBeyondLoopback(t *testing.T) {
	for _, required := range []bool{false, true} {
		var log logBuffer
		wantErr(t, NewServer(ServerOptions{RequireTLS: required, Logger: log.logger()}).Serve(publicListener{}), net.ErrClosed)
		if log.has("beyond loopback") == required {
			t.Errorf("with RequireTLS %v, warned: %v", required, required)
		}
	}
}

func TestParseURI(t *testing.T) {
	for s, want := range map[string]URI{
		"nbd://h/disk":                          {"tcp", "h:10809", "disk", false},
		"NBD://h":                               {"tcp", "h:10809", "", false},
		"nbd://h:1//a%20b?x-hint=1":             {"tcp", "h:1", "/a b", false},
		"nbds://me@[::1]/d?tls-type=x509":       {"tcp", "[::1]:10809", "d", true},
		"nbd+unix:///d?socket=/run/a+b":         {"unix", "/run/a+b", "d", false},
		"nbds+unix://?socket=%00/abstract":      {"unix", "@/abstract", "", true},
		"nbd:///d":                              {"tcp", "localhost:10809", "d", false},
		"nbds://h/d?tls-verify-peer=0&x-a=%20b": {"tcp", "h:10809", "d", true},
	} {
		if got, err := ParseURI(s); err != nil || got != want {
			t.Errorf("%s: got %v, %v", s, got, err)
		}
	}
	for _, s := range []string{
		"", "h:10809", "http://h/d", "nbd:h:10809", "nbd://h:0/d", "nbd://h:65536/d", "nbd://h/a%00", "nbd://h/a#b", "nbd://h/%zz",
		"nbd+unix:///d", "nbd+unix://d?socket=s", "nbd://h/d?socket=s", "nbd://h/d?sokcet=s", "nbd+unix:///?socket=a&socket=b",
		"nbd://h/d?tls-certificates=x", "nbds://h/d?tls-type=psk", "nbds://h/d?tls-verify-peer=maybe",
	} {
		if got, err := ParseURI(s); err == nil {
			t.Errorf("%q: got %v", s, got)
		}
	}
}
