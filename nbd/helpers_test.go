package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	testSize = 8 << 20
	patience = time.Minute
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.loop"), goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func fill(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

func wantBytes(t testing.TB, d disk.Disk, want []byte, off int64) {
	t.Helper()
	got := fill(0xee, len(want))
	must(t, d.Read(t.Context(), got, off))
	if !bytes.Equal(got, want) {
		t.Fatalf("at %d: got %.16q, want %.16q", off, got, want)
	}
}

func receive[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatal("timed out")
		panic("unreachable")
	}
}

// briefly returns a context for a call that ought never to finish.
func briefly(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 150*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func async(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

// A logBuffer collects a logger's lines.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) logger() *slog.Logger { return slog.New(slog.NewTextHandler(b, nil)) }

func (b *logBuffer) has(s string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), s)
}

type hook func(ctx context.Context, command int, off int64) error

// A hookDisk runs a hook before each write and flush, and after each read.
type hookDisk struct {
	disk.Disk
	hook atomic.Pointer[hook]
}

func newHookDisk() *hookDisk   { return &hookDisk{Disk: disk.NewMemory(testSize)} }
func (d *hookDisk) set(h hook) { d.hook.Store(&h) }

func (d *hookDisk) run(ctx context.Context, command int, off int64) error {
	if h := d.hook.Load(); h != nil && *h != nil {
		return (*h)(ctx, command, off)
	}
	return nil
}

func (d *hookDisk) Read(ctx context.Context, p []byte, off int64) error {
	if err := d.Disk.Read(ctx, p, off); err != nil {
		return err
	}
	return d.run(ctx, wire.CmdRead, off)
}

func (d *hookDisk) Write(ctx context.Context, p []byte, off int64) error {
	if err := d.run(ctx, wire.CmdWrite, off); err != nil {
		return err
	}
	return d.Disk.Write(context.WithoutCancel(ctx), p, off)
}

func (d *hookDisk) Flush(ctx context.Context) error {
	if err := d.run(ctx, wire.CmdFlush, 0); err != nil {
		return err
	}
	return d.Disk.Flush(ctx)
}

// stall holds the next such command, as a hung drive would, whatever its context.
func (d *hookDisk) stall(t testing.TB, command int) (entered <-chan struct{}, release func()) {
	in, out := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	d.set(func(_ context.Context, c int, _ int64) error {
		if c == command && !taken.Swap(true) {
			close(in)
			<-out
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(out) })
	t.Cleanup(release)
	return in, release
}

func newFile(t testing.TB, size int64) *disk.File {
	f, err := disk.OpenFile(filepath.Join(t.TempDir(), "disk.img"), disk.FileOptions{Create: true, Size: size})
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

// A fixture is a server on loopback.
type fixture struct {
	*Server
	t    testing.TB
	addr string
}

// serve exports d, unless it is nil, as "d".
func serve(t testing.TB, o ServerOptions, d disk.Disk) *fixture {
	l, err := Listen("127.0.0.1:0")
	must(t, err)
	f := &fixture{NewServer(o), t, l.Addr().String()}
	if d != nil {
		must(t, f.Add("d", Export{Disk: d}))
	}
	served := async(func() error { return f.Serve(l) })
	t.Cleanup(func() {
		must(t, receive(t, async(func() error { return f.Shutdown(context.Background()) })))
		must(t, receive(t, served))
	})
	return f
}

func (f *fixture) uri() string { return "nbd://" + f.addr + "/d" }

// conn returns the server's side of its only connection.
func (f *fixture) conn() (c *conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for c = range f.conns {
		break
	}
	return c
}

func connect(t testing.TB, uri string, o ClientOptions) *Client {
	t.Helper()
	c, err := Dial(t.Context(), uri, o)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// A peer speaks the protocol by hand.
type peer struct {
	net.Conn
	t testing.TB
}

func (f *fixture) socket() peer {
	c, err := net.Dial("tcp", f.addr)
	must(f.t, err)
	f.t.Cleanup(func() { _ = c.Close() })
	must(f.t, c.SetDeadline(time.Now().Add(patience)))
	return peer{c, f.t}
}

// greet returns a peer that may send options.
func (f *fixture) greet(flags uint32) peer {
	p := f.socket()
	p.read(18)
	p.write(be.AppendUint32(nil, flags))
	return p
}

// enter returns a peer in the transmission phase, with simple replies.
func (f *fixture) enter(export string) peer {
	p := f.socket()
	_, err := dial.Target{Export: export}.Connect(f.t.Context(), dial.Options{
		Dial: func(context.Context) (net.Conn, error) { return p.Conn, nil },
	})
	must(f.t, err)
	return p
}

func (p peer) write(b []byte) {
	p.t.Helper()
	_, err := p.Write(b)
	must(p.t, err)
}

func (p peer) read(n int) []byte {
	p.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(p, b)
	must(p.t, err)
	return b
}

// replies reads up to an option's final reply.
func (p peer) replies() (final uint32, interim [][]byte) {
	p.t.Helper()
	for {
		h := p.read(20)
		kind, data := be.Uint32(h[12:]), p.read(int(be.Uint32(h[16:])))
		if kind == wire.RepAck || kind&wire.RepError != 0 {
			return kind, interim
		}
		interim = append(interim, data)
	}
}

func (p peer) option(option uint32, data []byte, want uint32) [][]byte {
	p.t.Helper()
	p.write(wire.AppendOption(nil, option, data))
	final, interim := p.replies()
	if final != want {
		p.t.Fatalf("option %d: got reply %#x, want %#x", option, final, want)
	}
	return interim
}

func goData(name string) []byte { return append(wire.AppendString(nil, name), 0, 0) }

func (p peer) send(r wire.Request) {
	p.t.Helper()
	b := r.Append(nil)
	if r.Type == wire.CmdWrite {
		b = append(b, fill('w', int(r.Length))...)
	}
	p.write(b)
}

// expect reads the header of a simple reply.
func (p peer) expect(cookie uint64, code uint32) {
	p.t.Helper()
	if got, want := p.read(wire.SimpleSize), wire.AppendSimple(nil, cookie, code); !bytes.Equal(got, want) {
		p.t.Fatalf("got reply %x, want %x", got, want)
	}
}

// expectEnd checks that the server hangs up without another byte.
func (p peer) expectEnd() {
	p.t.Helper()
	if n, err := p.Read(make([]byte, 1)); n > 0 || !errors.Is(err, io.EOF) && !isHangUp(err) {
		p.t.Fatalf("got %d bytes and %v, want the end", n, err)
	}
}
