package api

import (
	"errors"
	"fmt"
	"net/http"
)

// Code is the kind of an Error.
type Code string

// The kinds of error.
const (
	// Failed means that the work was tried and went wrong.
	Failed Code = "failed"
	// Invalid means that the request or its configuration is malformed.
	Invalid Code = "invalid"
	// NotFound means that there is no such volume, member or node.
	NotFound Code = "not_found"
	// Refused means that the request would put data at risk. Nothing was changed.
	Refused Code = "refused"
	// Unavailable means that vlsd, a volume's owner or a quorum is out of reach.
	Unavailable Code = "unavailable"
)

var httpStatus = map[Code]int{
	Invalid:     http.StatusBadRequest,
	NotFound:    http.StatusNotFound,
	Refused:     http.StatusConflict,
	Unavailable: http.StatusServiceUnavailable,
}

// An Error crosses the API whole.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
	// Hint says what to do next.
	Hint string `json:"hint,omitempty"`
}

// Errorf returns an Error with a formatted message.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// WithHint returns a copy of e that says what to do next.
func (e *Error) WithHint(format string, args ...any) *Error {
	return &Error{Code: e.Code, Message: e.Message, Hint: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }

// AsError gives err's whole text the code and hint of the Error that it wraps,
// or the code Failed if it wraps none.
func AsError(err error) *Error {
	out := &Error{Code: Failed, Message: err.Error()}
	if e, ok := errors.AsType[*Error](err); ok {
		out.Code, out.Hint = e.Code, e.Hint
	}
	return out
}

// errorReply is the body of every reply but 200.
type errorReply struct {
	Error *Error `json:"error"`
}
