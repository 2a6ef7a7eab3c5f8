// Package daemon is vlsd: it opens the volumes that the control state gives to
// this node, serves every volume over NBD, and answers the control API.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/dashboard"
	"github.com/vlsd-storage/vlsd/internal/healthsvc"
	"github.com/vlsd-storage/vlsd/internal/journal"
	"github.com/vlsd-storage/vlsd/internal/metrics"
	"github.com/vlsd-storage/vlsd/internal/version"
	"github.com/vlsd-storage/vlsd/internal/webhook"
	"github.com/vlsd-storage/vlsd/nbd"
)

const (
	// startWait bounds how long a volume that is slow to open holds up the others.
	startWait = 10 * time.Second
	// leaseWait bounds how long a starting node waits for its cluster before it answers.
	leaseWait = 3 * time.Second
	// closeWait bounds how long a hung disk holds up the exit.
	closeWait = 20 * time.Second
	leaveWait = 2 * time.Second
	// maxPeerConns allows for a connection to each member that a node holds.
	maxPeerConns = 1 << 16
)

// daemon implements api.Service.
type daemon struct {
	log *slog.Logger
	// quietLog is for NBD between nodes, whose breaks the cluster reports in its own words.
	quietLog *slog.Logger
	node     *cluster.Node
	journal  *journal.Journal
	metrics  *metrics.Metrics
	clients  *nbd.Server // serves --listen
	peers    *nbd.Server // serves other nodes
	calls    calls
	health   *healthsvc.Service

	ctx  context.Context // ends when shutdown begins
	stop context.CancelCauseFunc
	wg   sync.WaitGroup

	// knowsClients is set if NBD clients can prove who they are.
	knowsClients bool

	applying, creating sync.Mutex
	// nodeReturned tells failed volumes that it is worth trying again at once.
	nodeReturned beacon
	// observers holds an *observer for each remote member, by the key of its opening.
	observers sync.Map

	mu      sync.Mutex
	volumes map[string]*volume
	// retiring has a channel for each deleted volume, closed when its disks are.
	retiring map[string]chan struct{}
	// notice says why --config has not been applied.
	notice string
}

var _ api.Service = (*daemon)(nil)

// run serves until ctx ends, or until something fails that vlsd cannot do without.
func run(ctx context.Context, f flags, log *slog.Logger) error {
	startup, err := readConfig(f.config)
	if err != nil {
		return err
	}
	var options nbd.ServerOptions
	if f.tls.Cert != "" {
		if options.TLS, err = f.tls.Server(); err != nil {
			return err
		}
		options.RequireTLS = !f.tlsOptional
	}
	l, err := listen(f, log)
	defer l.close()
	if err != nil {
		return err
	}
	d := newDaemon(ctx, log, options)
	defer d.stop(nil)
	if err := d.open(cluster.Options{Dir: f.state, Name: f.node, Listen: f.cluster, Advertise: f.advertise, Join: f.join}); err != nil {
		return err
	}
	d.stop(d.serve(f, l, startup))
	if ctx.Err() == nil {
		err = context.Cause(d.ctx)
	}
	return errors.Join(err, d.shutDown())
}

func newDaemon(ctx context.Context, log *slog.Logger, clients nbd.ServerOptions) *daemon {
	d := &daemon{log: log, quietLog: log, metrics: metrics.New(), volumes: map[string]*volume{}, retiring: map[string]chan struct{}{}}
	d.ctx, d.stop = context.WithCancelCause(ctx)
	if !log.Enabled(ctx, slog.LevelDebug) {
		d.quietLog = slog.New(slog.DiscardHandler)
	}
	d.knowsClients = clients.TLS != nil && clients.TLS.ClientCAs != nil
	clients.Logger, clients.Resolve = log, d.explainAbsence
	d.clients = nbd.NewServer(clients)
	d.peers = nbd.NewServer(nbd.ServerOptions{Logger: d.quietLog, Resolve: d.resolvePeer, MaxConns: maxPeerConns})
	return d
}

// open opens the state directory. If it succeeds, shutDown must follow.
func (d *daemon) open(o cluster.Options) (err error) {
	mux := http.NewServeMux()
	d.calls = d.newCalls(mux)
	o.Logger, o.Handler = d.log, mux
	o.Stream = func(c net.Conn, _ string) { d.peers.ServeConn(c) }
	o.OnEvent = func(kind, message string) { d.event(kind, "", "%s", message) }
	if d.node, err = cluster.Open(d.ctx, o); err != nil {
		return err
	}
	if d.journal, err = journal.Open(filepath.Join(o.Dir, "events"), d.node.Name(), d.log); err != nil {
		return errors.Join(err, d.node.Close())
	}
	d.health = healthsvc.New(healthHost{d}, d.log)
	context.AfterFunc(d.node.Context(), func() { d.stop(context.Cause(d.node.Context())) })
	return nil
}

