package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// A minimalServer knows only NBD_OPT_GO and simple replies. With no flags it
// offers what go-nbd's does: READ, WRITE and DISC.
type minimalServer struct {
	t     testing.TB
	flags uint16
	disk  disk.Disk
	// script, if set, makes it agree to structured replies, and send this in
	// answer to the first request.
	script []byte
}

func newMinimalServer(t testing.TB, flags uint16) *minimalServer {
	return &minimalServer{t: t, flags: flags, disk: disk.NewMemory(2 << 20)}
}

func (m *minimalServer) dial(context.Context) (net.Conn, error) {
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		for ok := m.negotiate(far); ok; {
			ok = m.request(far)
		}
	}()
	return near, nil
}

func readN(c net.Conn, n uint32) ([]byte, bool) {
	b := make([]byte, n)
	_, err := io.ReadFull(c, b)
	return b, err == nil
}

func (m *minimalServer) negotiate(c net.Conn) bool {
	_, _ = c.Write([]byte("NBDMAGICIHAVEOPT\x00\x01"))
	readN(c, 4)
	for {
		h, ok := readN(c, 16)
		if !ok {
			return false
		}
		readN(c, be.Uint32(h[12:]))
		option, final := be.Uint32(h[8:]), uint32(wire.RepAck)
		var out []byte
		switch {
		case option == wire.OptGo:
			out = wire.AppendOptionReply(nil, option, wire.RepInfo, be.AppendUint16(be.AppendUint64([]byte{0, 0}, uint64(m.disk.Size())), m.flags))
		case m.script == nil || option == wire.OptFence:
			final = wire.RepUnsup
		case option == wire.OptSetContext:
			out = wire.AppendOptionReply(nil, option, wire.RepContext, []byte("\x00\x00\x00\x01"+wire.Allocation))
		}
		if _, _ = c.Write(wire.AppendOptionReply(out, option, final, nil)); option == wire.OptGo {
			return true
		}
	}
}

func (m *minimalServer) request(c net.Conn) bool {
	b, _ := readN(c, wire.RequestSize)
	r, err := wire.ParseRequest(b)
	if err != nil || r.Type == wire.CmdDisconnect {
		return false
	}
	if m.script != nil {
		_, _ = c.Write(m.script)
		return false
	}
	reply := wire.AppendSimple(nil, r.Cookie, 0)
	switch {
	case r.Type == wire.CmdWrite:
		p, ok := readN(c, r.Length)
		go func() {
			if ok && m.disk.Write(context.Background(), p, int64(r.Offset)) == nil {
				_, _ = c.Write(reply)
			}
		}()
		return ok
	case r.Type == wire.CmdRead:
		reply = append(reply, make([]byte, r.Length)...)
		err = m.disk.Read(context.Background(), reply[wire.SimpleSize:], int64(r.Offset))
	case r.Type != wire.CmdFlush || m.flags&wire.SendFlush == 0:
		m.t.Errorf("command %d was not offered", r.Type)
	}
	_, sendErr := c.Write(reply)
	return err == nil && sendErr == nil
}

func scripted(t testing.TB, script []byte) *Client {
	m := newMinimalServer(t, wire.HasFlags|wire.SendFlush)
	m.script = append([]byte{}, script...)
	return connect(t, "nbd://mock", ClientOptions{Dial: m.dial, Reconnect: -1})
}

func chunk(kind uint16, payload ...[]byte) []byte {
	body := slices.Concat(payload...)
	return append(wire.AppendChunk(nil, 1, 0, kind, len(body)), body...)
}

func u32(n uint32) []byte { return be.AppendUint32(nil, n) }
func u64(n uint64) []byte { return be.AppendUint64(nil, n) }

func dataChunk(off uint64, s string) []byte { return chunk(wire.ChunkData, u64(off), []byte(s)) }
func errorChunk(off uint64) []byte {
	return chunk(wire.ChunkErrorAt, u32(wire.EIO), []byte{0, 0}, u64(off))
}

