package nbd

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	maxExtents = 4096
	cachePiece = 256 << 10
)

// A request is a command on its way through the server. They are recycled.
type request struct {
	wire.Request
	usage
	data  []byte   // pooled: a write's payload, or a reply's
	reply [][]byte // what to send
	head  [64]byte // room for a reply's header
}

var commands = [...]struct {
	name  string
	flags uint16 // those that apply, besides FUA
}{
	wire.CmdRead:   {"read", wire.FlagDF},
	wire.CmdWrite:  {"write", 0},
	wire.CmdFlush:  {"flush", 0},
	wire.CmdTrim:   {"trim", 0},
	wire.CmdCache:  {"cache", 0},
	wire.CmdZero:   {"zero", wire.FlagNoHole | wire.FlagFast},
	wire.CmdStatus: {"status", wire.FlagOne},
}

func changes(command uint16) bool {
	return command == wire.CmdWrite || command == wire.CmdZero || command == wire.CmdTrim
}

// check validates a request, so that no disk sees a bad one.
func (c *conn) check(h wire.Request) error {
	switch {
	case int(h.Type) >= len(commands),
		h.Flags&^(commands[h.Type].flags|wire.FlagFUA) != 0,
		h.Flags&wire.FlagDF != 0 && !c.chunked,
		h.Type == wire.CmdStatus && (!c.mapped || h.Length == 0),
		h.Type <= wire.CmdWrite && h.Length > wire.MaxPayload:
		return errInvalid
	case h.Type == wire.CmdFlush:
		return nil
	case changes(h.Type) && c.session.export.ReadOnly:
		return disk.ErrReadOnly
	}
	return disk.CheckRange(int64(h.Offset), int64(h.Length), c.disk.Size())
}

// memoryFor returns the size of the buffer that a valid request needs.
func memoryFor(h wire.Request) int {
	switch h.Type {
	case wire.CmdRead, wire.CmdWrite:
		return int(h.Length)
	case wire.CmdCache:
		return int(min(h.Length, cachePiece))
	case wire.CmdStatus:
		return 8 * maxExtents
	}
	return 0
}

// execute carries out a valid request and prepares its reply.
func (c *conn) execute(r *request) {
	var err error
	if g := c.gauge(r.Request); g != nil {
		start := clock()
		err = c.call(r)
		c.observe(g, clock()-start)
	} else {
		err = c.call(r)
	}
	if changes(r.Type) {
		c.writing.Add(-1)
		if err == nil && r.Flags&wire.FlagFUA != 0 {
			err = c.disk.Flush(c.ctx)
		}
	}
	if err != nil {
		// Our own cancellation is no fault of the disk's, and must not reach a file
		// system as EIO.
		if c.ctx.Err() != nil || errors.Is(err, ErrDisconnect) {
			c.stop(0)
			return
		}
		if !errors.Is(err, disk.ErrUnsupported) {
			c.srv.warn("NBD request failed", c.peer(), slog.String("export", c.session.name),
				slog.String("command", commands[r.Type].name), slog.String("error", err.Error()))
		}
	}
	c.answer(r, err)
}

func (c *conn) call(r *request) error {
	off, n := int64(r.Offset), int64(r.Length)
	switch r.Type {
	case wire.CmdRead:
		r.data = bufpool.Get(int(n))
		return c.disk.Read(c.ctx, r.data, off)
	case wire.CmdWrite:
		err := c.disk.Write(c.ctx, r.data, off)
		bufpool.Put(r.data) // at once, so that the next write finds it in the CPU's cache
		r.data = nil
		return err
	case wire.CmdFlush:
		return c.disk.Flush(c.ctx)
	case wire.CmdCache:
		return c.cache(off, min(n, wire.MaxPayload))
	case wire.CmdStatus:
		return c.status(r)
	}
	var flags disk.ZeroFlags
	if r.Flags&wire.FlagNoHole != 0 {
		flags |= disk.ZeroKeep
	}
	if r.Flags&wire.FlagFast != 0 {
		flags |= disk.ZeroFast
	}
	return c.disk.Zero(c.ctx, off, n, flags)
}

