// Package web implements a disk on a web server: either one read-only resource,
// fetched with Range requests, or a writable store of fixed-size objects, kept
// with PUT, GET and DELETE.
//
// HTTP has no flush. A store is as durable as its server makes a PUT before it
// answers, and many servers, nginx among them, do not sync. A store has no lock:
// only one Disk may write to it. docs/formats/web.md has the details.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	"github.com/vlsd-storage/vlsd/disk"
)

// Options are the choices of [Create] and [Open].
type Options struct {
	// TLS configures https. If nil, the system's roots are trusted.
	TLS *tls.Config
	// Force lets Create start a new store where there is one already.
	Force bool
}

// A Disk is a [disk.Disk] on a web server. A store is a [disk.Grower] too.
type Disk struct {
	mode mode
}

// A mode is a *store or a *resource.
type mode interface{ disk.Disk }

// CheckURI reports whether uri names a writable store, which it does by ending
// in a slash. It may hold a user and password, for basic authentication.
func CheckURI(uri string) (writable bool, err error) {
	u, err := parse(uri)
	if err != nil {
		return false, err
	}
	return strings.HasSuffix(u.Path, "/"), nil
}

// Create makes an empty store of size bytes at uri. It gives [disk.ErrForeign]
// if there is one already.
func Create(ctx context.Context, uri string, size int64, o Options) (*Disk, error) {
	return connect(uri, o, func(c *client, writable bool) (mode, error) {
		if !writable {
			return nil, errors.New("the URI of a writable store must end in a slash")
		}
		return createStore(ctx, c, size, o.Force)
	})
}

// Open opens the store or the read-only resource at uri, and writes nothing.
//
// It gives [disk.ErrBlank] where there is no store, which is also how one that
// has vanished looks, and [disk.ErrLink] for an absent resource or server.
func Open(ctx context.Context, uri string, o Options) (*Disk, error) {
	return connect(uri, o, func(c *client, writable bool) (mode, error) {
		if writable {
			return openStore(ctx, c)
		}
		return openResource(ctx, c)
	})
}

func connect(uri string, o Options, open func(c *client, writable bool) (mode, error)) (*Disk, error) {
	u, err := parse(uri)
	if err != nil {
		return nil, err
	}
	writable := strings.HasSuffix(u.Path, "/")
	c := newClient(u, o.TLS, !writable)
	m, err := open(c, writable)
	if err != nil {
		c.close()
		return nil, fmt.Errorf("web disk %s: %w", c, err)
	}
	return &Disk{m}, nil
}

// ReadOnly reports whether d is a single resource, which takes no writes.
func (d *Disk) ReadOnly() bool {
	_, ok := d.mode.(*resource)
	return ok
}

// Read implements [disk.Disk].
func (d *Disk) Read(ctx context.Context, p []byte, off int64) error {
	return d.mode.Read(ctx, p, off)
}

// Write implements [disk.Disk].
func (d *Disk) Write(ctx context.Context, p []byte, off int64) error {
	return d.mode.Write(ctx, p, off)
}

// Flush implements [disk.Disk].
func (d *Disk) Flush(ctx context.Context) error { return d.mode.Flush(ctx) }

// Zero implements [disk.Disk].
func (d *Disk) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return d.mode.Zero(ctx, off, n, flags)
}

// Extents implements [disk.Disk].
func (d *Disk) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	return d.mode.Extents(ctx, off, n)
}

// Size implements [disk.Disk].
func (d *Disk) Size() int64 { return d.mode.Size() }

// Close implements [disk.Disk].
func (d *Disk) Close() error { return d.mode.Close() }

// Grow implements [disk.Grower].
func (d *Disk) Grow(ctx context.Context, size int64) error {
	return disk.Grow(ctx, d.mode, size)
}
