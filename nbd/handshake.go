package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	preferredBlock = 4096
	allocationID   = 1
)

// A handshake is the server's side of option haggling. It reads unbuffered, so
// that nothing sent in the clear can pass for part of a TLS session.
type handshake struct {
	*conn
	flags  uint32
	tls    *tls.ConnectionState
	option uint32 // the one being answered
	out    []byte // its replies so far
	// needsTLS is set once an option has been refused for the lack of it.
	needsTLS bool
	terms
}

// terms are what the options have agreed. STARTTLS forgets them.
type terms struct {
	structured bool
	allocation bool   // base:allocation is selected...
	selectedOn string // ...for this export
	fence      wire.Fence
}

// negotiate leaves c.session set if, and only if, it returns nil. io.EOF means
// that the client left politely.
func (c *conn) negotiate(ctx context.Context) error {
	h := &handshake{conn: c}
	hello := be.AppendUint64(be.AppendUint64(nil, wire.MagicInit), wire.MagicOption)
	if _, err := c.nc.Write(be.AppendUint16(hello, wire.FixedNewstyle|wire.NoZeroes)); err != nil {
		return err
	}
	flags, err := h.read(4)
	if err != nil {
		return err
	}
	if h.flags = be.Uint32(flags); h.flags&^(wire.FixedNewstyle|wire.NoZeroes) != 0 {
		return wire.Violation("unknown client flags")
	}
	if secure, ok := c.nc.(interface{ ConnectionState() tls.ConnectionState }); ok {
		h.tls = new(secure.ConnectionState())
	}
	for c.session == nil && err == nil {
		err = h.next(ctx)
		if len(h.out) > 0 {
			if _, sendErr := c.nc.Write(h.out); err == nil {
				err = sendErr
			}
			h.out = h.out[:0]
		}
	}
	if err != nil && c.session != nil {
		c.session.end()
		c.session = nil
	}
	if h.needsTLS && h.tls == nil && h.option != wire.OptStartTLS {
		return errNeedsTLS
	}
	return err
}

var errNeedsTLS = fmt.Errorf("%w: TLS is required", ErrDenied)

func (h *handshake) read(n uint32) ([]byte, error) {
	b := make([]byte, n)
	_, err := io.ReadFull(h.nc, b)
	return b, err
}

func (h *handshake) reply(kind uint32, data []byte) {
	h.out = wire.AppendOptionReply(h.out, h.option, kind, data)
}

func (h *handshake) refuse(kind uint32, why string) { h.reply(kind, []byte(wireString(why))) }

// wireString makes s fit the protocol's rules for strings.
func wireString(s string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(s[:min(len(s), wire.MaxString)], "\x00", ""), "")
}

// next reads one option and answers it. An error ends the connection.
func (h *handshake) next(ctx context.Context) error {
	header, err := h.read(16)
	if err != nil {
		return err
	}
	if be.Uint64(header) != wire.MagicOption {
		return wire.Violation("bad option magic")
	}
	h.option = be.Uint32(header[8:])
	var data []byte
	switch n := be.Uint32(header[12:]); {
	case n > wire.MaxOption:
		if h.option != wire.OptExportName {
			h.refuse(wire.RepTooBig, "an option may have at most 64 KiB")
		}
		return fmt.Errorf("an option of %d bytes is too long", n)
	case n == 0 && h.option == wire.OptGo && h.flags == 0:
		data, err = h.readUnframedGo()
	default:
		data, err = h.read(n)
	}
	if err != nil {
		return err
	}
	return h.answer(ctx, data)
}

// readUnframedGo reads the data that go-nbd's client sends after a length of zero.
func (h *handshake) readUnframedGo() ([]byte, error) {
	data, err := h.read(4)
	if err != nil {
		return nil, err
	}
	if be.Uint32(data) > wire.MaxString {
		return nil, wire.Violation("the export's name is too long")
	}
	name, err := h.read(be.Uint32(data) + 2)
	if err != nil {
		return nil, err
	}
	requests, err := h.read(2 * uint32(be.Uint16(name[len(name)-2:])))
	if err != nil {
		return nil, err
	}
	h.srv.log.Warn("this looks like go-nbd's client, which never flushes: a power cut can lose its writes", h.peer())
	return slices.Concat(data, name, requests), nil
}

