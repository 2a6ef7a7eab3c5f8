// Package rpc carries typed calls between cluster nodes, as JSON over HTTP.
package rpc

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

const maxRequest = 128 << 20

// ErrUnreachable means that no answer came. The call may still have run.
var ErrUnreachable = errors.New("no answer")

// None is the request or reply of a call that has nothing to say.
type None struct{}

// A Method describes one call to both of its ends.
type Method[Req, Rep any] struct {
	Path string
	// Errors still match errors.Is after the trip. Their text identifies them.
	Errors []error
}

type remoteError struct {
	Message string `json:"message"`
	Kind    string `json:"kind,omitempty"`
	kind    error
}

func (e *remoteError) Error() string { return e.Message }
func (e *remoteError) Unwrap() error { return e.kind }

// Handle serves the method on mux.
func (m Method[Req, Rep]) Handle(mux *http.ServeMux, f func(context.Context, Req) (Rep, error)) {
	mux.HandleFunc("POST "+m.Path, func(w http.ResponseWriter, r *http.Request) {
		var req Req
		var rep Rep
		// Reading to the end lets the server notice a caller that goes away.
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
		if err == nil {
			err = json.Unmarshal(body, &req)
		}
		if err == nil {
			rep, err = f(r.Context(), req)
		}
		if err == nil {
			_ = json.NewEncoder(w).Encode(rep) // the caller sees a short reply
			return
		}
		e := remoteError{Message: err.Error()}
		for _, kind := range m.Errors {
			if errors.Is(err, kind) {
				e.Kind = kind.Error()
				break
			}
		}
		w.WriteHeader(http.StatusConflict)
		_ = json.NewEncoder(w).Encode(e)
	})
}

// Call runs the method on host.
func (m Method[Req, Rep]) Call(ctx context.Context, rt http.RoundTripper, host string, req Req) (Rep, error) {
	var rep Rep
	body, err := json.Marshal(req)
	if err != nil {
		return rep, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "", bytes.NewReader(body))
	if err != nil {
		return rep, err
	}
	r.URL = &url.URL{Scheme: "http", Host: host, Path: m.Path}
	resp, err := rt.RoundTrip(r)
	if err != nil {
		return rep, fmt.Errorf("%w: %v", ErrUnreachable, err)
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(resp.Body); err != nil {
		return rep, fmt.Errorf("%w: %v", ErrUnreachable, err)
	}
	if resp.StatusCode == http.StatusOK {
		return rep, json.Unmarshal(body, &rep)
	}
	e := new(remoteError)
	if json.Unmarshal(body, e) != nil {
		return rep, fmt.Errorf("%s: the node answered %q; is it running another version of vlsd?", m.Path, resp.Status)
	}
	for _, kind := range m.Errors {
		if e.Kind == kind.Error() {
			e.kind = kind
		}
	}
	return rep, e
}
