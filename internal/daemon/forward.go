package daemon

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd"
)

// A ticket is the name of an export that one node asks of another.
type ticket struct {
	Volume string `json:"volume"`
	Epoch  uint64 `json:"epoch"`
	// Key names one opening of a part, or one route to the owner.
	Key string `json:"key"`
	// Part is set to reach a part. The rest is for reaching the owner.
	Part string `json:"part,omitempty"`
	From string `json:"from,omitempty"`
	// Age, on a connection for late writes, is how long ago the oldest was first sent.
	Age time.Duration `json:"age,omitempty"`
}

// A front has already checked a request's range and the volume's writability, so
// between nodes those two errors are free to mean that a request was not started.
var wireNotNow, wireOvertaken = disk.ErrOutOfRange, disk.ErrReadOnly

// A peerDisk is one NBD connection to another node. It is never redialled and
// resends nothing, since only its user knows what is safe to repeat.
type peerDisk struct {
	*nbd.Client
	conn *watchedConn
}

// watchedConn tells a broken link from an error that the other end sent.
type watchedConn struct {
	net.Conn
	broken atomic.Bool
	stop   func() bool
}

func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		c.broken.Store(true)
	}
	return n, err
}

func (c *watchedConn) Close() error {
	c.stop()
	return c.cut()
}

func (c *watchedConn) cut() error {
	c.broken.Store(true)
	return c.Conn.Close()
}

// dialPeer connects to a node for as long as life lasts.
func (d *daemon) dialPeer(ctx, life context.Context, node string, t ticket) (*peerDisk, error) {
	name, err := json.Marshal(t)
	if err != nil {
		return nil, err
	}
	c, err := d.node.Dial(ctx, node)
	if err != nil {
		return nil, &disk.Error{Class: disk.ErrLink, Cause: err}
	}
	conn := &watchedConn{Conn: c}
	conn.stop = context.AfterFunc(life, func() { _ = conn.cut() })
	client, err := nbd.Dial(ctx, "nbd://node/"+base64.RawURLEncoding.EncodeToString(name), nbd.ClientOptions{
		Dial: func(context.Context) (net.Conn, error) { return conn, nil },
		// The cluster cuts the link to a node that stops answering, so silence is only a slow disk.
		Timeout: time.Hour, Reconnect: -1, Resend: -1, Shared: t.Part == "", Logger: d.quietLog,
	})
	if err != nil {
		conn.Close()
		return nil, err
	}
	return &peerDisk{client, conn}, nil
}

// resolvePeer finds the export that another node's ticket names.
func (d *daemon) resolvePeer(ctx context.Context, name string, s *nbd.Session) (nbd.Export, error) {
	var t ticket
	text, err := base64.RawURLEncoding.DecodeString(name)
	if err != nil || json.Unmarshal(text, &t) != nil {
		return nbd.Export{}, nbd.ErrUnknownExport
	}
	v, err := d.admit(ctx, t.Volume, t.Epoch)
	if err != nil {
		return nbd.Export{}, err
	}
	if t.Part != "" {
		return v.resolvePart(t, s)
	}
	return v.resolveOwner(ctx, t, s)
}

// admit returns a volume if epoch is its present one.
func (d *daemon) admit(ctx context.Context, name string, epoch uint64) (*volume, error) {
	now, err := d.node.Admit(ctx, name, epoch)
	if err != nil {
		return nil, err
	}
	v := d.volume(name)
	if v == nil || v.record.Load().Revision != now.Revision {
		d.reconcile()
		v = d.volume(name)
	}
	if v == nil || v.id != now.ID {
		return nil, fmt.Errorf("node %s is not serving volume %s", d.node.Name(), name)
	}
	return v, nil
}

// A route is a front's connections to the owner: one for ordinary requests, and
// others, dialled when needed, for late writes. They break together, and the owner
// drains them before it serves the next route.
type route struct {
	ticket ticket
	ctx    context.Context
	cancel context.CancelFunc
	direct *peerDisk
	dial   func(context.Context, ticket) (*peerDisk, error)

	mu        sync.Mutex
	late      *peerDisk
	lateSince time.Time
}

// lateLink returns a connection on which the owner takes each write to be at least as old as since.
func (r *route) lateLink(since time.Time) (_ *peerDisk, err error) {
	const transit = 250 * time.Millisecond
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.late == nil || since.Before(r.lateSince) {
		t := r.ticket
		r.lateSince = since.Add(-transit) // so that its neighbours can share it
		t.Age = time.Since(r.lateSince) + transit
		r.late, err = r.dial(r.ctx, t)
	}
	return r.late, err
}