func (h *handshake) answer(ctx context.Context, data []byte) error {
	insecure := h.srv.opts.RequireTLS && h.tls == nil
	switch {
	case h.option == wire.OptAbort:
		h.reply(wire.RepAck, nil)
		return io.EOF
	case h.option == wire.OptExportName && insecure:
		return errNeedsTLS
	case h.option == wire.OptExportName:
		return h.exportName(ctx, string(data))
	case insecure && h.option != wire.OptStartTLS:
		h.needsTLS = true
		h.refuse(wire.RepNeedTLS, "this server requires TLS")
	case len(data) > 0 && (h.option == wire.OptStartTLS || h.option == wire.OptList || h.option == wire.OptStructured):
		h.refuse(wire.RepInvalid, "this option takes no data")
	case h.option == wire.OptStartTLS:
		return h.startTLS()
	case h.option == wire.OptList:
		h.list()
	case h.option == wire.OptStructured:
		h.structured = true
		h.reply(wire.RepAck, nil)
	case h.option == wire.OptInfo, h.option == wire.OptGo:
		h.info(ctx, data)
	case h.option == wire.OptListContext, h.option == wire.OptSetContext:
		h.contexts(data)
	case h.option == wire.OptFence:
		var ok bool
		if h.fence, ok = wire.ParseFence(data); ok {
			h.reply(wire.RepAck, nil)
		} else {
			h.refuse(wire.RepInvalid, "malformed fence")
		}
	default:
		h.refuse(wire.RepUnsup, "unknown option")
	}
	return nil
}

func (h *handshake) offersTLS() bool {
	return h.srv.opts.TLS != nil && h.flags&wire.FixedNewstyle != 0
}

func (h *handshake) startTLS() error {
	if h.tls != nil {
		h.refuse(wire.RepInvalid, "TLS has already started")
		return nil
	}
	if !h.offersTLS() {
		h.refuse(wire.RepPolicy, "TLS is not configured on this server")
		return nil
	}
	if _, err := h.nc.Write(wire.AppendOptionReply(nil, h.option, wire.RepAck, nil)); err != nil {
		return err
	}
	secure := tls.Server(h.nc, h.srv.opts.TLS)
	if err := secure.Handshake(); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	h.nc, h.tls, h.terms = secure, new(secure.ConnectionState()), terms{}
	return nil
}

