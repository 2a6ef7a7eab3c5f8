// Package wire holds the numbers and message layouts of the NBD protocol, as
// doc/proto.md in NetworkBlockDevice/nbd defines them.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
)

var be = binary.BigEndian

// Magic numbers.
const (
	MagicInit        = 0x4e42444d41474943
	MagicOption      = 0x49484156454f5054
	MagicOptionReply = 0x3e889045565a9
	MagicRequest     = 0x25609513
	MagicSimple      = 0x67446698
	MagicChunk       = 0x668e33ef
)

// Sizes, in bytes.
const (
	RequestSize = 28
	SimpleSize  = 16
	ChunkSize   = 20
	MaxString   = 4096
	MaxOption   = 64 << 10
	MaxPayload  = 32 << 20
	ExportPad   = 124
)

// Handshake flags, which the client's flags mirror.
const (
	FixedNewstyle = 1 << iota
	NoZeroes
)

// Transmission flags.
const (
	HasFlags     = 1 << 0
	ReadOnly     = 1 << 1
	SendFlush    = 1 << 2
	SendFUA      = 1 << 3
	SendTrim     = 1 << 5
	SendZeroes   = 1 << 6
	SendDF       = 1 << 7
	MultiConn    = 1 << 8
	SendCache    = 1 << 10
	SendFastZero = 1 << 11
)

// Options.
const (
	OptExportName  = 1
	OptAbort       = 2
	OptList        = 3
	OptStartTLS    = 5
	OptInfo        = 6
	OptGo          = 7
	OptStructured  = 8
	OptListContext = 9
	OptSetContext  = 10
	// OptFence is our own: "vlsd" in ASCII. Its data is a Fence.
	OptFence = 0x766c7364
)

// Option replies.
const (
	RepAck      = 1
	RepServer   = 2
	RepInfo     = 3
	RepContext  = 4
	RepError    = 1 << 31
	RepUnsup    = RepError + 1
	RepPolicy   = RepError + 2
	RepInvalid  = RepError + 3
	RepNeedTLS  = RepError + 5
	RepUnknown  = RepError + 6
	RepShutdown = RepError + 7
	RepTooBig   = RepError + 9
)

// Kinds of information about an export.
const (
	InfoExport = iota
	InfoName
	InfoDescription
	InfoBlockSize
)

// Commands.
const (
	CmdRead = iota
	CmdWrite
	CmdDisconnect
	CmdFlush
	CmdTrim
	CmdCache
	CmdZero
	CmdStatus
)

// Command flags.
const (
	FlagFUA = 1 << iota
	FlagNoHole
	FlagDF
	FlagOne
	FlagFast
)

// Chunks of a structured reply.
const (
	ChunkNone     = 0
	ChunkData     = 1
	ChunkHole     = 2
	ChunkStatus   = 5
	ChunkErrorBit = 1 << 15
	ChunkError    = ChunkErrorBit + 1
	ChunkErrorAt  = ChunkErrorBit + 2

	// ChunkDone is the flag on the last chunk.
	ChunkDone = 1
)

// The one metadata context, and its flags.
const (
	Allocation = "base:allocation"
	StateHole  = 1
	StateZero  = 2
)

// Error codes of the transmission phase.
const (
	EPERM     = 1
	EIO       = 5
	EINVAL    = 22
	ENOSPC    = 28
	ENOTSUP   = 95
	ESHUTDOWN = 108
)

// ErrProtocol marks a message that the protocol forbids.
var ErrProtocol = errors.New("NBD protocol violation")

// Violation describes a forbidden message.
func Violation(what string) error { return fmt.Errorf("%w: %s", ErrProtocol, what) }

// A Request is the header of a command.
type Request struct {
	Flags, Type    uint16
	Cookie, Offset uint64
	Length         uint32
}

// Append encodes r.
func (r Request) Append(b []byte) []byte {
	b = be.AppendUint32(b, MagicRequest)
	b = be.AppendUint16(b, r.Flags)
	b = be.AppendUint16(b, r.Type)
	b = be.AppendUint64(b, r.Cookie)
	b = be.AppendUint64(b, r.Offset)
	return be.AppendUint32(b, r.Length)
}

// ParseRequest decodes RequestSize bytes.
func ParseRequest(b []byte) (Request, error) {
	if be.Uint32(b) != MagicRequest {
		return Request{}, Violation("bad request magic")
	}
	return Request{be.Uint16(b[4:]), be.Uint16(b[6:]), be.Uint64(b[8:]), be.Uint64(b[16:]), be.Uint32(b[24:])}, nil
}

// AppendSimple encodes a simple reply.
func AppendSimple(b []byte, cookie uint64, code uint32) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(b, MagicSimple), code), cookie)
}

// AppendChunk encodes the header of a chunk with n bytes of payload.
func AppendChunk(b []byte, cookie uint64, flags, kind uint16, n int) []byte {
	b = be.AppendUint16(be.AppendUint16(be.AppendUint32(b, MagicChunk), flags), kind)
	return be.AppendUint32(be.AppendUint64(b, cookie), uint32(n))
}

// AppendOption encodes an option.
func AppendOption(b []byte, option uint32, data []byte) []byte {
	b = be.AppendUint32(be.AppendUint64(b, MagicOption), option)
	return append(be.AppendUint32(b, uint32(len(data))), data...)
}

// AppendOptionReply encodes a reply to an option.
func AppendOptionReply(b []byte, option, kind uint32, data []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(be.AppendUint64(b, MagicOptionReply), option), kind)
	return append(be.AppendUint32(b, uint32(len(data))), data...)
}

// AppendString encodes s after its length.
func AppendString(b []byte, s string) []byte {
	return append(be.AppendUint32(b, uint32(len(s))), s...)
}

// CutString decodes what AppendString encodes, and returns what follows it.
func CutString(b []byte) (s string, rest []byte, ok bool) {
	if len(b) < 4 || be.Uint32(b) > uint32(min(len(b)-4, MaxString)) {
		return "", nil, false
	}
	end := 4 + be.Uint32(b)
	return string(b[4:end]), b[end:], true
}

// A Fence names one generation of one client's connections. Before a server
// serves a generation it drains the earlier ones, and refuses them from then on.
// Generations count from 1, so the zero Fence means none.
type Fence struct {
	Client     [16]byte
	Generation uint64
}

// Append encodes f.
func (f Fence) Append(b []byte) []byte {
	return be.AppendUint64(append(b, f.Client[:]...), f.Generation)
}

// ParseFence decodes the data of OptFence.
func ParseFence(b []byte) (f Fence, ok bool) {
	if len(b) != 24 || be.Uint64(b[16:]) == 0 {
		return Fence{}, false
	}
	return Fence{[16]byte(b), be.Uint64(b[16:])}, true
}
