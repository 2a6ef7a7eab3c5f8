package kernel

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A mutable listener's connections swallow what is sent once it is muted.
type mutable struct {
	net.Listener
	muted atomic.Bool
}

type mutableConn struct {
	net.Conn
	muted *atomic.Bool
}

func (l *mutable) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return mutableConn{c, &l.muted}, err
}

func (c mutableConn) Write(p []byte) (int, error) {
	if c.muted.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func serve(t *testing.T, e nbd.Export) (*nbd.Server, *mutable, string) {
	inner, err := nbd.Listen("127.0.0.1:0")
	must(t, err)
	l, s := &mutable{Listener: inner}, nbd.NewServer(nbd.ServerOptions{Logger: slog.New(slog.DiscardHandler)})
	must(t, s.Add("d", e))
	go func() { _ = s.Serve(l) }()
	t.Cleanup(func() { must(t, s.Shutdown(context.Background())) })
	return s, l, "nbd://" + l.Addr().String() + "/d"
}

func dialAny(t *testing.T, d *Device) *link {
	l, err := d.dialAny(t.Context(), time.Minute)
	must(t, err)
	t.Cleanup(l.close)
	return l
}

func TestRelay(t *testing.T) {
	const n, size = 50, 70000
	s, _, uri := serve(t, nbd.Export{Disk: disk.NewMemory(n * size)})
	d, err := newDevice([]string{uri}, Options{Connections: 3})
	must(t, err)
	l := dialAny(t, d)
	if got := s.Connections("d"); got != 3 {
		t.Fatalf("%d connections", got)
	}
	fd, err := unix.Dup(l.fd)
	must(t, err)
	kernel := os.NewFile(uintptr(fd), "kernel")
	defer kernel.Close()
	for _, command := range []uint16{wire.CmdWrite, wire.CmdRead} {
		var requests []byte
		for i := range uint64(n + 1) { // the last is out of range
			requests = wire.Request{Type: command, Cookie: i, Offset: i * size, Length: size}.Append(requests)
			if command == wire.CmdWrite {
				requests = append(requests, bytes.Repeat([]byte{byte(i)}, size)...)
			}
		}
		go func() { _, _ = kernel.Write(requests) }()
		for range n + 1 {
			var reply struct {
				Magic, Code uint32
				Cookie      uint64
			}
			must(t, binary.Read(kernel, binary.BigEndian, &reply))
			if (reply.Code != 0) != (reply.Cookie == n) {
				t.Fatalf("got %+v", reply)
			}
			if command == wire.CmdRead && reply.Code == 0 {
				p := make([]byte, size)
				_, err := io.ReadFull(kernel, p)
				if must(t, err); bytes.Count(p, []byte{byte(reply.Cookie)}) != size {
					t.Fatalf("read %d has the wrong bytes", reply.Cookie)
				}
			}
		}
	}
	must(t, l.conns[1].Close())
	testenv.Eventually(t, "one connection's end is the link's", func() bool { return l.ctx.Err() != nil })
}

func TestSilentServerIsLeftForOneThatFits(t *testing.T) {
	_, first, a := serve(t, nbd.Export{Disk: disk.NewMemory(8192)})
	_, _, small := serve(t, nbd.Export{Disk: disk.NewMemory(4096)})
	_, _, readOnly := serve(t, nbd.Export{Disk: disk.NewMemory(8192), ReadOnly: true})
	_, _, b := serve(t, nbd.Export{Disk: disk.NewMemory(8192)})
	d, err := newDevice([]string{a, small, readOnly, b}, Options{Timeout: 200 * time.Millisecond})
	must(t, err)
	l := dialAny(t, d)
	d.size, d.block, d.flags = l.info.Size, 512, l.info.Flags
	first.muted.Store(true)
	testenv.Eventually(t, "the silence is noticed", func() bool { return l.ctx.Err() != nil })
	if dialAny(t, d); d.uris[d.current] != b {
		t.Fatalf("moved to URI %d", d.current)
	}
}

func TestParseDevice(t *testing.T) {
	if index, err := parseDevice("/dev//nbd12"); index != 12 || err != nil {
		t.Fatalf("got %d, %v", index, err)
	}
	for _, path := range []string{"", "3", "nbd0", "/dev/nbd", "/dev/nbd0p1", "/dev/nbd01", "/dev/nbd-1", "/dev/nbd99999999", t.TempDir()} {
		if _, err := parseDevice(path); !errors.Is(err, ErrNotDevice) {
			t.Errorf("%q: got %v", path, err)
		}
	}
}
