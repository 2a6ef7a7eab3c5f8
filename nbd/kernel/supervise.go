package kernel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
)

const (
	// settle lets the kernel's receiver finish with one socket before it gets another.
	settle = 100 * time.Millisecond
	// checkEvery is how often a vlsd is asked whether the export has grown.
	checkEvery = 10 * time.Second
	// longOutage is when the kernel's log is spared a line each second for each request.
	longOutage = 10 * time.Second
)

// Supervise reconnects the device whenever its link breaks, trying each URI in
// turn, and follows the export's growth. It returns nil once the device has been
// detached, and an error if it gave up on the servers and detached it itself.
//
// When ctx ends it detaches the device as Detach does. If the device is mounted,
// it goes on until that is possible.
func (d *Device) Supervise(ctx context.Context) error {
	alive, stop := context.WithCancel(context.WithoutCancel(ctx))
	released := make(chan struct{})
	defer func() {
		stop()
		<-released
		d.link.close()
	}()
	go func() {
		defer close(released)
		select {
		case <-ctx.Done():
			d.release(alive)
		case <-alive.Done():
		}
	}()
	for {
		cause := d.follow()
		d.link.shutdown()
		if d.detached() {
			return nil
		}
		d.log.Warn("link broke; reconnecting", "uri", d.uris[d.current], "error", cause)
		if err := d.reconnect(alive); errors.Is(err, errDetached) {
			return nil
		} else if err != nil {
			return errors.Join(fmt.Errorf("gave up on %s after %v: %w", d.Path(), d.opts.Reconnect, err), d.driver.disconnect(d.index))
		}
		d.log.Info("reconnected", "uri", d.uris[d.current])
	}
}

// release detaches the device as soon as that loses nothing.
func (d *Device) release(ctx context.Context) {
	for first := true; !d.detached(); first = false {
		err := d.driver.detachCleanly(ctx, d.index)
		if err != nil && first {
			d.log.Warn("cannot detach yet; still trying", "error", err)
		}
		if err == nil || !pause(ctx, 2*settle) {
			return
		}
	}
}

// follow returns why the link must be replaced.
func (d *Device) follow() error {
	l := d.link
	for wait := settle; ; wait = min(2*wait, checkEvery) {
		if !pause(l.ctx, wait) {
			return context.Cause(l.ctx)
		}
		if err := d.offer(l.fd); err != nil {
			return err
		}
		if size := l.info.Size &^ (d.block - 1); size > d.size && wait > time.Second {
			// By now the kernel has the socket. It may need that to drain its queue.
			if err := d.resize(size); err != nil {
				return err
			}
			d.size = size
			d.log.Info("the device has grown", "bytes", size)
		}
		if wait == checkEvery && l.info.Fenced && d.grown() {
			return errors.New("the export has grown, and a connection's size is fixed")
		}
	}
}

func (d *Device) grown() bool {
	ctx, cancel := context.WithTimeout(d.link.ctx, firstHandshake)
	defer cancel()
	now, err := d.targets[d.current].Connect(ctx, dial.Options{TLS: d.opts.TLS, Probe: true})
	return err == nil && now.Size > d.link.info.Size
}

func (d *Device) reconnect(ctx context.Context) error {
	start, parked := time.Now(), false
	limit := maxHandshake
	if len(d.targets) > 1 {
		limit = d.opts.Timeout
	}
	for wait := settle; pause(ctx, wait); {
		began := time.Now()
		l, err := d.dialAny(ctx, limit)
		if err == nil {
			d.link.close()
			d.link = l
			if err := d.offer(l.fd); errors.Is(err, errDetached) {
				return err
			}
			return nil // follow offers it again, and deals with any other error
		}
		if d.detached() {
			return errDetached
		}
		if time.Since(start) > d.opts.Reconnect {
			return err
		}
		if time.Since(began) >= limit {
			limit = max(limit, min(limit+limit/2, maxHandshake)) // it may be slow, not dead
		}
		if !parked && time.Since(start) > longOutage {
			// Any new socket, even a dead one, makes the kernel take back its
			// requests. They then wait in silence.
			d.log.Error("no server answers; I/O is waiting", "error", err)
			parked, wait = d.offer(d.link.fd) == nil, time.Second
		}
	}
	return ctx.Err()
}
