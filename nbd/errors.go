package nbd

import (
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

var (
	// ErrUnknownExport means that the server has no export of that name to offer now.
	ErrUnknownExport = dial.ErrUnknownExport
	// ErrDenied means that the export is not for this client, or not without TLS.
	ErrDenied = dial.ErrDenied
	// ErrDisconnect is for an exported disk to return. The server then closes
	// the connection instead of answering. A client that reconnects then sends
	// the request again, where EIO would have reached its file system.
	ErrDisconnect = errors.New("export is no longer served here")
)

var errInvalid = errors.New("invalid request")

// A failure is an error as it crosses the wire. The code is all that most
// clients see. The text, in structured replies, lets ours recover the class.
type failure struct {
	class error
	code  uint32
	text  string
}

// The texts are part of the protocol between versions of vlsd.
var failures = []failure{
	{disk.ErrNoSpace, wire.ENOSPC, "no space left"},
	{disk.ErrReadOnly, wire.EPERM, "read-only disk"},
	{disk.ErrOutOfRange, wire.EINVAL, "out of range"},
	{errInvalid, wire.EINVAL, "invalid request"},
	{disk.ErrCorrupt, wire.EIO, "corrupt data"},
	{disk.ErrMedium, wire.EIO, "medium error"},
	{disk.ErrLink, wire.EIO, "device unreachable"},
	{disk.ErrAborted, wire.EIO, "command aborted"},
}

var hardwareFailure = failure{nil, wire.EIO, "hardware error"}

// encodeError is the one place where errors become NBD codes.
func encodeError(r wire.Request, err error) failure {
	switch {
	case r.Flags&wire.FlagFast != 0 && errors.Is(err, disk.ErrUnsupported):
		return failure{disk.ErrUnsupported, wire.ENOTSUP, "zeroing is not fast"}
	case (r.Type == wire.CmdWrite || r.Type == wire.CmdZero) && errors.Is(err, disk.ErrOutOfRange):
		return failure{disk.ErrOutOfRange, wire.ENOSPC, "out of range"}
	}
	for _, f := range failures {
		if errors.Is(err, f.class) {
			return f
		}
	}
	return hardwareFailure
}

// decodeError is the one place where NBD codes become errors. The failure lies
// within n bytes at off.
func decodeError(r wire.Request, code uint32, text string, off, n int64) error {
	cause := fmt.Errorf("NBD error %d", code)
	if text != "" {
		cause = fmt.Errorf("NBD error %d, %q", code, text)
	}
	var class error
	switch {
	case code == wire.ENOSPC:
		class = disk.ErrNoSpace
	case code == wire.EPERM:
		class = disk.ErrReadOnly
	case code == wire.ENOTSUP && r.Flags&wire.FlagFast != 0:
		class = disk.ErrUnsupported
	case code == wire.EIO && r.Type != wire.CmdFlush && text != hardwareFailure.text:
		class = disk.ErrMedium
	}
	for _, f := range failures {
		if f.text == text && (f.code == code || code == wire.ENOSPC) {
			class = f.class
		}
	}
	if class == nil {
		return cause
	}
	return &disk.Error{Class: class, Off: off, Len: n, Cause: cause}
}
