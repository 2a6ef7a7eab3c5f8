package disk

import (
	"context"
	"errors"
	"fmt"
)

// The classes of I/O error. Match them with errors.Is. An error of no class is a
// hardware error.
var (
	// ErrCorrupt means that bytes were read but failed verification.
	ErrCorrupt = errors.New("corrupt data")
	// ErrMedium means that the device could not read or write a range.
	ErrMedium = errors.New("medium error")
	// ErrLink means that the whole device is gone or unreachable.
	ErrLink = errors.New("device unreachable")
	// ErrAborted means that the call was cancelled or missed its deadline.
	ErrAborted = errors.New("command aborted")
	// ErrNoSpace means that the backing store is full. Nothing is harmed.
	ErrNoSpace = errors.New("no space left")
	// ErrReadOnly means that the disk takes no writes.
	ErrReadOnly = errors.New("read-only disk")
	// ErrOutOfRange means that the range is not within the disk.
	ErrOutOfRange = errors.New("out of range")
	// ErrUnsupported means that the disk declined a fast zero, or cannot grow.
	ErrUnsupported = errors.ErrUnsupported
)

// Errors from creating or opening a layer that keeps a format on the disk beneath it.
var (
	// ErrBlank means that Open found no header, only zeros.
	ErrBlank = errors.New("disk is blank")
	// ErrForeign means that the disk holds data that is not this layer's. Create
	// returns it for any disk that is not blank, unless forced.
	ErrForeign = errors.New("disk holds other data")
	// ErrVersion means that the format needs a newer vlsd.
	ErrVersion = errors.New("format is too new")
)

// An Error is a failure of one class, confined to a range. The range is in the
// addresses of the Disk that returned it, and spans every bad byte of the call.
type Error struct {
	Class    error // one of the classes above
	Off, Len int64
	Cause    error // may be nil; it does not affect the class
}

// Error names the class, the range and the cause.
func (e *Error) Error() string {
	s := fmt.Sprintf("%v at offset %d, length %d", e.Class, e.Off, e.Len)
	if e.Cause != nil {
		s += ": " + e.Cause.Error()
	}
	return s
}

// Unwrap returns the class alone, so that an error never has two.
func (e *Error) Unwrap() error { return e.Class }

// Counters count one member's errors by kind.
type Counters struct {
	AbortedCommands uint64 `json:"aborted_commands"`
	MediumErrors    uint64 `json:"medium_errors"`
	LinkFailures    uint64 `json:"link_failures"`
	ParityErrors    uint64 `json:"parity_errors"`
	HardwareErrors  uint64 `json:"hardware_errors"`
	SMARTWarnings   uint64 `json:"smart_warnings"`
}

// Add counts err n times. Errors that are not the device's fault count nowhere.
func (c *Counters) Add(err error, n uint64) {
	switch {
	case err == nil, errors.Is(err, ErrNoSpace), errors.Is(err, ErrReadOnly),
		errors.Is(err, ErrOutOfRange), errors.Is(err, ErrUnsupported):
	case errors.Is(err, ErrCorrupt):
		c.ParityErrors += n
	case errors.Is(err, ErrMedium):
		c.MediumErrors += n
	case errors.Is(err, ErrLink):
		c.LinkFailures += n
	case errors.Is(err, ErrAborted):
		c.AbortedCommands += n
	default:
		c.HardwareErrors += n
	}
}

type observerKey struct{}

// WithObserver returns a context whose calls report to f each error that a layer
// hid from its caller, for example by retrying. f may be called concurrently.
func WithObserver(ctx context.Context, f func(error)) context.Context {
	return context.WithValue(ctx, observerKey{}, f)
}

// Masked reports to ctx's observer, if it has one, an error that the caller will not see.
func Masked(ctx context.Context, err error) {
	if f, ok := ctx.Value(observerKey{}).(func(error)); ok {
		f(err)
	}
}