// start begins to follow the control state, and gives the volumes time to open.
func (d *daemon) start() {
	d.node.Start()
	d.wg.Go(d.follow)
	d.awaitVolumes()
}

// serve returns when d.ctx ends, or with an error if vlsd cannot start.
func (d *daemon) serve(f flags, l listeners, startup *api.ApplyRequest) error {
	if f.webhook != "" {
		hook, err := webhook.New(f.webhook, d.journal, d.log)
		if err != nil {
			return err
		}
		d.wg.Go(func() { hook.Run(d.ctx) })
	}
	d.start()
	if err := d.applyAtStart(startup); err != nil {
		return err
	}

	d.wg.Go(func() { d.health.Run(d.ctx) })

	attrs := []any{"version", version.String(), "node", d.node.Name(), "nbd", l.nbd.Addr().String(), "socket", f.socket, "state", f.state}
	handlers := map[net.Listener]http.Handler{l.control: controlHandler(d)}
	if l.web != nil {
		handlers[l.web] = dashboard.Handler(d, d.metrics)
		attrs = append(attrs, "http", l.web.Addr().String())
	}
	for listener, handler := range handlers {
		server := d.newHTTPServer(handler)
		go func() { d.stop(server.Serve(listener)) }()
		defer func() {
			// A node that has just removed itself still owes its answer.
			ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
			defer cancel()
			_ = server.Shutdown(ctx)
			server.Close()
		}()
	}
	go func() { d.stop(d.clients.Serve(l.nbd)) }()
	d.log.Info("ready", attrs...)
	if _, err := systemd.SdNotify(false, systemd.SdNotifyReady); err != nil {
		d.log.Warn("cannot notify systemd", "error", err)
	}
	<-d.ctx.Done()
	return nil
}

// awaitVolumes gives the volumes a chance to open before the first client comes.
func (d *daemon) awaitVolumes() {
	ctx, cancel := context.WithTimeout(d.ctx, leaseWait)
	defer cancel()
	_, _ = d.awaitLease(ctx) // status is most wanted where there is no quorum
	ctx, cancel = context.WithTimeout(d.ctx, startWait)
	defer cancel()
	d.reconcile()
	for _, v := range d.allVolumes() {
		_ = v.settle(ctx) // one that is late is exported when it opens
	}
}

func (d *daemon) awaitLease(ctx context.Context) (*cluster.Lease, error) {
	for {
		changed := d.node.Changed()
		if l := d.node.Lease(); l != nil {
			return l, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, d.errNoQuorum()
		}
	}
}

func (d *daemon) errNoQuorum() error {
	return api.Errorf(api.Unavailable, "no quorum: node %s is not in touch with a majority of the cluster", d.node.Name()).
		WithHint("see `vlsdctl cluster status`, and bring the missing nodes back")
}

// shutDown drops the clients, closes the volumes while their members are still
// there, hands them over, and only then closes what other owners use.
func (d *daemon) shutDown() error {
	d.log.Info("stopping")
	_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping) // a courtesy
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	volumes := d.allVolumes()
	_ = d.clients.Shutdown(ctx) // a call that is stuck shows below
	err := eachAtOnce(volumes, func(v *volume) error { return v.resign(ctx) })
	if err == nil {
		leave, cancel := context.WithTimeout(ctx, leaveWait)
		defer cancel()
		if err := d.node.Leave(leave); err != nil {
			d.log.Warn("left without a handover", "error", err)
		}
	}
	_ = d.peers.Shutdown(ctx)
	err = errors.Join(err, eachAtOnce(volumes, func(v *volume) error {
		v.cancel()
		if v.fence.close(ctx) != nil {
			return fmt.Errorf("volume %s: a disk is not answering, so it was not closed", v.name)
		}
		return nil
	}), d.node.Close())
	go func() {
		d.wg.Wait()
		cancel()
	}()
	<-ctx.Done()
	if err := d.journal.Close(); err != nil {
		d.log.Warn("the latest events were not stored", "error", err)
	}
	return err
}

func eachAtOnce[T any](items []T, f func(T) error) error {
	errs := make([]error, len(items))
	var wg sync.WaitGroup
	for i, item := range items {
		wg.Go(func() { errs[i] = f(item) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (d *daemon) event(kind, volume, format string, args ...any) {
	d.journal.Add(api.Event{Kind: kind, Volume: volume, Message: fmt.Sprintf(format, args...)})
}

// pause reports whether t passed before ctx ended.
func pause(ctx context.Context, t time.Duration) bool {
	timer := time.NewTimer(t)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
