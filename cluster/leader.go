package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// IsLeader reports whether this node leads the cluster, with its state up to date.
func (n *Node) IsLeader() bool {
	return n.Standalone() || n.raft.State() == raft.Leader && n.leadTerm.Load() == n.raft.CurrentTerm()
}

// lead does the leader's duties whenever this node has the role.
func (n *Node) lead() {
	var busy sync.Map
	// start runs a duty, unless it is still running from an earlier round.
	start := func(key string, duty func(context.Context) error) {
		if _, running := busy.LoadOrStore(key, true); running {
			return
		}
		n.wg.Go(func() {
			defer busy.Delete(key)
			if err := duty(n.ctx); err != nil {
				n.log.Debug("a duty of the leader's failed", "duty", key, "error", err)
			}
		})
	}
	// A node that has itself been paused or cut off cannot judge others' silence.
	inTouch, lastRound := time.Now(), time.Now()
	sessions := map[string]sighting{}
	var cache ownerSet
	for pause(n.ctx, 2*retryPause) {
		if !n.Quorum() || time.Since(lastRound) > pingTimeout {
			inTouch = time.Now()
		}
		lastRound = time.Now()
		for _, p := range n.peers() {
			if sessions[p.ID].session != p.Session {
				sessions[p.ID] = sighting{p.Session, lastRound}
			}
		}
		if n.raft.State() != raft.Leader {
			continue
		}
		if !n.IsLeader() {
			start("catch up", n.takeLead)
			continue
		}
		start("configure", n.configure)
		var index uint64
		var peers []peer
		var owners map[string]bool
		n.fsm.read(func(s *state) { index, peers, owners = s.Index, s.peers(), cache.of(s) })
		for _, p := range peers {
			switch {
			case p.Leaving:
				start(p.ID, func(ctx context.Context) error { return n.dismiss(ctx, p, index) })
			case p.Up && sessions[p.ID].session == p.Session && n.unheard(p.ID, later(inTouch, sessions[p.ID].at)):
				start(p.ID, func(ctx context.Context) error { return n.expire(ctx, p) })
			case !p.Up && owners[p.Name]:
				start(p.ID, func(ctx context.Context) error { return n.release(ctx, p, index) })
			}
		}
	}
}

// ownerSet caches which nodes own volumes.
type ownerSet struct {
	index uint64
	names map[string]bool
}

func (o *ownerSet) of(s *state) map[string]bool {
	if o.index != s.Index {
		o.index, o.names = s.Index, map[string]bool{}
		for _, v := range s.Volumes {
			o.names[v.Owner] = true
		}
	}
	return o.names
}

func (n *Node) takeLead(ctx context.Context) error {
	term := n.raft.CurrentTerm()
	if err := wait(ctx, n.raft.Barrier(quorumTimeout)); err != nil {
		return err
	}
	n.leadTerm.Store(term)
	n.log.Info("this node leads the cluster")
	return nil
}

// A sighting is when this node first saw another's session.
type sighting struct {
	session uint64
	at      time.Time
}

// unheard reports whether a node has been silent, in either direction, for a whole lease.
func (n *Node) unheard(id string, since time.Time) bool {
	return id != n.id.ID && time.Since(since) > leaseTime && (time.Since(n.lastGrant(id)) > leaseTime || n.links.silent(id))
}

func (n *Node) expire(ctx context.Context, p peer) error {
	index, err := n.propose(ctx, command{Op: opExpire, Node: p})
	if err != nil {
		return err
	}
	n.event("node_down", fmt.Sprintf("node %s has stopped answering", p.Name))
	return n.release(ctx, p, index)
}

func (n *Node) release(ctx context.Context, p peer, index uint64) error {
	if err := n.awaitLapse(ctx, p.ID, index); err != nil {
		return err
	}
	_, err := n.propose(ctx, command{Op: opRelease, Node: p})
	return err
}

// dismiss completes a node's removal.
func (n *Node) dismiss(ctx context.Context, p peer, index uint64) error {
	if p.ID == n.id.ID {
		return n.stepDown(ctx)
	}
	if slices.ContainsFunc(n.servers(), func(s raft.Server) bool { return string(s.ID) == p.ID }) {
		return nil // configure comes first
	}
	if err := n.awaitLapse(ctx, p.ID, index); err != nil {
		return err
	}
	if _, err := n.propose(ctx, command{Op: opForget, Node: p}); err != nil {
		return err
	}
	n.event("node_removed", fmt.Sprintf("node %s was removed from the cluster", p.Name))
	return nil
}

// configure makes one change toward the Raft configuration that the state asks
// for. A node starts as a non-voter, and gets a vote only once it has caught up.
func (n *Node) configure(ctx context.Context) error {
	suffrage := map[string]raft.ServerSuffrage{}
	for _, s := range n.servers() {
		suffrage[string(s.ID)] = s.Suffrage
	}
	voters := len(n.electorate().ids)
	for _, p := range n.peers() {
		id, addr := raft.ServerID(p.ID), raft.ServerAddress(p.ID)
		has, listed := suffrage[p.ID]
		switch {
		case p.Lost || p.ID == n.id.ID:
		case p.Leaving && listed:
			return wait(ctx, n.raft.RemoveServer(id, 0, quorumTimeout))
		case !p.Leaving && !listed:
			n.event("node_joined", fmt.Sprintf("node %s joined from %s", p.Name, p.Addr))
			return wait(ctx, n.raft.AddNonvoter(id, addr, 0, quorumTimeout))
		case p.Up && has != raft.Voter && voters < maxVoters && !n.links.silent(p.ID):
			return wait(ctx, n.raft.AddVoter(id, addr, 0, quorumTimeout))
		}
	}
	return nil
}

// stepDown hands the leadership to a voter that is up, if there is one.
func (n *Node) stepDown(ctx context.Context) (err error) {
	voters := n.electorate().ids
	for _, p := range n.peers() {
		if p.Up && p.ID != n.id.ID && slices.Contains(voters, p.ID) {
			err = wait(ctx, n.raft.LeadershipTransferToServer(raft.ServerID(p.ID), raft.ServerAddress(p.ID)))
			if err == nil || errors.Is(err, raft.ErrNotLeader) {
				return nil
			}
		}
	}
	return err
}

// wait is f.Error with a deadline. Raft's own timeouts cover only the queueing.
func wait(ctx context.Context, f raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- f.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
