package nbd

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	firstPause = 10 * time.Millisecond
	lastPause  = 500 * time.Millisecond
)

var (
	errSilent    = errors.New("the server has stopped answering")
	errNotResent = errors.New("unflushed writes could not be sent again after the link broke")
	errRenewed   = errors.New("the link was closed to ask for the size again")
)

// lingering maps a named client's identity to a channel, which is closed when the
// writes that a closed client left with a server without fences can no longer land.
var lingering sync.Map

// connect negotiates a connection of the next generation.
func (c *Client) connect(ctx context.Context) (*dial.Link, error) {
	ctx, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	if v, ok := lingering.Load(c.fence.Client); ok {
		settled, _ := v.(chan struct{})
		select {
		case <-settled:
		case <-ctx.Done():
			return nil, errors.New("the server has not answered the writes of an earlier connection")
		}
	}
	c.fence.Generation++
	d, err := c.target.Connect(ctx, dial.Options{TLS: c.opts.TLS, Dial: c.opts.Dial, Structured: true, Fence: c.fence})
	if err != nil {
		return nil, err
	}
	if d.Fenced && d.MaxBlock >= maxPiece {
		d.MaxBlock = maxSpan // our server limits only payloads
	}
	if c.block != 0 && (d.Size < c.Size() || (d.Flags^c.flags)&essentialFlags != 0 || d.MinBlock > c.block || d.MaxBlock < c.most) {
		dial.Goodbye(d.Conn)
		return nil, errors.New("the export has shrunk, or its features have changed")
	}
	return d, nil
}

const essentialFlags = wire.ReadOnly | wire.SendFlush | wire.SendFUA | wire.SendZeroes | wire.SendFastZero

// publish opens l to calls.
func (c *Client) publish(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	l.replaying, c.link = false, l
	c.endOutage()
}

// endOutage needs c.mu.
func (c *Client) endOutage() {
	if c.outage.cause != nil {
		c.outage = newOutage()
	}
	c.notify()
}

// declareOutage needs c.mu.
func (c *Client) declareOutage(cause error) {
	if c.outage.cause == nil {
		c.outage.cause = cause
		close(c.outage.declared)
		c.notify()
	}
}

