package nbd

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// ClientOptions configure a Client. The zero value suits an export that nobody
// else writes.
type ClientOptions struct {
	// TLS is for nbds URIs. By default it comes from the URI's tls-certificates
	// directory, or else trusts the system's authorities.
	TLS *tls.Config
	// Dial, if set, makes each connection in place of the URI's address.
	Dial func(ctx context.Context) (net.Conn, error)

	// Timeout limits a handshake, and how long the server may be silent while
	// requests are outstanding. It defaults to 30 seconds.
	Timeout time.Duration
	// Reconnect is how long calls wait for a new link before they give
	// disk.ErrLink. The client keeps trying after that. It defaults to 10 seconds.
	// If it is negative, the first break is final.
	Reconnect time.Duration
	// Resend is how many bytes of unflushed writes the client keeps, to send again
	// after a break. It flushes when it has that many. It defaults to 16 MiB. If
	// it is negative none are kept, and a break with unflushed writes is final.
	Resend int64
	// Shared says that others write the export too, and that the server answers
	// for the writes that it has acknowledged. None is resent or reported lost.
	Shared bool

	// Name, if set, makes this client the successor of the process's earlier ones
	// with the same Name and URI: their late writes cannot land after its own.
	Name string

	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// A Client is a disk.Disk and disk.Grower on an NBD server. Concurrent calls are
// pipelined on one connection.
//
// A write that is given up on stays in the way of the calls that overlap it,
// until the server has answered it or it can no longer land.
type Client struct {
	uri    string
	target dial.Target
	opts   ClientOptions
	log    *slog.Logger
	fence  wire.Fence

	// What the first link offered. Later ones must match.
	flags       uint16
	block, most int64 // the least and greatest length of a request

	size      atomic.Int64
	partial   *semaphore.Weighted // keeps writes off a block while part of it is rewritten
	warnFlush sync.Once

	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	renewals chan chan error
	stopped  chan struct{}

	mu      sync.Mutex
	link    *link         // the one that takes calls; nil between links
	changed chan struct{} // if not nil, closed at the next change to anything here
	outage  *outage       // the one in progress, or else the next
	lost    error         // why no flush can succeed any more
	journal journal
}

var errClosed = errors.New("the disk is closed")

var (
	processKey   = rand.Text()
	clientSerial atomic.Uint64
)

// Dial connects to the export that uri names. A server's refusal wraps
// ErrUnknownExport or ErrDenied, and every failure to connect wraps disk.ErrLink.
func Dial(ctx context.Context, uri string, o ClientOptions) (*Client, error) {
	target, err := dial.Parse(uri)
	if err != nil {
		return nil, err
	}
	if o.TLS != nil && !target.TLS {
		return nil, fmt.Errorf("%s: TLS settings need the scheme nbds", uri)
	}
	o.Timeout = cmp.Or(max(o.Timeout, 0), 30*time.Second)
	o.Reconnect = cmp.Or(o.Reconnect, 10*time.Second)
	o.Resend = cmp.Or(o.Resend, 16<<20)
	id := sha256.Sum256(fmt.Appendf(nil, "%s %q %q", processKey, cmp.Or(o.Name, rand.Text()), uri))
	c := &Client{
		uri: uri, target: target, opts: o,
		log:      cmp.Or(o.Logger, slog.Default()).With("uri", uri),
		fence:    wire.Fence{Client: [16]byte(id[:16]), Generation: clientSerial.Add(1) << 32},
		partial:  semaphore.NewWeighted(allWriters),
		renewals: make(chan chan error),
		stopped:  make(chan struct{}),
		outage:   newOutage(),
	}
	if !o.Shared && o.Reconnect > 0 {
		c.journal.limit = max(o.Resend, 0)
	}
	first, err := c.connect(ctx)
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %w", uri, disk.ErrLink, err)
	}
	c.target.Export = first.Name // the default export might later be another disk
	c.flags, c.block, c.most = first.Flags, first.MinBlock, first.MaxBlock
	c.size.Store(first.Size &^ (c.block - 1))
	if !c.CanFlush() {
		c.log.Error("this NBD server offers no flush, so nothing written to it can be made durable: a power cut there can lose any write")
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	l := c.start(first)
	c.publish(l)
	go c.supervise(l)
	return c, nil
}

// ReadOnly reports whether the server refuses writes.
func (c *Client) ReadOnly() bool { return c.flags&wire.ReadOnly != 0 }

// CanFlush reports whether writes can be made durable. If not, as with go-nbd's
// server, Dial and the first Flush log an error, and Flush does nothing more.
func (c *Client) CanFlush() bool {
	return c.flags&(wire.SendFlush|wire.SendFUA|wire.ReadOnly) != 0
}

// Size is the export's size at Dial or the last Grow.
func (c *Client) Size() int64 { return c.size.Load() }

// Grow asks the server for the size again, which takes a new connection. It
// gives disk.ErrUnsupported if the export is still smaller than size.
func (c *Client) Grow(ctx context.Context, size int64) error {
	if err := disk.Check(ctx, 0, 0, 0); err != nil || size > 0 && size <= c.Size() {
		return err
	}
	result := make(chan error, 1)
	for renewals := c.renewals; ; renewals = nil {
		c.mu.Lock()
		out := c.outage
		c.mu.Unlock()
		select {
		case renewals <- result:
		case err := <-result:
			if err == nil && c.Size() < size {
				err = fmt.Errorf("%w: %s has %d bytes: enlarge it on its server first", disk.ErrUnsupported, c.uri, c.Size())
			}
			return err
		case <-out.declared:
			return &disk.Error{Class: disk.ErrLink, Cause: out.cause}
		case <-ctx.Done():
			return &disk.Error{Class: disk.ErrAborted, Cause: ctx.Err()}
		}
	}
}

// Close flushes, unless nothing can be unflushed, and disconnects.
func (c *Client) Close() error {
	c.mu.Lock()
	// A client that died before this one may have left unflushed writes too.
	inherited := c.journal.flushed == 0 && c.link != nil && c.flags&(wire.SendFlush|wire.ReadOnly) == wire.SendFlush && !c.opts.Shared
	flush := c.ctx.Err() == nil && (c.journal.dirty() || c.lost != nil || inherited)
	c.mu.Unlock()
	var err error
	if flush {
		err = c.Flush(context.Background())
	}
	c.cancel()
	<-c.stopped
	return err
}
