package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	requestTimeout = time.Minute
	parallel       = 16 // requests for one call
)

var errNotFound = errors.New("not found")

// parse never quotes uri, which may hold a password.
func parse(uri string) (*url.URL, error) {
	u, err := url.Parse(uri)
	switch {
	case err != nil:
		return nil, errors.New("the URI of a web disk is malformed; special characters must be percent-encoded")
	case u.Scheme != "http" && u.Scheme != "https":
		return nil, errors.New("the URI of a web disk must begin with http:// or https://")
	case u.Hostname() == "":
		return nil, errors.New("the URI of a web disk has no host")
	case u.Path == "":
		return nil, errors.New("the URI of a web disk has no path: name a file, or a folder with a final slash")
	}
	return u, nil
}

// A client makes requests under one URL, and gives their failures a class.
type client struct {
	base *url.URL
	http http.Client
}

func newClient(base *url.URL, config *tls.Config, followRedirects bool) *client {
	c := &client{base: base}
	c.http.Timeout = requestTimeout
	c.http.Transport = &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		TLSClientConfig:     config.Clone(),
		DisableCompression:  true,
		MaxConnsPerHost:     4 * parallel,
		MaxIdleConnsPerHost: 4 * parallel,
		IdleConnTimeout:     30 * time.Second,
	}
	if !followRedirects {
		// A redirected PUT can turn into a GET, which would then succeed.
		c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	}
	return c
}

// String leaves out the password and the query, which may be a signature.
func (c *client) String() string {
	return c.base.Scheme + "://" + c.base.Host + c.base.EscapedPath()
}

func (c *client) close() { c.http.CloseIdleConnections() }

// do sends one request for name, or for the base URL if name is empty. The
// caller closes the body.
func (c *client) do(ctx context.Context, method, name string, header http.Header, body []byte) (*http.Response, error) {
	u := c.base
	if name != "" {
		u = u.JoinPath(name)
	}
	req, err := http.NewRequestWithContext(ctx, method, u.String(), bytes.NewReader(body))
	if err != nil {
		return nil, broken(ctx, err)
	}
	if header != nil {
		req.Header = header
	}
	req.Header.Set("Accept-Encoding", "identity")
	req.Header["Idempotency-Key"] = nil // not sent; lets a request that met a closed idle connection be repeated
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, broken(ctx, err)
	}
	return resp, nil
}

// finish reads what little is left of a body, so that its connection is reused.
func finish(body io.ReadCloser) {
	_, _ = io.CopyN(io.Discard, body, 4096)
	_ = body.Close()
}

// get fetches an object whole. It stops after limit+1 bytes, so that one which
// is too long is seen to be so.
func (c *client) get(ctx context.Context, name string, limit int) ([]byte, error) {
	resp, err := c.do(ctx, http.MethodGet, name, http.Header{"Cache-Control": {"no-cache"}}, nil) //nolint:bodyclose // by finish
	if err != nil {
		return nil, err
	}
	defer finish(resp.Body)
	if resp.StatusCode != http.StatusOK {
		return nil, refused(resp, name)
	}
	body := bytes.NewBuffer(make([]byte, 0, limit+bytes.MinRead))
	if _, err := body.ReadFrom(io.LimitReader(resp.Body, int64(limit)+1)); err != nil {
		return nil, broken(ctx, err)
	}
	return body.Bytes(), nil
}

// send makes a request that changes name. 202 Accepted is not success: it is
// only a promise to try.
func (c *client) send(ctx context.Context, method, name string, body []byte) error {
	resp, err := c.do(ctx, method, name, http.Header{"Content-Type": {"application/octet-stream"}}, body) //nolint:bodyclose // by finish
	if err != nil {
		return err
	}
	defer finish(resp.Body)
	switch resp.StatusCode {
	case http.StatusOK, http.StatusCreated, http.StatusNoContent:
		return nil
	}
	return refused(resp, name)
}

// broken classifies a request that got no whole answer.
func broken(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("%w: %v", disk.ErrAborted, context.Cause(ctx))
	}
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err // without the URL
	}
	return fmt.Errorf("%w: %v", disk.ErrLink, err)
}

// refused classifies an unwanted status.
func refused(resp *http.Response, name string) error {
	code, write := resp.StatusCode, resp.Request.Method != http.MethodGet
	what := fmt.Sprintf("%s gave %d %s", resp.Request.Method, code, http.StatusText(code))
	if name != "" {
		what = name + ": " + what
	}
	switch {
	case !write && (code == http.StatusNotFound || code == http.StatusGone):
		return fmt.Errorf("%w: %s", errNotFound, what)
	case write && (code == http.StatusForbidden || code == http.StatusMethodNotAllowed || code == http.StatusNotImplemented):
		return fmt.Errorf("%w: %s; the server must allow PUT and DELETE", disk.ErrReadOnly, what)
	case code == http.StatusInsufficientStorage:
		return fmt.Errorf("%w: %s", disk.ErrNoSpace, what)
	case code == http.StatusInternalServerError:
		return errors.New(what)
	}
	return fmt.Errorf("%w: %s", disk.ErrLink, what)
}
