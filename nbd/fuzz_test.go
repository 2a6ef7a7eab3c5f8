package nbd

import (
	"bytes"
	"context"
	"errors"
	"net"
	"runtime"
	"slices"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// bounded fails if f allocates out of proportion to its input.
func bounded(t *testing.T, input []byte, f func()) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	if n := after.TotalAlloc - before.TotalAlloc; n > 4<<20+uint64(len(input))<<12 {
		t.Fatalf("%d bytes of input allocated %d", len(input), n)
	}
}

// play serves what a client sent, and returns the answer.
func play(t *testing.T, input []byte) []byte {
	s := NewServer(ServerOptions{})
	d := disk.NewMemory(64 << 10)
	must(t, s.Add("d", Export{Disk: disk.NewMemory(64 << 10)}))
	must(t, s.Add("ro", Export{Disk: d, ReadOnly: true}))
	c := newTape(t, input)
	bounded(t, input, func() { s.ServeConn(c) })
	if len(s.sessions)+len(s.conns) > 0 || !s.shared.TryAcquire(s.opts.MaxInFlight) {
		t.Fatal("the connection left something behind")
	}
	wantBytes(t, d, fill(0, 64<<10), 0)
	return c.out.Bytes()
}

func opening(export string, structured bool) []byte {
	b := u32(wire.FixedNewstyle)
	if structured {
		b = wire.AppendOption(b, wire.OptStructured, nil)
		b = wire.AppendOption(b, wire.OptSetContext, contextQuery(export, wire.Allocation))
	}
	return wire.AppendOption(b, wire.OptGo, goData(export))
}

func FuzzHandshake(f *testing.F) {
	f.Add(opening("d", true))
	f.Add(append(wire.AppendOption(u32(0), wire.OptGo, nil), goData("d")...))
	for _, option := range []uint32{wire.OptExportName, wire.OptAbort, wire.OptList, wire.OptStartTLS, wire.OptInfo, wire.OptFence} {
		f.Add(wire.AppendOption(wire.AppendOption(u32(3), option, nil), option, fill(1, 24)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		if out := play(t, input); !bytes.HasPrefix(out, []byte("NBDMAGICIHAVEOPT")) {
			t.Fatalf("got %q", out)
		}
	})
}

func FuzzRequests(f *testing.F) {
	for command := range uint16(9) {
		r := wire.Request{Type: command, Offset: 5, Length: wire.RequestSize}.Append(nil)
		f.Add(bytes.Repeat(r, 3), command%2 == 1, false)
		f.Add(bytes.Repeat(r, 3), command%2 == 0, true)
	}
	f.Fuzz(func(t *testing.T, input []byte, structured, readOnly bool) {
		play(t, append(opening(map[bool]string{false: "d", true: "ro"}[readOnly], structured), input...))
	})
}

func FuzzClientHandshake(f *testing.F) {
	export := slices.Concat([]byte{0, 0}, u64(4096), []byte{0, 1})
	good := wire.AppendOptionReply([]byte("NBDMAGICIHAVEOPT\x00\x03"), wire.OptStructured, wire.RepUnsup, nil)
	good = wire.AppendOptionReply(good, wire.OptGo, wire.RepInfo, export)
	good = wire.AppendOptionReply(good, wire.OptGo, wire.RepInfo, slices.Concat([]byte{0, 3}, u32(512), u32(4096), u32(1<<20)))
	f.Add(wire.AppendOptionReply(good, wire.OptGo, wire.RepAck, nil))
	f.Add(append([]byte("NBDMAGICIHAVEOPT\x00\x02"), export[2:]...))
	f.Fuzz(func(t *testing.T, input []byte) {
		bounded(t, input, func() {
			l, err := dial.Target{}.Connect(t.Context(), dial.Options{
				Structured: true, Dial: func(context.Context) (net.Conn, error) { return newTape(t, input), nil },
			})
			if err == nil && (l.Size < 0 || l.MinBlock < 1 || l.MaxBlock < l.MinBlock || l.MaxBlock%l.MinBlock != 0) {
				t.Fatalf("accepted %+v", l)
			}
		})
	})
}

func FuzzClientReplies(f *testing.F) {
	for _, c := range readScripts {
		f.Add(append(slices.Concat(c.chunks...), lastChunk...))
	}
	f.Add(statusScript)
	f.Fuzz(func(t *testing.T, input []byte) {
		bounded(t, input, func() {
			err := scripted(t, input).Read(t.Context(), make([]byte, 8), 100)
			if e, ok := errors.AsType[*disk.Error](err); ok && (e.Off < 100 || e.Len <= 0 || e.Off+e.Len > 108) {
				t.Fatalf("the error lies outside the read: %v", e)
			}
			extents, err := scripted(t, input).Extents(t.Context(), 100, 8)
			left := int64(8)
			for _, e := range extents {
				if left -= e.Length; e.Length <= 0 || left < 0 {
					t.Fatalf("got %v", extents)
				}
			}
			if err == nil && len(extents) == 0 {
				t.Fatal("no extents")
			}
		})
	})
}

func FuzzURI(f *testing.F) {
	f.Add("nbds://[::1]:1/a%20b?tls-hostname=h")
	f.Add("nbd+unix:///d?socket=%00s")
	f.Fuzz(func(t *testing.T, s string) {
		if u, err := ParseURI(s); err == nil && (u.Address == "" || len(u.Export) > wire.MaxString) {
			t.Fatalf("accepted %+v", u)
		}
	})
}
