package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/vlsd-storage/vlsd/internal/rpc"
)

// callCommit asks the leader to commit a sealed command, or with none, to
// confirm that it leads. The reply is an index to catch up to.
var callCommit = rpc.Method[[]byte, uint64]{Path: "/cluster/1/commit", Errors: wireErrors}

func (n *Node) serveCommit(ctx context.Context, entry []byte) (uint64, error) {
	if len(entry) == 0 {
		// VerifyLeader would be cheaper, but it counts the answers of non-voters.
		if err := wait(ctx, n.raft.Barrier(quorumTimeout)); err != nil {
			return 0, errorf(errNotLeader, "%v", err)
		}
		return n.fsm.index(), nil
	}
	// What this node cannot read would stop it once it was in the log.
	if c, err := unseal[command](magicCommand, entry); err != nil || !c.Op.known() {
		return 0, errorf(ErrRefused, "the leader cannot read this command; upgrade node %s", n.id.Name)
	}
	future := n.raft.Apply(entry, quorumTimeout)
	if err := wait(ctx, future); err != nil {
		return 0, errorf(errNotLeader, "%v", err)
	}
	o := future.Response().(outcome)
	return o.index, o.err
}

// commit sends entry to the leader, again and again until there is an answer,
// and returns once this node's state reflects it.
func (n *Node) commit(ctx context.Context, entry []byte) (uint64, error) {
	limit := quorumTimeout
	if n.Standalone() {
		limit = time.Minute // there is only a slow disk to wait for
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	for start := time.Now(); ; {
		index, err := n.askLeader(ctx, entry)
		if err == nil && n.fsm.awaitIndex(ctx, index) == nil {
			return index, nil
		}
		if err != nil && !errors.Is(err, errNotLeader) && !errors.Is(err, rpc.ErrUnreachable) {
			return 0, err
		}
		if time.Since(start) < quorumTimeout && pause(ctx, min(retryPause, time.Since(start)+time.Millisecond)) {
			continue
		}
		if n.Standalone() {
			return 0, errorf(ErrNoQuorum, "cannot write the state directory %s; is its disk full?", n.options.Dir)
		}
		return 0, errorf(ErrNoQuorum, "no quorum: node %s cannot reach a majority of the cluster's %d voters", n.id.Name, len(n.electorate().ids))
	}
}

func (n *Node) askLeader(ctx context.Context, entry []byte) (uint64, error) {
	_, leader := n.raft.LeaderWithID()
	switch leader {
	case "":
		return 0, errNotLeader
	case raft.ServerID(n.id.ID):
		return n.serveCommit(ctx, entry)
	}
	// A leader that is paused or cut off would hold the call past the next election.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for pause(ctx, retryPause) {
			if _, now := n.raft.LeaderWithID(); now != leader {
				cancel()
			}
		}
	}()
	return callCommit.Call(ctx, n.client, string(leader), entry)
}

// propose commits c, once, and returns its index.
func (n *Node) propose(ctx context.Context, c command) (uint64, error) {
	c.ID = newID()
	entry, err := seal(magicCommand, c)
	if err != nil {
		return 0, err
	}
	return n.commit(ctx, entry)
}

// Sync returns once this node's state holds every change that was made before the call.
func (n *Node) Sync(ctx context.Context) error {
	if n.Standalone() {
		return nil
	}
	if _, err := n.commit(ctx, nil); err != nil {
		return err
	}
	n.synced.Store(true)
	return nil
}