func (h *handshake) list() {
	var entries [][2]string
	h.srv.mu.Lock()
	for name, e := range h.srv.exports {
		if allowed(e, h.tls) {
			entries = append(entries, [2]string{name, e.Description})
		}
	}
	h.srv.mu.Unlock()
	slices.SortFunc(entries, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
	for _, e := range entries {
		h.reply(wire.RepServer, append(wire.AppendString(nil, e[0]), e[1]...))
	}
	h.reply(wire.RepAck, nil)
}

// open starts a session. Unless it is a probe, it becomes the connection's.
func (h *handshake) open(ctx context.Context, name string, probe bool) (*Session, error) {
	if !validString(name) {
		return nil, fmt.Errorf("%w: the name is not valid text", ErrUnknownExport)
	}
	s := &Session{conn: h.conn, tls: h.tls, probe: probe, fence: h.fence, name: name, done: make(chan struct{})}
	if err := h.srv.open(ctx, s); err != nil {
		s.end()
		return nil, err
	}
	if !probe {
		h.session, h.disk = s, s.export.Disk
		h.chunked, h.mapped = h.structured, h.allocation && h.selectedOn == name
	}
	return s, nil
}

// appendExport encodes an export's size and transmission flags.
func (h *handshake) appendExport(b []byte, e Export) []byte {
	flags := uint16(wire.HasFlags | wire.SendFlush | wire.SendFUA | wire.MultiConn | wire.SendCache)
	if e.ReadOnly {
		flags |= wire.ReadOnly
	} else {
		flags |= wire.SendTrim | wire.SendZeroes | wire.SendFastZero
	}
	if h.structured {
		flags |= wire.SendDF
	}
	return be.AppendUint16(be.AppendUint64(b, uint64(e.Disk.Size())), flags)
}

func (h *handshake) exportName(ctx context.Context, name string) error {
	s, err := h.open(ctx, name, false)
	if err != nil {
		return err
	}
	h.out = h.appendExport(h.out, s.export)
	if h.flags&wire.NoZeroes == 0 {
		h.out = append(h.out, make([]byte, wire.ExportPad)...)
	}
	return nil
}

// info answers NBD_OPT_INFO and NBD_OPT_GO.
func (h *handshake) info(ctx context.Context, data []byte) {
	name, rest, ok := wire.CutString(data)
	if !ok || len(rest) < 2 || len(rest) != 2+2*int(be.Uint16(rest)) {
		h.refuse(wire.RepInvalid, "malformed request for an export")
		return
	}
	s, err := h.open(ctx, name, h.option == wire.OptInfo)
	if err != nil {
		h.refuseExport(name, err)
		return
	}
	if s.probe {
		defer s.end()
	}
	h.reply(wire.RepInfo, h.appendExport(be.AppendUint16(nil, wire.InfoExport), s.export))
	var wantName, wantDescription bool
	for what := range slices.Chunk(rest[2:], 2) {
		wantName = wantName || be.Uint16(what) == wire.InfoName
		wantDescription = wantDescription || be.Uint16(what) == wire.InfoDescription
	}
	if wantName {
		h.reply(wire.RepInfo, append(be.AppendUint16(nil, wire.InfoName), s.name...))
	}
	if wantDescription && s.export.Description != "" {
		h.reply(wire.RepInfo, append(be.AppendUint16(nil, wire.InfoDescription), wireString(s.export.Description)...))
	}
	// Sent even when unasked, which the protocol allows and go-nbd's client needs.
	sizes := be.AppendUint16(nil, wire.InfoBlockSize)
	for _, n := range []uint32{1, preferredBlock, wire.MaxPayload} {
		sizes = be.AppendUint32(sizes, n)
	}
	h.reply(wire.RepInfo, sizes)
	h.reply(wire.RepAck, nil)
}

func (h *handshake) refuseExport(name string, err error) {
	if !errors.Is(err, ErrDenied) {
		h.refuse(wire.RepUnknown, err.Error())
		return
	}
	h.srv.warn("NBD client refused", h.peer(), slog.String("export", name), slog.String("error", err.Error()))
	if h.tls == nil && h.offersTLS() {
		h.refuse(wire.RepNeedTLS, err.Error())
	} else {
		h.refuse(wire.RepPolicy, err.Error())
	}
}

// contexts answers both queries about metadata contexts. Every export has the
// same one, so the answer needs no look at the export, and reveals nothing of it.
func (h *handshake) contexts(data []byte) {
	set := h.option == wire.OptSetContext
	if set {
		h.allocation = false
	}
	name, rest, ok := wire.CutString(data)
	if !ok || len(rest) < 4 {
		h.refuse(wire.RepInvalid, "malformed query")
		return
	}
	count, rest := be.Uint32(rest), rest[4:]
	match := count == 0 && !set
	for ; count > 0 && ok; count-- {
		var query string
		query, rest, ok = wire.CutString(rest)
		match = match || query == wire.Allocation || query == "base:" && !set
	}
	switch {
	case !ok || len(rest) > 0:
		h.refuse(wire.RepInvalid, "malformed query")
		return
	case set && !h.structured:
		h.refuse(wire.RepInvalid, "negotiate structured replies first")
		return
	case match && set:
		h.allocation, h.selectedOn = true, name
		h.reply(wire.RepContext, append(be.AppendUint32(nil, allocationID), wire.Allocation...))
	case match:
		h.reply(wire.RepContext, append(be.AppendUint32(nil, 0), wire.Allocation...))
	}
	h.reply(wire.RepAck, nil)
}
