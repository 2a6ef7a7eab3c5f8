package dial

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"strings"
	"time"
	"unicode"

	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

var be = binary.BigEndian

// A server's refusals.
var (
	ErrUnknownExport = errors.New("no such export")
	ErrDenied        = errors.New("access denied")
)

// Options say what to negotiate.
type Options struct {
	TLS        *tls.Config
	Dial       func(context.Context) (net.Conn, error)
	Structured bool // ask for structured replies and base:allocation
	Fence      wire.Fence
	Probe      bool // only ask about the export: the Link comes back closed
}

// A Link is a connection in the transmission phase.
type Link struct {
	Conn               net.Conn
	Name               string // the server's own name for the export
	Size               int64
	Flags              uint16
	MinBlock, MaxBlock int64
	Structured         bool
	Allocation         bool // base:allocation was selected
	Context            uint32
	Fenced             bool // the server honours fences, so it is a vlsd
}

// Connect dials t and negotiates, giving up when ctx ends.
func (t Target) Connect(ctx context.Context, o Options) (*Link, error) {
	var config *tls.Config
	var conn net.Conn
	var err error
	if t.TLS {
		if config, err = t.tlsConfig(o.TLS); err != nil {
			return nil, err
		}
	}
	if o.Dial != nil {
		conn, err = o.Dial(ctx)
	} else {
		conn, err = new(net.Dialer).DialContext(ctx, t.Network, t.Address)
	}
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })
	l := &Link{Conn: conn, Name: t.Export, MinBlock: 1, MaxBlock: wire.MaxPayload}
	err = l.negotiate(config, o)
	_, turnedAway := errors.AsType[*refused](err)
	if turnedAway || o.Probe && err == nil {
		_, _ = l.Conn.Write(wire.AppendOption(nil, wire.OptAbort, nil)) // a courtesy
	}
	if !stop() && !turnedAway {
		err = fmt.Errorf("the handshake did not finish: %w", context.Cause(ctx))
	} else if certificateTrouble(err) {
		err = fmt.Errorf("%w: %w", ErrDenied, err)
	}
	if err != nil || o.Probe {
		Sever(conn)
	}
	if err != nil {
		return nil, err
	}
	return l, nil
}

// certificateTrouble reports whether either side's TLS rejected the other.
func certificateTrouble(err error) bool {
	_, ours := errors.AsType[*tls.CertificateVerificationError](err)
	alert, theirs := errors.AsType[*net.OpError](err)
	return ours || theirs && alert.Op == "remote error"
}

// Goodbye disconnects politely in the transmission phase, if that is quick. No
// request may be half sent.
func Goodbye(c net.Conn) {
	defer time.AfterFunc(time.Second, func() { Sever(c) }).Stop()
	_, _ = c.Write(wire.Request{Type: wire.CmdDisconnect}.Append(nil))
	_ = c.Close()
}

// Sever closes c at once, without waiting to send a TLS alert.
func Sever(c net.Conn) {
	if t, ok := c.(*tls.Conn); ok {
		c = t.NetConn()
	}
	_ = c.Close()
}

func (l *Link) negotiate(config *tls.Config, o Options) error {
	var hello [18]byte
	if _, err := io.ReadFull(l.Conn, hello[:]); err != nil {
		return fmt.Errorf("no greeting from the server: %w", err)
	}
	if be.Uint64(hello[:]) != wire.MagicInit || be.Uint64(hello[8:]) != wire.MagicOption {
		return wire.Violation("not a newstyle NBD server")
	}
	flags := be.Uint16(hello[16:]) & (wire.FixedNewstyle | wire.NoZeroes)
	if _, err := l.Conn.Write(be.AppendUint32(nil, uint32(flags))); err != nil {
		return err
	}
	if flags&wire.FixedNewstyle == 0 {
		if config != nil {
			return fmt.Errorf("%w: the server offers no TLS", ErrDenied)
		}
		return l.exportName(flags, o)
	}
	if config != nil {
		if err := l.startTLS(config); err != nil {
			return err
		}
	}
	if err := l.extensions(o); err != nil {
		return err
	}
	option := uint32(wire.OptGo)
	if o.Probe {
		option = wire.OptInfo
	}
	data := wire.AppendString(nil, l.Name)
	for _, n := range []uint16{2, wire.InfoName, wire.InfoBlockSize} {
		data = be.AppendUint16(data, n)
	}
	l.Size = -1
	kind, message, err := l.ask(option, data, l.info)
	switch {
	case err != nil:
		return err
	case kind == wire.RepUnsup:
		return l.exportName(flags, o)
	case kind != wire.RepAck:
		return refusal(kind, message)
	case l.Size < 0:
		return wire.Violation("the export has no size")
	}
	return nil
}

func (l *Link) startTLS(config *tls.Config) error {
	kind, _, err := l.ask(wire.OptStartTLS, nil, nil)
	if err != nil {
		return err
	}
	if kind != wire.RepAck {
		return &refused{ErrDenied, "the server offers no TLS"}
	}
	secure := tls.Client(l.Conn, config)
	l.Conn = secure
	return secure.Handshake()
}

