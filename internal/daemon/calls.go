package daemon

import (
	"context"
	"errors"
	"io/fs"
	"net/http"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/rpc"
	"github.com/vlsd-storage/vlsd/internal/view"
	"github.com/vlsd-storage/vlsd/raid"
)

// gatherWait bounds how long a node that has stopped answering holds up a report.
const gatherWait = 1500 * time.Millisecond

// A call runs on the named node, which may be this one.
type call[Req, Rep any] func(ctx context.Context, node string, req Req) (Rep, error)

// calls is all that one node can ask of another.
type calls struct {
	// On any node:
	status  call[api.StatusRequest, nodeStatus]
	events  call[api.EventsRequest, api.Events]
	settle  call[string, rpc.None]
	create  call[createRequest, bool]
	survey  call[graph.Part, graph.Survey]
	members call[rpc.None, []healthapi.Member]
	masked  call[maskedReport, rpc.None]
	// On the leader:
	ingest call[healthapi.IngestRequest, healthapi.IngestResult]
	// On the node that holds a part:
	openPart  call[partRequest, string]
	closePart call[ticket, rpc.None]
	doPart    call[partRequest, graph.Result]
	// On a volume's owner:
	update    call[updateRequest, rpc.None]
	vetUpdate call[updateRequest, rpc.None]
	delete    call[string, rpc.None]
	move      call[api.MoveRequest, rpc.None]
	fail      call[api.MemberRequest, rpc.None]
	readd     call[api.MemberRequest, rpc.None]
	replace   call[replaceRequest, rpc.None]
	scrub     call[api.VolumeRequest, rpc.None]
	grow      call[api.GrowRequest, api.GrowResult]
	fault     call[api.FaultRequest, api.FaultResult]
	warn      call[api.MemberRequest, rpc.None]
}

func (d *daemon) newCalls(mux *http.ServeMux) calls {
	return calls{
		status: control(d, mux, "status", d.statusHere),
		events: control(d, mux, "events", d.eventsHere),
		settle: control(d, mux, "settle", d.settleHere),
		create: control(d, mux, "create", d.createHere),

		members: control(d, mux, "health/members", d.membersHere),
		ingest:  control(d, mux, "health/ingest", d.ingestHere),
		warn:    control(d, mux, "health/warn", d.warnHere),

		survey:    define(d, mux, "part/survey", d.surveyHere),
		openPart:  define(d, mux, "part/open", d.openPartHere),
		masked:    define(d, mux, "part/masked", d.maskedHere),
		closePart: define(d, mux, "part/close", d.closePartHere),
		doPart:    define(d, mux, "part/do", d.doPartHere),

		update:    control(d, mux, "update", d.updateHere),
		vetUpdate: control(d, mux, "vet-update", d.vetUpdateHere),
		delete:    control(d, mux, "delete", d.deleteHere),
		move:      control(d, mux, "move", d.moveHere),
		fail:      control(d, mux, "fail", d.failHere),
		readd:     control(d, mux, "readd", d.readdHere),
		replace:   control(d, mux, "replace", d.replaceHere),
		scrub:     control(d, mux, "scrub", d.scrubHere),
		grow:      control(d, mux, "grow", d.growHere),
		fault:     control(d, mux, "fault", d.faultHere),
	}
}

// diskErrors keep their identity between nodes.
var diskErrors = []error{
	graph.ErrRefused, graph.ErrInvalid,
	disk.ErrBlank, disk.ErrForeign, disk.ErrVersion, disk.ErrLocked, disk.ErrCorrupt, disk.ErrMedium, disk.ErrLink,
	disk.ErrNoSpace, disk.ErrReadOnly, disk.ErrUnsupported, fs.ErrNotExist,
	raid.ErrLastCopy, raid.ErrNoSpare, raid.ErrNoMember, raid.ErrSplit, cluster.ErrFenced,
}

// unreachable is the error of a call that got no answer. To an array it is a broken link.
type unreachable struct {
	node  string
	cause error
}

func (u unreachable) Error() string { return "node " + u.node + ": " + u.cause.Error() }
func (u unreachable) Unwrap() error { return disk.ErrLink }

