package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/rpc"
	"github.com/vlsd-storage/vlsd/nbd"
)

// A partRequest asks the node that holds a part to open it, or to do something to it.
type partRequest struct {
	Epoch uint64     `json:"epoch"`
	Part  graph.Part `json:"part"`
	From  string     `json:"from,omitempty"`
	Mode  graph.Mode `json:"mode,omitempty"`
	Op    *graph.Op  `json:"op,omitempty"`
}

// remote is a graph's way to its parts on other nodes.
type remote struct {
	d         *daemon
	life      context.Context // its links are cut when this ends
	epoch     uint64
	linkBroke func()
}

func (r *remote) Survey(ctx context.Context, p graph.Part) (graph.Survey, error) {
	return r.d.calls.survey(ctx, p.Spec.Node, p)
}

func (r *remote) Do(ctx context.Context, p graph.Part, op graph.Op) (graph.Result, error) {
	return r.d.calls.doPart(ctx, p.Spec.Node, partRequest{Epoch: r.epoch, Part: p, Op: &op})
}

func (r *remote) Open(ctx context.Context, p graph.Part, mode graph.Mode) (disk.Disk, error) {
	m := &remoteDisk{remote: r, part: p}
	var err error
	if m.key, err = r.d.calls.openPart(ctx, p.Spec.Node, partRequest{Epoch: r.epoch, Part: p, From: r.d.node.Name(), Mode: mode}); err == nil {
		err = m.dial(ctx)
	}
	if err != nil {
		r.linkBroke()
		return nil, err
	}
	m.to, m.observer.ctx = m, ctx
	r.d.observers.Store(m.key, &m.observer)
	return m, nil
}

// A remoteDisk is a part as its array sees it.
type remoteDisk struct {
	requests
	remote   *remote
	part     graph.Part
	key      string
	observer observer

	mu   sync.RWMutex // held for reading by each call
	link atomic.Pointer[peerDisk]
}

func (m *remoteDisk) dial(ctx context.Context) error {
	link, err := m.remote.d.dialPeer(ctx, m.remote.life, m.part.Spec.Node, m.ticket())
	if err == nil {
		m.link.Store(link)
	}
	return err
}

func (m *remoteDisk) Size() int64 { return m.link.Load().Size() }

func (m *remoteDisk) do(ctx context.Context, r request) ([]disk.Extent, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	m.observer.set(ctx)
	link := m.link.Load()
	err := r.on(ctx, link)
	if err != nil && link.conn.broken.Load() {
		m.remote.linkBroke()
		err = &disk.Error{Class: disk.ErrLink, Off: r.off, Len: r.n, Cause: fmt.Errorf("the link to node %s broke", m.part.Spec.Node)}
	}
	return r.extents, err
}

// Grow learns the size that the part has grown to, which NBD tells only at a handshake.
func (m *remoteDisk) Grow(ctx context.Context, size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.link.Load()
	if err := errors.Join(old.Flush(ctx), m.dial(ctx)); err != nil {
		return err
	}
	_ = old.Close() // it has been flushed
	if size > m.Size() {
		return disk.ErrUnsupported
	}
	return nil
}

// Close closes the part too, if its node can be told. One with memory disks or
// live faults stays open until the epoch ends, so that it keeps them.
func (m *remoteDisk) Close() error {
	err := m.link.Load().Close()
	m.remote.d.observers.Delete(m.key)
	if !m.part.Spec.Has(func(n *config.Node) bool { return n.Type == config.TypeMemory || n.Type == config.TypeFault }) {
		ctx, cancel := context.WithTimeout(m.remote.life, gatherWait)
		defer cancel()
		_, _ = m.remote.d.calls.closePart(ctx, m.part.Spec.Node, m.ticket())
	}
	return err
}

func (m *remoteDisk) ticket() ticket {
	return ticket{Volume: m.part.Volume, Epoch: m.remote.epoch, Part: m.part.Spec.Name, Key: m.key}
}

// A part is a subtree that this node has open for a volume's owner.
type part struct {
	*pass
	spec graph.Part

	work  sync.RWMutex // held to open or close graph, and for reading to use it
	graph *graph.Volume

	mu       sync.Mutex
	key      string // names the present opening; empty while there is none
	disk     disk.Disk
	sessions map[*nbd.Session]struct{}
}

