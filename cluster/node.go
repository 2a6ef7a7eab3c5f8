package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// Options configure a Node. Name, Listen and Advertise are remembered in Dir,
// and may be left out at later starts.
type Options struct {
	// Dir is the state directory. It is made if need be, and locked.
	Dir  string
	Name string
	// Listen is the cluster port, as host:port. Without one the node is
	// standalone. With one and no Join, a node that is in no cluster founds one.
	Listen string
	// Advertise is the address that others dial, if it is not Listen.
	Advertise string
	// Join is a token. It is ignored once the node is in that cluster.
	Join string

	// Handler serves the requests that other nodes send with RoundTrip.
	Handler http.Handler
	// Stream serves a connection that the node named peer made with Dial.
	Stream func(c net.Conn, peer string)
	// OnEvent is told what an admin should know. It must not block.
	OnEvent func(kind, message string)
	Logger  *slog.Logger
}

// A Node is one vlsd's part in the cluster. Its methods may be called concurrently.
type Node struct {
	options Options
	log     *slog.Logger
	id      *identity
	boot    string
	lock    *os.File
	store   *store
	fsm     *fsm
	raft    *raft.Raft

	// guess stands in for the state until synced. It counts log entries that may
	// not have committed, so it is good for addresses and status, never for serving.
	guess  *state
	synced atomic.Bool

	ctx  context.Context
	fail context.CancelCauseFunc
	wg   sync.WaitGroup

	lease     atomic.Pointer[Lease]
	stopLease func()
	leadTerm  atomic.Uint64
	grantor   grantor
	pingNow   chan struct{}

	// A standalone node has none of these.
	ca        *authority
	listener  net.Listener
	links     *links
	raftConns *inlet
	calls     *inlet
	client    *http.Transport
}

// Open opens the node, after joining or founding a cluster if the options say
// so. It does not wait for a quorum, and serves no other node before Start.
func Open(ctx context.Context, o Options) (_ *Node, err error) {
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	n := &Node{
		options: o, log: o.Logger, boot: bootID(), stopLease: func() {}, pingNow: make(chan struct{}, 1),
		grantor: grantor{granted: map[string]time.Time{}}, links: &links{nodes: map[string]*link{}},
	}
	n.ctx, n.fail = context.WithCancelCause(context.Background())
	if n.lock, err = lockDir(o.Dir); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			n.Close()
		}
	}()
	if n.id, n.listener, err = setUp(ctx, o); err != nil {
		return nil, err
	}
	if n.store, err = reopenStore(n.id.storeDir(o.Dir), n.log); err == nil {
		n.guess, err = n.store.replay()
	}
	if err == nil && n.Standalone() && len(n.guess.Nodes) == 0 {
		err = errors.New("its snapshot is missing")
	}
	if err != nil {
		return nil, fmt.Errorf("reading the control state in %s: %w", o.Dir, err)
	}
	return n, n.startRaft()
}

func (n *Node) startRaft() (err error) {
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = raft.ServerID(n.id.ID), raftLogger(n.log)
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = raftTimeout+1, raftTimeout+1, raftTimeout
	config.ShutdownOnRemove, config.NoLegacyTelemetry = false, true
	// Entries can be as large as a health model, so the log is kept short.
	config.SnapshotThreshold, config.TrailingLogs, config.SnapshotInterval = 256, 256, 30*time.Second

	var transport raft.Transport
	if n.Standalone() {
		// All that a lone voter has stored is committed, so it can serve without
		// an election, which would have to write.
		n.fsm = newFSM(n.guess, n.fail)
		n.synced.Store(true)
		config.NoSnapshotRestoreOnStart = true
		_, transport = raft.NewInmemTransport(raft.ServerAddress(n.id.ID))
		l := newLease(n.ctx, 0)
		l.endless = true
		n.lease.Store(l)
	} else {
		n.fsm = newFSM(newState(), n.fail)
		if n.ca, err = newAuthority(n.id); err != nil {
			return err
		}
		n.raftConns, n.calls, n.client = n.newInlet(), n.newInlet(), n.newClient()
		transport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream: raftLayer{n.raftConns, n}, Logger: config.Logger, MaxPool: 3, Timeout: 30 * time.Second,
			MsgpackUseNewTimeFormat: true,
		})
	}
	stable := patientStore{n.store, n.ctx, n.log, n.links.close}
	if n.raft, err = raft.NewRaft(config, n.fsm, n.store, stable, n.store.snapshots, transport); err != nil {
		return err
	}
	if len(n.electorate().ids) != 1 {
		return nil
	}
	// Lowering the timeout makes a follower check it at once, which spares a lone voter the wait.
	sooner := n.raft.ReloadableConfig()
	sooner.HeartbeatTimeout = raftTimeout
	return n.raft.ReloadConfig(sooner)
}

// Start makes the node answer others, and ask for its lease. Call it once.
func (n *Node) Start() {
	if n.Standalone() {
		return
	}
	server := n.newServer()
	n.wg.Go(func() { _ = server.Serve(n.calls) }) // it ends when the inlet closes
	n.wg.Go(n.accept)
	n.wg.Go(n.pingAll)
	n.wg.Go(n.lead)
	ctx, cancel := context.WithCancel(n.ctx)
	var keeper sync.WaitGroup
	keeper.Go(func() { n.keepLease(ctx) })
	n.stopLease = func() { cancel(); keeper.Wait() }
}

// Context ends when the node is closed or cannot go on. Its cause says why.
func (n *Node) Context() context.Context { return n.ctx }

// Close stops the node. To the others it is a crash, unless Leave came first.
func (n *Node) Close() (err error) {
	n.fail(net.ErrClosed)
	n.stopLease()
	if l := n.lease.Load(); l != nil {
		l.end()
	}
	if n.listener != nil {
		n.listener.Close()
	}
	n.links.close()
	if n.calls != nil {
		n.calls.Close()
		n.raftConns.Close()
	}
	if n.raft != nil {
		err = n.raft.Shutdown().Error() // closes the transport too
	}
	n.wg.Wait()
	if n.store != nil {
		err = errors.Join(err, n.store.Close())
	}
	return errors.Join(err, n.lock.Close())
}

// Name is this node's name.
func (n *Node) Name() string { return n.id.Name }

// Standalone reports whether the node has no cluster port.
func (n *Node) Standalone() bool { return n.id.Listen == "" }

// Changed returns a channel that is closed at the next change of the state, or
// when a lease begins or ends. Get it before reading them.
func (n *Node) Changed() <-chan struct{} { return n.fsm.read(func(*state) {}) }

func (n *Node) announce() {
	n.fsm.mu.Lock()
	defer n.fsm.mu.Unlock()
	n.fsm.notify()
}

// read shows the best state that the node has.
func (n *Node) read(see func(*state)) {
	n.fsm.read(func(s *state) {
		if !n.synced.Load() && n.guess.Index > s.Index {
			s = n.guess
		}
		see(s)
	})
}

func (n *Node) event(kind, message string) {
	if n.options.OnEvent != nil {
		n.options.OnEvent(kind, message)
	}
}