func define[Req, Rep any](d *daemon, mux *http.ServeMux, name string, here func(context.Context, Req) (Rep, error)) call[Req, Rep] {
	method := rpc.Method[Req, Rep]{Path: "/node/1/" + name, Errors: diskErrors}
	method.Handle(mux, here)
	return func(ctx context.Context, node string, req Req) (Rep, error) {
		if node == d.node.Name() {
			return here(ctx, req)
		}
		rep, err := method.Call(ctx, d.node, node, req)
		if errors.Is(err, rpc.ErrUnreachable) {
			err = unreachable{node, err}
		}
		return rep, err
	}
}

type answer[Rep any] struct {
	Value Rep        `json:"value"`
	Error *api.Error `json:"error,omitempty"`
}

// control defines a call whose errors are for an admin, and keep their code and hint.
func control[Req, Rep any](d *daemon, mux *http.ServeMux, name string, here func(context.Context, Req) (Rep, error)) call[Req, Rep] {
	inner := define(d, mux, name, func(ctx context.Context, req Req) (a answer[Rep], err error) {
		if a.Value, err = here(ctx, req); err != nil {
			a.Error = api.AsError(explain(err))
		}
		return a, nil
	})
	return func(ctx context.Context, node string, req Req) (Rep, error) {
		a, err := inner(ctx, node, req)
		if a.Error != nil {
			err = a.Error
		}
		return a.Value, explain(err)
	}
}

// explain gives an error its code and hint.
func explain(err error) error {
	if _, coded := errors.AsType[*api.Error](err); coded {
		return err
	}
	_, away := errors.AsType[unreachable](err)
	switch {
	case away, errors.Is(err, cluster.ErrNoQuorum):
		return api.Errorf(api.Unavailable, "%v", err).WithHint("see `vlsdctl cluster status`, and `vlsdctl status` for whether the change was made")
	case errors.Is(err, cluster.ErrFenced), errors.Is(err, errNotNow):
		return api.Errorf(api.Unavailable, "the volume is changing owner").WithHint("try again")
	case errors.Is(err, cluster.ErrNotFound):
		return api.Errorf(api.NotFound, "%v", err).WithHint("`vlsdctl cluster status` lists the nodes")
	case errors.Is(err, cluster.ErrRefused):
		return api.Errorf(api.Refused, "%v", err)
	}
	return view.Error(err)
}

func (d *daemon) nodesUp() (names []string) {
	for _, n := range d.node.Nodes() {
		if n.Up || n.Name == d.node.Name() {
			names = append(names, n.Name)
		}
	}
	return names
}

// gather makes a call on every node that is up, and returns the answers that come in time.
func gather[Req, Rep any](ctx context.Context, d *daemon, wait time.Duration, c call[Req, Rep], req Req) map[string]Rep {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	var mu sync.Mutex
	answers := map[string]Rep{}
	_ = eachAtOnce(d.nodesUp(), func(node string) error { // a node that fails is left out
		rep, err := c(ctx, node, req)
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			answers[node] = rep
		}
		return err
	})
	return answers
}

// onOwner makes a call on the node that owns a volume.
func onOwner[Req, Rep any](ctx context.Context, d *daemon, volume string, c call[Req, Rep], req Req) (rep Rep, err error) {
	if err := d.node.Sync(ctx); err != nil {
		return rep, explain(err)
	}
	v, err := d.lookUp(volume)
	if err != nil {
		return rep, err
	}
	if v.Owner == "" {
		return rep, api.Errorf(api.Unavailable, "volume %s has no owner: %s", volume, d.whyOwnerless(v)).WithHint("see `vlsdctl cluster status`")
	}
	return c(ctx, v.Owner, req)
}

// settleHere returns once this node has acted on the latest record of a volume.
func (d *daemon) settleHere(ctx context.Context, name string) (rpc.None, error) {
	if err := d.node.Sync(ctx); err != nil {
		return rpc.None{}, err
	}
	d.reconcile()
	d.mu.Lock()
	v, gone := d.volumes[name], d.retiring[name]
	d.mu.Unlock()
	if gone != nil {
		select {
		case <-gone:
		case <-ctx.Done():
			return rpc.None{}, ctx.Err()
		}
	}
	if v == nil {
		return rpc.None{}, nil
	}
	return rpc.None{}, v.settle(ctx)
}

// settleAll lets a command return only when every node serves what it changed.
func (d *daemon) settleAll(ctx context.Context, name string) {
	gather(ctx, d, startWait, d.calls.settle, name)
}