// supervise replaces each link as it breaks, until Close or a final break.
func (c *Client) supervise(l *link) {
	defer close(c.stopped)
	var cause error
	for cause == nil {
		renewal := c.watch(l)
		if c.ctx.Err() != nil {
			c.leave(l)
			cause = errClosed
			break
		}
		l.end()
		l, cause = c.replace(l.cause)
		if renewal != nil && cause == nil {
			c.size.Store(l.Size &^ (c.block - 1))
			renewal <- nil
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link = nil
	c.endOutage()
	c.declareOutage(cause)
	c.journal.trim(c.journal.count)
}

// watch returns when l has broken or the client is closed. If Grow asked for a
// new link meanwhile, it returns where to answer.
func (c *Client) watch(l *link) (renewal chan error) {
	tick := time.NewTicker(max(c.opts.Timeout/8, time.Millisecond))
	defer tick.Stop()
	var renewing sync.WaitGroup
	defer renewing.Wait()
	for renewals := c.renewals; ; {
		select {
		case <-l.broken:
			return renewal
		case <-c.ctx.Done():
			return nil
		case renewal = <-renewals:
			renewals = nil
			renewing.Go(func() { c.renew(l) })
		case <-tick.C:
			c.checkSilence(l)
		}
	}
}

func (c *Client) checkSilence(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case len(l.sent) == 0 || clock()-time.Duration(l.heard.Load()) < c.opts.Timeout:
		if !l.replaying {
			c.endOutage()
		}
	case l.Fenced || len(l.changes) == 0:
		l.fail(errSilent)
	default:
		// Nothing would stop these writes from landing after those on a new link.
		// So keep this one until the server answers or TCP gives it up.
		c.declareOutage(errSilent)
	}
}

// renew brings l to an orderly end, with nothing outstanding or unflushed.
func (c *Client) renew(l *link) {
	ctx, cancel := l.context()
	defer cancel()
	c.mu.Lock()
	c.link = nil
	quiet := l.quiesce(ctx)
	if quiet && c.journal.dirty() && c.lost == nil {
		if c.flags&wire.SendFlush == 0 {
			c.journal.flush(c.journal.count)
		} else {
			c.makeRoom(l)
			quiet = l.quiesce(ctx)
		}
	}
	c.mu.Unlock()
	if quiet {
		l.disconnect(errRenewed)
	}
}

// context returns one that ends when l breaks or the client is closed.
func (l *link) context() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(l.client.ctx)
	go func() {
		select {
		case <-l.broken:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

// quiesce waits until every call on l is answered. It needs Client.mu.
func (l *link) quiesce(ctx context.Context) bool {
	for len(l.sent) > 0 {
		if !l.client.wait(ctx.Done()) {
			return false
		}
	}
	return true
}

// disconnect says goodbye on a link with nothing left to send.
func (l *link) disconnect(cause error) {
	l.once.Do(func() {
		l.cause = cause
		dial.Goodbye(l.Conn)
		close(l.broken)
	})
}

// leave ends the last link, at Close.
func (c *Client) leave(l *link) {
	c.mu.Lock()
	c.link = nil
	idle, linger := len(l.sent) == 0, len(l.changes) > 0 && !l.Fenced && c.opts.Name != ""
	c.mu.Unlock()
	if !linger {
		if idle {
			l.disconnect(errClosed)
		}
		l.fail(errClosed)
		l.end()
		return
	}
	settled := make(chan struct{})
	lingering.Store(c.fence.Client, settled)
	go func() {
		c.mu.Lock()
		for len(l.changes) > 0 && c.wait(l.broken) {
			continue
		}
		c.mu.Unlock()
		l.fail(errClosed)
		l.end()
		lingering.CompareAndDelete(c.fence.Client, settled)
		close(settled)
	}()
}

// replace makes a new link and sends the journal on it. Its error is final.
func (c *Client) replace(cause error) (*link, error) {
	planned := errors.Is(cause, errRenewed)
	if err := c.unrecoverable(cause, planned); err != nil {
		return nil, err
	}
	if !planned {
		c.log.Warn("NBD link broke; reconnecting", "error", cause)
	}
	// The timer and this goroutine share cause and over, under c.mu.
	over := false
	patience := c.opts.Reconnect
	if patience < 0 {
		patience = c.opts.Timeout
	}
	timer := time.AfterFunc(patience, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !over {
			c.declareOutage(cause)
		}
	})
	defer timer.Stop()
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		select {
		case <-time.After(pause):
		case <-c.ctx.Done():
			return nil, errClosed
		}
		l, err := c.attempt()
		c.mu.Lock()
		over, cause = err == nil, err
		c.mu.Unlock()
		if err == nil {
			if !planned {
				c.log.Info("NBD link restored")
			}
			c.publish(l)
			return l, nil
		}
		if err := c.unrecoverable(err, false); err != nil {
			return nil, err
		}
	}
}

// unrecoverable returns why the client cannot go on after a break, or nil.
func (c *Client) unrecoverable(cause error, planned bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.journal.dirty() && c.journal.limit == 0 && !c.opts.Shared:
		// The server may have lost power. Even a read could now give old bytes.
		c.lose(fmt.Errorf("the link broke with unflushed writes: %w", cause))
		return c.lost
	case c.opts.Reconnect < 0 && !planned:
		return fmt.Errorf("the link broke: %w", cause)
	}
	return nil
}

func (c *Client) attempt() (*link, error) {
	d, err := c.connect(c.ctx)
	if err != nil {
		return nil, err
	}
	l := c.start(d)
	ctx, cancel := l.context()
	defer cancel()
	var replaying sync.WaitGroup
	replaying.Go(func() {
		defer cancel()
		err = c.replay(ctx, l)
	})
	tick := time.NewTicker(max(c.opts.Timeout/8, time.Millisecond))
	defer tick.Stop()
	for ctx.Err() == nil {
		select {
		case <-tick.C:
			c.checkSilence(l)
		case <-ctx.Done():
		}
	}
	replaying.Wait()
	switch {
	case err == nil:
		return l, nil
	case c.ctx.Err() != nil:
		c.leave(l)
	default:
		l.fail(err)
		l.end()
	}
	return nil, err
}

// replay sends the journal again. Overlapping changes go one at a time, in the
// order in which they first landed.
func (c *Client) replay(ctx context.Context, l *link) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A failure empties the journal, and so ends the loop.
	for i := 0; i < len(c.journal.calls); {
		old := c.journal.calls[i]
		if !l.admits(old) {
			if !c.wait(ctx.Done()) {
				return errNotResent
			}
			continue
		}
		k := newCall(old.Type, old.Flags&^wire.FlagFast, int64(old.Offset), int64(old.Length))
		copy(k.data, old.data)
		l.submit(k)
		k.release()
		i++
	}
	if !l.quiesce(ctx) || c.lost != nil {
		return errNotResent
	}
	return nil
}