var lastChunk = wire.AppendChunk(nil, 1, wire.ChunkDone, wire.ChunkNone, 0)

// readScripts answer a read of 8 bytes at 100.
var readScripts = map[string]struct {
	chunks [][]byte
	class  error
	want   string // with ? for each byte of the error's range
}{
	"out of order": {[][]byte{dataChunk(106, "gh"), chunk(wire.ChunkHole, u64(102), u32(4)), dataChunk(100, "ab")}, nil, "ab\x00\x00\x00\x00gh"},
	"padded":       {[][]byte{dataChunk(100, "ab\x00\x00"), errorChunk(102), dataChunk(104, "efgh")}, disk.ErrMedium, "ab??efgh"},
	"cut short":    {[][]byte{dataChunk(100, "ab"), errorChunk(104)}, disk.ErrMedium, "ab??????"},
	"vague":        {[][]byte{dataChunk(100, "abcdefgh"), chunk(wire.ChunkErrorBit+99, u32(wire.EIO), []byte{0, 0})}, disk.ErrMedium, "????????"},
	"gap":          {[][]byte{dataChunk(100, "abc"), dataChunk(104, "efgh")}, disk.ErrLink, ""},
	"overlap":      {[][]byte{dataChunk(100, "abcd"), dataChunk(100, "abcd")}, disk.ErrLink, ""},
	"before":       {[][]byte{dataChunk(99, "abcdefgh")}, disk.ErrLink, ""},
	"beyond":       {[][]byte{dataChunk(100, "abcdefghi")}, disk.ErrLink, ""},
	"empty":        {nil, disk.ErrLink, ""},
	"unknown kind": {[][]byte{chunk(9), dataChunk(100, "abcdefgh")}, disk.ErrLink, ""},
	"simple":       {[][]byte{wire.AppendSimple(nil, 1, 0), []byte("abcdefgh")}, disk.ErrLink, ""},
	"not ours":     {[][]byte{wire.AppendSimple(nil, 2, 0)}, disk.ErrLink, ""},
	"shutdown":     {[][]byte{chunk(wire.ChunkError, u32(wire.ESHUTDOWN), []byte{0, 0})}, disk.ErrLink, ""},
}

func TestStructuredReads(t *testing.T) {
	for name, c := range readScripts {
		p := fill('x', 8)
		err := scripted(t, append(slices.Concat(c.chunks...), lastChunk...)).Read(t.Context(), p, 100)
		if e, ok := errors.AsType[*disk.Error](err); ok && c.want != "" {
			copy(p[e.Off-100:], fill('?', int(e.Len)))
		}
		if !errors.Is(err, c.class) || c.want != "" && string(p) != c.want {
			t.Errorf("%s: got %q, %v", name, p, err)
		}
	}
}

var statusScript = append(chunk(wire.ChunkStatus, u32(1), u32(2), u32(3), u32(2), u32(1), u32(1), u32(2), u32(99), u32(7)), lastChunk...)

func TestOnlyZeroHolesAreHoles(t *testing.T) {
	got, err := scripted(t, statusScript).Extents(t.Context(), 100, 8)
	if want := []disk.Extent{{Length: 2, Hole: true}, {Length: 2}, {Length: 1}, {Length: 3, Hole: true}}; err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %v, %v", got, err)
	}
}

// A tape plays bytes to whoever reads it, and records what they write.
type tape struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func newTape(t testing.TB, b []byte) *tape {
	near, far := net.Pipe()
	t.Cleanup(func() { _ = far.Close() })
	return &tape{Conn: near, in: bytes.NewReader(b)}
}

func (c *tape) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *tape) Write(p []byte) (int, error) {
	if c.out.Len() > 4<<20 {
		return 0, io.ErrClosedPipe
	}
	return c.out.Write(p)
}
