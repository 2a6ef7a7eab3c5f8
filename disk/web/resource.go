package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/disk"
)

// maxRange keeps one request well inside its timeout.
const maxRange = 4 << 20

var errChanged = errors.New("the resource has changed since it was opened")

// A version is all that HTTP tells of which bytes a resource holds.
type version struct {
	size           int64
	etag, modified string
}

// A resource is one read-only file on a static server.
type resource struct {
	client  *client
	version version
	changed atomic.Bool
}

func openResource(ctx context.Context, c *client) (*resource, error) {
	r := &resource{client: c}
	var err error
	if r.version, err = r.fetch(ctx, make([]byte, 1), 0); errors.Is(err, errChanged) {
		err = errors.New("the resource is empty")
	}
	return r, err
}

// fetch fills p from off, and returns the version that the bytes came from.
func (r *resource) fetch(ctx context.Context, p []byte, off int64) (version, error) {
	last := off + int64(len(p)) - 1
	header := http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", off, last)}}
	resp, err := r.client.do(ctx, http.MethodGet, "", header, nil) //nolint:bodyclose // by finish
	if err != nil {
		return version{}, err
	}
	defer finish(resp.Body)

	v := version{etag: strings.TrimPrefix(resp.Header.Get("ETag"), "W/"), modified: resp.Header.Get("Last-Modified")}
	var from, to int64
	switch code := resp.StatusCode; {
	case code == http.StatusRequestedRangeNotSatisfiable, code == http.StatusOK && resp.ContentLength == 0:
		return v, errChanged
	case code == http.StatusOK && off == 0 && resp.ContentLength == int64(len(p)):
		v.size, to = resp.ContentLength, last // the range was the whole resource
	case code == http.StatusOK:
		return v, fmt.Errorf("%w: the server ignores Range requests", disk.ErrLink)
	case code == http.StatusPartialContent:
		got := resp.Header.Get("Content-Range")
		if _, err := fmt.Sscanf(got, "bytes %d-%d/%d", &from, &to, &v.size); err != nil || v.size <= to {
			return v, fmt.Errorf("%w: the server sent the Content-Range %q", disk.ErrLink, got)
		}
	default:
		return v, fmt.Errorf("%w: %v", disk.ErrLink, refused(resp, ""))
	}

	switch encoding := resp.Header.Get("Content-Encoding"); {
	case r.version.size != 0 && v != r.version:
		return v, errChanged
	case from != off || to != last:
		return v, fmt.Errorf("%w: the server sent bytes %d-%d for %d-%d", disk.ErrLink, from, to, off, last)
	case encoding != "" && encoding != "identity":
		return v, fmt.Errorf("%w: the server insists on the Content-Encoding %q", disk.ErrLink, encoding)
	}
	if _, err := io.ReadFull(resp.Body, p); err != nil {
		return v, broken(ctx, err)
	}
	return v, nil
}

// Read fails for good once the resource has changed: a client that has read part
// of one version must not be given parts of another.
func (r *resource) Read(ctx context.Context, p []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(p)), r.Size()); err != nil {
		return err
	}
	for done := 0; done < len(p) && !r.changed.Load(); done += maxRange {
		_, err := r.fetch(ctx, p[done:min(done+maxRange, len(p))], off+int64(done))
		if errors.Is(err, errChanged) {
			r.changed.Store(true)
		} else if err != nil {
			return fmt.Errorf("web disk %s: %w", r.client, err)
		}
	}
	if r.changed.Load() {
		return &disk.Error{Class: disk.ErrCorrupt, Off: off, Len: int64(len(p)), Cause: fmt.Errorf("web disk %s: %w", r.client, errChanged)}
	}
	return nil
}

func (r *resource) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := disk.Check(ctx, off, n, r.Size()); err != nil || n == 0 {
		return nil, err
	}
	return []disk.Extent{{Length: n}}, nil
}

func (r *resource) Write(context.Context, []byte, int64) error { return disk.ErrReadOnly }

func (r *resource) Zero(context.Context, int64, int64, disk.ZeroFlags) error { return disk.ErrReadOnly }

func (r *resource) Flush(context.Context) error { return nil }

func (r *resource) Size() int64 { return r.version.size }

func (r *resource) Close() error {
	r.client.close()
	return nil
}