// cache reads a range, which warms whatever caches lie beneath.
func (c *conn) cache(off, n int64) error {
	p := bufpool.Get(int(min(n, cachePiece)))
	defer bufpool.Put(p)
	for end := off + n; off < end; off += cachePiece {
		if err := c.disk.Read(c.ctx, p[:min(end-off, cachePiece)], off); err != nil {
			return err
		}
	}
	return nil
}

// status leaves block descriptors in r.data.
func (c *conn) status(r *request) error {
	left := int64(r.Length)
	extents, err := c.disk.Extents(c.ctx, int64(r.Offset), left)
	if err != nil {
		return err
	}
	most := maxExtents
	if r.Flags&wire.FlagOne != 0 {
		most = 1
	}
	r.data = bufpool.Get(8 * min(most, len(extents)))[:0]
	for _, e := range extents {
		if e.Length <= 0 || e.Length > left {
			return fmt.Errorf("the disk gave an extent of %d bytes with %d left", e.Length, left)
		}
		left -= e.Length
		var state uint32
		if e.Hole {
			state = wire.StateHole | wire.StateZero
		}
		if last := r.data[max(len(r.data)-8, 0):]; len(last) > 0 && be.Uint32(last[4:]) == state {
			be.PutUint32(last, be.Uint32(last)+uint32(e.Length))
		} else if len(r.data) < 8*most {
			r.data = be.AppendUint32(be.AppendUint32(r.data, uint32(e.Length)), state)
		} else {
			break
		}
	}
	if len(r.data) == 0 {
		return errors.New("the disk gave no extents")
	}
	return nil
}

// answer builds r's reply.
func (c *conn) answer(r *request, err error) {
	head := r.head[:0]
	switch {
	case err != nil:
		c.answerError(r, err)
		return
	case c.chunked && r.Type == wire.CmdRead && r.Length == 0:
		head = wire.AppendChunk(head, r.Cookie, wire.ChunkDone, wire.ChunkNone, 0)
	case c.chunked && r.Type == wire.CmdRead:
		head = be.AppendUint64(wire.AppendChunk(head, r.Cookie, wire.ChunkDone, wire.ChunkData, 8+int(r.Length)), r.Offset)
	case r.Type == wire.CmdStatus:
		head = be.AppendUint32(wire.AppendChunk(head, r.Cookie, wire.ChunkDone, wire.ChunkStatus, 4+len(r.data)), allocationID)
	default:
		head = wire.AppendSimple(head, r.Cookie, 0)
	}
	r.reply = append(r.reply, head)
	if len(r.data) > 0 {
		r.reply = append(r.reply, r.data)
	}
}

func (c *conn) answerError(r *request, err error) {
	f := encodeError(r.Request, err)
	if !c.chunked {
		r.reply = append(r.reply, wire.AppendSimple(r.head[:0], r.Cookie, f.code))
		return
	}
	kind := uint16(wire.ChunkError)
	body := append(be.AppendUint16(be.AppendUint32(nil, f.code), uint16(len(f.text))), f.text...)
	if start, end, ok := badRange(r, err); ok {
		// The good bytes go too, so that an array above repairs only the bad ones.
		for _, good := range [][2]int64{{0, start}, {end, int64(r.Length)}} {
			if p := r.data[good[0]:good[1]]; len(p) > 0 {
				head := wire.AppendChunk(nil, r.Cookie, 0, wire.ChunkData, 8+len(p))
				r.reply = append(r.reply, be.AppendUint64(head, r.Offset+uint64(good[0])), p)
			}
		}
		kind, body = wire.ChunkErrorAt, be.AppendUint64(body, r.Offset+uint64(start))
	}
	r.reply = append(r.reply, append(wire.AppendChunk(r.head[:0], r.Cookie, wire.ChunkDone, kind, len(body)), body...))
}

// badRange returns the part of a read's buffer outside which the disk vouches for it.
func badRange(r *request, err error) (start, end int64, ok bool) {
	e, ok := errors.AsType[*disk.Error](err)
	if !ok || r.Type != wire.CmdRead || r.Flags&wire.FlagDF != 0 ||
		!errors.Is(e, disk.ErrCorrupt) && !errors.Is(e, disk.ErrMedium) {
		return 0, 0, false
	}
	start = e.Off - int64(r.Offset)
	start, end = max(start, 0), min(start+e.Len, int64(r.Length))
	return start, end, start < end
}
