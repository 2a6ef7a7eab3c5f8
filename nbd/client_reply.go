package nbd

import (
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	maxSpans = 1 << 16 // separate pieces of one read
	// The protocol lets a server describe 2^20 extents at once.
	maxStatusChunk = 4 + 8<<20
)

// A span is a part of a read's buffer.
type span struct{ start, end int }

// progress is what the chunks of a reply have said so far.
type progress struct {
	spans  []span // the content received
	status bool   // block descriptors were received
	code   uint32 // of the first error
	text   string
	vague  bool // some error had no offset
	bad    span // holds the offsets of the others
}

var errShutdown = errors.New("the server is shutting down")

// take reads n bytes, which are valid until the next read.
func (l *link) take(n int) ([]byte, error) {
	b, err := l.in.Peek(n)
	if err == nil {
		_, err = l.in.Discard(n)
	}
	return b, err
}

// receive reads replies until the link breaks.
func (l *link) receive() error {
	c, leaving := l.client, false
	for {
		k, done, err := l.readReply()
		if err != nil {
			return err
		}
		l.heard.Store(int64(clock()))
		if !done {
			continue
		}
		result := k.result()
		if errors.Is(result, wire.ErrProtocol) {
			return result
		}
		c.mu.Lock()
		switch {
		case k.code == wire.ESHUTDOWN && l.replaying:
			c.mu.Unlock()
			return errShutdown
		case k.code == wire.ESHUTDOWN:
			// Hear the other answers first, so that no write is left running there.
			c.link, leaving, result = nil, true, errBroken
		case !l.replaying:
			c.record(k, result)
		case result != nil:
			c.lose(errors.Join(errNotResent, result))
		}
		l.settle(k, result)
		idle := len(l.sent) == 0
		c.mu.Unlock()
		if leaving && idle {
			l.disconnect(errShutdown)
		}
	}
}

// readReply reads a simple reply or one chunk.
func (l *link) readReply() (k *call, done bool, err error) {
	b, err := l.take(wire.SimpleSize)
	if err != nil {
		return nil, false, err
	}
	magic := be.Uint32(b)
	l.client.mu.Lock()
	k = l.sent[be.Uint64(b[8:])]
	l.client.mu.Unlock()
	switch {
	case magic != wire.MagicSimple && (magic != wire.MagicChunk || !l.Structured):
		return nil, false, wire.Violation("bad reply magic")
	case k == nil:
		return nil, false, wire.Violation("a reply to no request")
	case magic == wire.MagicChunk:
		flags, kind := be.Uint16(b[4:]), be.Uint16(b[6:])
		if b, err = l.take(4); err != nil {
			return nil, false, err
		}
		return k, flags&wire.ChunkDone != 0, l.readChunk(k, kind, int(be.Uint32(b)))
	}
	if k.code = cmp.Or(k.code, be.Uint32(b[4:])); k.code != 0 {
		k.vague = true
	} else if k.Type == wire.CmdRead {
		if l.Structured {
			return nil, false, wire.Violation("a simple reply to a read")
		}
		k.spans = append(k.spans, span{0, len(k.data)})
		_, err = io.ReadFull(l.in, k.data)
	}
	return k, true, err
}

func (l *link) readChunk(k *call, kind uint16, n int) error {
	switch {
	case kind == wire.ChunkNone && n == 0:
		return nil
	case kind == wire.ChunkData && k.Type == wire.CmdRead && n > 8:
		b, err := l.take(8)
		if err != nil {
			return err
		}
		p, err := k.content(be.Uint64(b), n-8)
		if err == nil {
			_, err = io.ReadFull(l.in, p)
		}
		return err
	case kind == wire.ChunkHole && k.Type == wire.CmdRead && n == 12:
		b, err := l.take(n)
		if err != nil {
			return err
		}
		p, err := k.content(be.Uint64(b), int(be.Uint32(b[8:])))
		clear(p)
		return err
	case kind == wire.ChunkStatus && k.Type == wire.CmdStatus && !k.status && n >= 12 && n%8 == 4 && n <= maxStatusChunk:
		return l.readStatus(k, n-4)
	case kind&wire.ChunkErrorBit != 0 && n >= 6 && n <= bufferSize:
		b, err := l.take(n)
		if err != nil {
			return err
		}
		return k.noteError(kind, b)
	}
	return wire.Violation("a bad chunk")
}

// content returns the part of k's buffer that a chunk fills.
func (k *call) content(off uint64, n int) ([]byte, error) {
	if off < k.Offset || off-k.Offset > uint64(k.Length) || n <= 0 || n > int(k.Length)-int(off-k.Offset) {
		return nil, wire.Violation("a chunk outside the read")
	}
	s := span{int(off - k.Offset), int(off-k.Offset) + n}
	if last := len(k.spans) - 1; last >= 0 && k.spans[last].end == s.start {
		k.spans[last].end = s.end
	} else if k.spans = append(k.spans, s); len(k.spans) > maxSpans {
		return nil, wire.Violation("too many chunks")
	}
	return k.data[s.start:s.end], nil
}

func (l *link) readStatus(k *call, n int) error {
	b, err := l.take(4)
	if err != nil {
		return err
	}
	if be.Uint32(b) != l.Context {
		return wire.Violation("block status for another context")
	}
	k.status = true
	k.resize(min(n, 8*maxExtents))
	if _, err = io.ReadFull(l.in, k.data); err == nil {
		_, err = l.in.Discard(n - len(k.data))
	}
	return err
}

func (k *call) noteError(kind uint16, b []byte) error {
	code, n := be.Uint32(b), int(be.Uint16(b[4:]))
	if code == 0 || n > len(b)-6 {
		return wire.Violation("a bad error chunk")
	}
	first := k.code == 0
	if first {
		k.code, k.text = code, string(b[6:6+min(n, wire.MaxString)])
	}
	if b = b[6+n:]; kind != wire.ChunkErrorAt || len(b) != 8 || be.Uint64(b)-k.Offset >= uint64(k.Length) {
		k.vague = true
		return nil
	}
	// Content that came earlier is padding from this offset on.
	at := int(be.Uint64(b) - k.Offset)
	bad := span{at, at + 1}
	for _, s := range k.spans {
		if s.start <= at && at < s.end {
			bad.end = s.end
		}
	}
	k.bad = k.bad.union(bad)
	return nil
}

func (s span) union(t span) span {
	switch {
	case s.start == s.end:
		return t
	case t.start == t.end:
		return s
	}
	return span{min(s.start, t.start), max(s.end, t.end)}
}

// result judges a complete reply.
func (k *call) result() error {
	bad := k.bad
	if k.Type == wire.CmdRead {
		slices.SortFunc(k.spans, func(a, b span) int { return a.start - b.start })
		at := 0
		for _, s := range k.spans {
			if s.start < at {
				return wire.Violation("chunks that overlap")
			}
			bad, at = bad.union(span{at, s.start}), s.end
		}
		bad = bad.union(span{at, len(k.data)})
	}
	if k.code == 0 {
		if bad.start < bad.end || k.Type == wire.CmdStatus && !k.status {
			return wire.Violation("an incomplete reply")
		}
		return nil
	}
	if k.vague || k.Type != wire.CmdRead {
		bad = span{0, int(k.Length)}
	}
	if k.Type == wire.CmdRead {
		clear(k.data[bad.start:bad.end]) // a pooled buffer holds other calls' data
	}
	return decodeError(k.Request, k.code, k.text, int64(k.Offset)+int64(bad.start), int64(bad.end-bad.start))
}