// extensions asks for what a server may decline.
func (l *Link) extensions(o Options) error {
	if o.Fence.Generation > 0 {
		kind, _, err := l.ask(wire.OptFence, o.Fence.Append(nil), nil)
		if err != nil {
			return err
		}
		l.Fenced = kind == wire.RepAck
	}
	if !o.Structured {
		return nil
	}
	kind, _, err := l.ask(wire.OptStructured, nil, nil)
	if err != nil || kind != wire.RepAck {
		return err
	}
	l.Structured = true
	query := wire.AppendString(be.AppendUint32(wire.AppendString(nil, l.Name), 1), wire.Allocation)
	kind, _, err = l.ask(wire.OptSetContext, query, func(kind uint32, b []byte) error {
		if kind == wire.RepContext && len(b) > 4 && string(b[4:]) == wire.Allocation {
			l.Allocation, l.Context = true, be.Uint32(b)
		}
		return nil
	})
	l.Allocation = l.Allocation && kind == wire.RepAck
	return err
}

// ask sends an option, gives each interim reply to each, and returns the final one.
func (l *Link) ask(option uint32, data []byte, each func(kind uint32, data []byte) error) (uint32, []byte, error) {
	if _, err := l.Conn.Write(wire.AppendOption(nil, option, data)); err != nil {
		return 0, nil, err
	}
	for {
		var h [20]byte
		if _, err := io.ReadFull(l.Conn, h[:]); err != nil {
			return 0, nil, fmt.Errorf("the server ended the handshake: %w", err)
		}
		kind, n := be.Uint32(h[12:]), be.Uint32(h[16:])
		if be.Uint64(h[:]) != wire.MagicOptionReply || be.Uint32(h[8:]) != option || n > wire.MaxOption {
			return 0, nil, wire.Violation("bad reply to an option")
		}
		b := make([]byte, n)
		if _, err := io.ReadFull(l.Conn, b); err != nil {
			return 0, nil, err
		}
		if kind == wire.RepAck || kind&wire.RepError != 0 {
			return kind, b, nil
		}
		if each == nil {
			return 0, nil, wire.Violation("unexpected reply to an option")
		}
		if err := each(kind, b); err != nil {
			return 0, nil, err
		}
	}
}

func (l *Link) info(kind uint32, b []byte) error {
	if kind != wire.RepInfo || len(b) < 2 {
		return wire.Violation("bad export information")
	}
	switch what, b := be.Uint16(b), b[2:]; what {
	case wire.InfoExport:
		return l.export(b)
	case wire.InfoName:
		l.Name = string(b)
	case wire.InfoBlockSize:
		if len(b) != 12 {
			return wire.Violation("bad block sizes")
		}
		least, most := int64(be.Uint32(b)), int64(be.Uint32(b[8:]))
		if least == 0 || least > 64<<10 || least&(least-1) != 0 || most < least {
			return wire.Violation("bad block sizes")
		}
		l.MinBlock, l.MaxBlock = least, most&^(least-1)
	}
	return nil
}

func (l *Link) export(b []byte) error {
	if len(b) != 10 || be.Uint64(b) > math.MaxInt64 {
		return wire.Violation("bad export size")
	}
	l.Size, l.Flags = int64(be.Uint64(b)), be.Uint16(b[8:])
	return nil
}

// exportName is the way in to servers that lack NBD_OPT_GO.
func (l *Link) exportName(flags uint16, o Options) error {
	if o.Probe {
		return errors.New("the server lacks NBD_OPT_INFO")
	}
	if _, err := l.Conn.Write(wire.AppendOption(nil, wire.OptExportName, []byte(l.Name))); err != nil {
		return err
	}
	b := make([]byte, 10+wire.ExportPad)
	if flags&wire.NoZeroes != 0 {
		b = b[:10]
	}
	if _, err := io.ReadFull(l.Conn, b); err != nil {
		return fmt.Errorf("the server hung up when asked for export %q: %w", l.Name, err)
	}
	return l.export(b[:10])
}

// A refused error is a server's answer, in its own words.
type refused struct {
	class   error
	message string
}

func (e *refused) Error() string { return e.message }
func (e *refused) Unwrap() error { return e.class }

func refusal(kind uint32, message []byte) error {
	e := &refused{message: fmt.Sprintf("the server refused with error %d", kind-wire.RepError)}
	switch kind {
	case wire.RepNeedTLS:
		return &refused{ErrDenied, "the server requires TLS, so use nbds://"}
	case wire.RepPolicy:
		e = &refused{ErrDenied, ErrDenied.Error()}
	case wire.RepUnknown:
		e = &refused{ErrUnknownExport, ErrUnknownExport.Error()}
	}
	if len(message) > 0 {
		e.message = "the server says: " + strings.Map(func(r rune) rune {
			if unicode.IsPrint(r) {
				return r
			}
			return unicode.ReplacementChar
		}, string(message))
	}
	return e
}
