package cluster

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/vlsd-storage/vlsd/internal/rpc"
)

// Leases come from the voters themselves, not from the leader or the log. So
// an election, or a slow state directory, does not interrupt I/O.

const pingTimeout = linkTimeout / 2

type pingRequest struct {
	Addr string `json:"addr"`
	// Session is the lease to renew, if any. It is renewed only by a voter that
	// agrees on who the Voters are, so that any two majorities that matter meet.
	Session uint64 `json:"session,omitempty"`
	Voters  string `json:"voters,omitempty"`
}

type pingReply struct {
	Granted bool `json:"granted,omitempty"`
}

// A lapseRequest asks a voter to answer once it has applied Index, and every
// lease that it granted to Node before that has run out.
type lapseRequest struct {
	Node   string `json:"node"`
	Index  uint64 `json:"index"`
	Voters string `json:"voters"`
}

var (
	callPing  = rpc.Method[pingRequest, pingReply]{Path: "/cluster/1/ping", Errors: wireErrors}
	callLapse = rpc.Method[lapseRequest, rpc.None]{Path: "/cluster/1/lapse", Errors: wireErrors}
)

// electorate is the voters of Raft's latest configuration.
type electorate struct {
	ids []string
	key string
}

// grantor is a voter's memory of the leases that it has renewed.
type grantor struct {
	mu      sync.Mutex
	granted map[string]time.Time // by node id
	voters  string
	// since is when this process first saw these voters. It knows nothing of
	// leases from before then, so it waits them all out.
	since time.Time
}

func (n *Node) electorate() electorate {
	var e electorate
	n.grantor.mu.Lock()
	defer n.grantor.mu.Unlock()
	for _, s := range n.servers() {
		if s.Suffrage == raft.Voter {
			e.ids = append(e.ids, string(s.ID))
		}
	}
	slices.Sort(e.ids)
	if e.key = strings.Join(e.ids, ","); e.key != n.grantor.voters {
		n.grantor.voters, n.grantor.since = e.key, time.Now()
	}
	return e
}

func (n *Node) servers() []raft.Server {
	future := n.raft.GetConfiguration()
	if future.Error() != nil {
		return nil
	}
	return future.Configuration().Servers
}

func (n *Node) servePing(ctx context.Context, req pingRequest) (pingReply, error) {
	id := callerID(ctx)
	if _, removed := n.nameOf(id); removed {
		return pingReply{}, ErrRemoved
	}
	n.links.with(id, func(k *link) { k.addr = req.Addr })
	if req.Session != 0 && n.links.silent(id) {
		n.wakePingers()
	}
	return pingReply{Granted: n.grant(id, req)}, nil
}

func (n *Node) grant(id string, req pingRequest) (ok bool) {
	// Until it has caught up, a restarted node could renew a lease that it saw expire.
	if !n.synced.Load() || req.Voters != n.electorate().key {
		return false
	}
	n.grantor.mu.Lock()
	defer n.grantor.mu.Unlock()
	n.fsm.read(func(s *state) {
		p, _ := s.nodeByID(id)
		ok = p.Up && p.Session == req.Session
	})
	if ok {
		n.grantor.granted[id] = time.Now()
	}
	return ok
}

func (n *Node) lastGrant(id string) time.Time {
	n.grantor.mu.Lock()
	defer n.grantor.mu.Unlock()
	return later(n.grantor.granted[id], n.grantor.since)
}

func (n *Node) serveLapse(ctx context.Context, req lapseRequest) (rpc.None, error) {
	if err := n.fsm.awaitIndex(ctx, req.Index); err != nil {
		return rpc.None{}, err
	}
	if req.Voters != n.electorate().key {
		return rpc.None{}, errConflict
	}
	if !pause(ctx, time.Until(n.lastGrant(req.Node).Add(leaseTime+leaseMargin))) {
		return rpc.None{}, ctx.Err()
	}
	return rpc.None{}, nil
}

// awaitLapse returns once a majority of the voters know that the lease of a
// node, which was down at index, is over.
func (n *Node) awaitLapse(ctx context.Context, id string, index uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 2*leaseTime)
	defer cancel()
	voters := n.electorate()
	req := lapseRequest{id, index, voters.key}
	answers := make(chan error, len(voters.ids))
	for _, voter := range voters.ids {
		n.wg.Go(func() {
			var err error
			if voter == n.id.ID {
				_, err = n.serveLapse(ctx, req)
			} else {
				_, err = callLapse.Call(ctx, n.client, voter, req)
			}
			answers <- err
		})
	}
	need := len(voters.ids)/2 + 1
	for range voters.ids {
		if <-answers == nil {
			if need--; need == 0 {
				return nil
			}
		}
	}
	return ErrNoQuorum
}

// wakePingers makes the next round of pings start now.
func (n *Node) wakePingers() {
	select {
	case n.pingNow <- struct{}{}:
	default:
	}
}

// pingAll pings the voters, and any other node that there is a connection to.
func (n *Node) pingAll() {
	tick := time.NewTicker(pingInterval)
	defer tick.Stop()
	var busy sync.Map // ids with a ping under way
	for {
		voters := n.electorate()
		ids := slices.Clone(voters.ids)
		for _, p := range n.peers() {
			if p.ID != n.id.ID && !p.Lost && !slices.Contains(ids, p.ID) && n.links.watched(p.ID) {
				ids = append(ids, p.ID)
			}
		}
		for id, addr := range n.id.Seeds {
			if len(voters.ids) == 0 && id != n.id.ID && addr != "" { // only these can tell a newcomer that it was removed
				ids = append(ids, id)
			}
		}
		for _, id := range ids {
			if _, running := busy.LoadOrStore(id, true); !running {
				n.wg.Go(func() {
					defer busy.Delete(id)
					n.ping(id, voters)
				})
			}
		}
		select {
		case <-tick.C:
		case <-n.pingNow:
		case <-n.ctx.Done():
			return
		}
	}
}

func (n *Node) ping(id string, voters electorate) {
	req := pingRequest{Addr: n.id.Addr}
	l := n.lease.Load()
	if l != nil && l.ctx.Err() == nil && slices.Contains(voters.ids, id) {
		req.Session, req.Voters = l.session, voters.key
	}
	sent := time.Now()
	var rep pingReply
	if id == n.id.ID {
		rep.Granted = n.grant(id, req)
	} else {
		ctx, cancel := context.WithTimeout(n.ctx, pingTimeout)
		defer cancel()
		var err error
		if rep, err = callPing.Call(ctx, n.client, id, req); errors.Is(err, ErrRemoved) {
			n.fail(ErrRemoved)
		}
		n.links.pinged(id, sent, err == nil)
	}
	if rep.Granted && req.Session != 0 {
		l.granted(id, voters, sent)
	}
}