// openPartHere opens a part afresh, and returns the key to connect with.
func (d *daemon) openPartHere(ctx context.Context, req partRequest) (string, error) {
	v, err := d.admit(ctx, req.Part.Volume, req.Epoch)
	if err != nil {
		return "", err
	}
	p, err := v.partFor(req)
	if err != nil {
		return "", err
	}
	p.work.Lock()
	defer p.work.Unlock()
	if err := p.clear(ctx); err != nil {
		return "", err
	}
	p.drain()
	switch {
	case p.ctx.Err() != nil:
		return "", cluster.ErrFenced
	case p.graph != nil:
		err = p.graph.Reopen(ctx)
	default:
		p.graph, err = graph.OpenPart(ctx, req.Part, req.Mode, v.graphOptions(p.pass, func() {}))
	}
	if err != nil {
		return "", err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.key = rand.Text()
	p.disk = d.newReporting(p.ctx, p.graph.Disk(), req.From, p.key)
	return p.key, nil
}

// partFor returns the part to open, displacing any other of that name.
func (v *volume) partFor(req partRequest) (*part, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	name := req.Part.Spec.Name
	if p := v.parts[name]; p != nil && p.epoch == req.Epoch && req.Mode == graph.ModeOpen && p.ctx.Err() == nil && reflect.DeepEqual(p.spec, req.Part) {
		return p, nil
	}
	pass, err := v.fence.enter(v.ctx, req.Epoch, "part "+name)
	if err != nil {
		return nil, err
	}
	p := &part{pass: pass, spec: req.Part, sessions: map[*nbd.Session]struct{}{}}
	v.parts[name] = p
	context.AfterFunc(p.ctx, func() {
		p.work.Lock()
		defer p.work.Unlock()
		p.drain()
		if p.graph != nil {
			if err := p.graph.Close(); err != nil {
				v.d.log.Warn("closing a part of a volume", "volume", v.name, "part", name, "error", err)
			}
			p.graph = nil
		}
		p.release()
	})
	return p, nil
}

// drain ends the present opening, and returns once none of its calls is running.
func (p *part) drain() {
	p.mu.Lock()
	sessions := p.sessions
	p.key, p.sessions = "", map[*nbd.Session]struct{}{}
	p.mu.Unlock()
	for s := range sessions {
		s.Close()
	}
	for s := range sessions {
		<-s.Done()
	}
}

func (v *volume) part(name string, epoch uint64) (*part, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if p := v.parts[name]; p != nil && p.epoch == epoch && p.ctx.Err() == nil {
		return p, nil
	}
	return nil, fmt.Errorf("%s is not open on node %s", name, v.d.node.Name())
}

func (v *volume) resolvePart(t ticket, s *nbd.Session) (nbd.Export, error) {
	p, err := v.part(t.Part, t.Epoch)
	if err != nil {
		return nbd.Export{}, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.key == "" || p.key != t.Key {
		return nbd.Export{}, fmt.Errorf("%s has been opened again since", t.Part)
	}
	p.sessions[s] = struct{}{}
	return nbd.Export{Disk: p.disk}, nil
}

func (d *daemon) closePartHere(ctx context.Context, t ticket) (rpc.None, error) {
	v, err := d.admit(ctx, t.Volume, t.Epoch)
	if err != nil {
		return rpc.None{}, err
	}
	p, err := v.part(t.Part, t.Epoch)
	if err != nil {
		return rpc.None{}, err
	}
	p.mu.Lock()
	current := p.key == t.Key
	p.mu.Unlock()
	if !current {
		return rpc.None{}, nil
	}
	p.cancel()
	return rpc.None{}, released(ctx, []*pass{p.pass})
}

func (d *daemon) doPartHere(ctx context.Context, req partRequest) (graph.Result, error) {
	v, err := d.admit(ctx, req.Part.Volume, req.Epoch)
	if err != nil {
		return graph.Result{}, err
	}
	p, err := v.part(req.Part.Spec.Name, req.Epoch)
	if err != nil {
		return graph.Result{}, err
	}
	p.work.RLock()
	defer p.work.RUnlock()
	if p.graph == nil || req.Op == nil {
		return graph.Result{}, fmt.Errorf("%s is not open on node %s", req.Part.Spec.Name, d.node.Name())
	}
	return p.graph.Do(ctx, *req.Op)
}

func (d *daemon) surveyHere(ctx context.Context, p graph.Part) (graph.Survey, error) {
	return graph.SurveyPart(ctx, p, d.planOptions(false))
}

// planOptions are for looking at disks without opening a volume.
func (d *daemon) planOptions(force bool) graph.Options {
	o := graph.Options{Self: d.node.Name(), Force: force}
	if !d.node.Standalone() {
		o.Remote = &remote{d: d, life: d.ctx, linkBroke: func() {}}
	}
	return o
}