func (f *front) routeTo(ctx context.Context, rec *record) (*route, error) {
	usable := func(r *route) bool {
		return r != nil && r.ticket.Epoch == rec.Epoch && r.ctx.Err() == nil && !r.direct.conn.broken.Load()
	}
	if r := f.route.Load(); usable(r) {
		return r, nil
	}
	if !f.dialling.TryLock() {
		return nil, errDialling
	}
	defer f.dialling.Unlock()
	old := f.route.Load()
	switch {
	case usable(old):
		return old, nil
	case old != nil && old.ticket.Epoch > rec.Epoch:
		return nil, errNotNow
	case old != nil:
		old.cancel()
	}
	r := &route{ticket: ticket{Volume: f.v.name, Epoch: rec.Epoch, Key: rand.Text(), From: f.self}}
	r.ctx, r.cancel = context.WithCancel(f.ctx)
	// The route ends with its epoch, so that nothing waits on an owner that has been replaced.
	go func() {
		_ = f.v.changed.await(r.ctx, func() bool { return f.v.record.Load().Epoch != rec.Epoch })
		r.cancel()
	}()
	r.dial = func(ctx context.Context, t ticket) (*peerDisk, error) {
		p, err := f.v.d.dialPeer(ctx, r.ctx, rec.Owner, t)
		if err != nil {
			r.cancel()
			f.v.d.log.Debug("cannot reach a volume's owner", "volume", f.v.name, "owner", rec.Owner, "error", err)
			return nil, errNotNow
		}
		context.AfterFunc(r.ctx, func() { p.conn.Close(); _ = p.Close() })
		return p, nil
	}
	var err error
	if r.direct, err = r.dial(ctx, r.ticket); err != nil {
		return nil, err
	}
	f.route.Store(r)
	return r, nil
}

// forward makes one attempt at a request on the node that owns the volume.
func (f *front) forward(ctx context.Context, r *request, rec *record) error {
	start := time.Now()
	rt, err := f.routeTo(ctx, rec)
	if err != nil {
		return err
	}
	// The owner cannot know of a stall from before the link was made.
	if time.Since(start) > lateAfter {
		r.delayed(start)
	}
	p := rt.direct
	if !r.lateSince.IsZero() {
		if p, err = rt.lateLink(r.lateSince); err != nil {
			return err
		}
	}
	if r.off+r.n > p.Size() { // the volume has grown since the link was made
		rt.cancel()
		return errNotNow
	}
	// A write is seen through even if its client goes, so that it cannot land after a later one.
	if r.writes() {
		ctx = rt.ctx
	}
	switch err = r.on(ctx, p); {
	case err == nil:
		return nil
	case p.conn.broken.Load() || rt.ctx.Err() != nil:
		rt.cancel()
		return errInDoubt
	case errors.Is(err, wireOvertaken):
		return errOvertaken
	case errors.Is(err, wireNotNow):
		return errNotNow
	}
	return err
}

// inbound is the disk that a forwarding node sees.
type inbound struct {
	requests
	t         *tenure
	from      source
	opened    time.Time
	lateSince time.Time
}

func (v *volume) resolveOwner(ctx context.Context, k ticket, s *nbd.Session) (nbd.Export, error) {
	in := &inbound{from: source{k.From, k.Key}}
	if k.Age > 0 {
		in.lateSince = time.Now().Add(-k.Age)
	}
	var t *tenure
	err := v.changed.await(ctx, func() bool {
		t = v.tenure.Load()
		return v.record.Load().Epoch != k.Epoch || t != nil && t.epoch == k.Epoch && (t.tried.Load() || t.leaving.Err() != nil)
	})
	if err != nil || t == nil || t.epoch != k.Epoch || t.leaving.Err() != nil || t.graph.Load() == nil {
		return nbd.Export{}, errNotNow
	}
	v.mu.Lock()
	var earlier []*nbd.Session
	for other, o := range v.inbound {
		if o.From == k.From && o.Key != k.Key {
			earlier = append(earlier, other)
		}
	}
	v.inbound[s] = k
	v.mu.Unlock()
	go func() {
		select {
		case <-s.Done():
		case <-v.ctx.Done():
			s.Close()
			<-s.Done()
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		delete(v.inbound, s)
	}()
	for _, other := range earlier {
		other.Close()
		select {
		case <-other.Done():
		case <-ctx.Done():
			return nbd.Export{}, ctx.Err()
		}
	}
	in.to, in.t, in.opened = in, t, time.Now()
	return nbd.Export{Disk: in}, nil
}

func (in *inbound) Size() int64 { return max(in.t.v.size.Load(), in.t.v.record.Load().Size) }

// do holds a request while the graph reopens or the lease is renewed. One that
// was cut off goes back to its front, which decides whether to repeat it.
func (in *inbound) do(ctx context.Context, r request) ([]disk.Extent, error) {
	start := time.Now()
	if r.lateSince = in.lateSince; r.writes() && in.t.v.d.node.Stalled(in.from.node) {
		r.delayed(start.Add(-min(holdTime, start.Sub(in.opened))))
	}
	for ; ; r.delayed(start) {
		err := in.t.serve(ctx, &r, in.from)
		switch {
		case errors.Is(err, errOvertaken):
			return nil, wireOvertaken
		case errors.Is(err, errNotNow) && time.Since(start) < lateAfter && in.t.leaving.Err() == nil && pause(ctx, recheck):
		case errors.Is(err, errNotNow):
			return nil, wireNotNow
		case errors.Is(err, errInDoubt):
			return nil, nbd.ErrDisconnect
		case errors.Is(err, wireNotNow), errors.Is(err, wireOvertaken):
			return nil, errors.New(err.Error()) // the disk's own, which must not be taken for ours
		default:
			return r.extents, err
		}
	}
}
