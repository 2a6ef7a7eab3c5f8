package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"
)

// NodeInfo describes one node.
type NodeInfo struct {
	Name, Addr    string
	Voter, Leader bool
	// Up is the cluster's verdict, or without a quorum, whether it answers this node.
	Up bool
	// Lost means that it has not joined again since Recover.
	Lost bool
	// Boot changes whenever its machine restarts.
	Boot string
}

// Nodes lists the nodes in order of name.
func (n *Node) Nodes() []NodeInfo {
	voters, quorum := n.electorate().ids, n.Quorum()
	_, leader := n.raft.LeaderWithID()
	var nodes []NodeInfo
	for _, p := range n.peers() {
		if !quorum {
			n.links.with(p.ID, func(k *link) { p.Up = p.ID == n.id.ID || time.Since(k.answered) < linkTimeout })
		}
		nodes = append(nodes, NodeInfo{
			Name: p.Name, Addr: p.Addr, Up: p.Up, Lost: p.Lost, Boot: p.Boot,
			Voter: slices.Contains(voters, p.ID), Leader: p.ID == string(leader) || n.Standalone(),
		})
	}
	return nodes
}

// Quorum reports whether a majority of the voters are renewing this node's lease.
func (n *Node) Quorum() bool {
	l := n.Lease()
	return l != nil && l.Valid()
}

// Stalled reports whether a node has lately missed a ping, so that what arrives
// from it now may have been sent long ago.
func (n *Node) Stalled(name string) (stalled bool) {
	p, _ := n.peer(name)
	n.links.with(p.ID, func(k *link) { stalled = time.Since(k.missed) < linkTimeout })
	return stalled
}

// Remove takes a node out of the cluster for good, and gives its volumes to others.
func (n *Node) Remove(ctx context.Context, name string) error {
	var p peer
	for err := errConflict; err != nil; {
		if !errors.Is(err, errConflict) {
			return err
		}
		if err := n.Sync(ctx); err != nil {
			return err
		}
		p, _ = n.peer(name)
		p.Name = name
		if err := n.checkRemoval(p); err != nil {
			return err
		}
		_, err = n.propose(ctx, command{Op: opLeave, Node: p})
	}
	if p.ID == n.id.ID {
		return nil // it will not be here to see the end
	}
	ctx, cancel := context.WithTimeout(ctx, 4*quorumTimeout)
	defer cancel()
	if n.fsm.await(ctx, func(s *state) bool { return s.Removed[p.ID] }) != nil {
		return errorf(ErrNoQuorum, "the removal of %s has begun, and will finish when the cluster has a quorum", name)
	}
	return nil
}

// checkRemoval refuses to leave the remaining voters without a majority.
func (n *Node) checkRemoval(leaving peer) error {
	voters, up := 0, 0
	for _, p := range n.Nodes() {
		if p.Voter && p.Name != leaving.Name {
			if voters++; p.Up {
				up++
			}
		}
	}
	if up <= voters/2 && leaving.ID != "" {
		return errorf(ErrRefused, "without %s, %d of %d voters would be up, which is no majority", leaving.Name, up, voters)
	}
	return nil
}

func (n *Node) peers() (peers []peer) {
	n.read(func(s *state) { peers = s.peers() })
	return peers
}

func (n *Node) peer(name string) (p peer, ok bool) {
	n.read(func(s *state) { p, ok = s.Nodes[name] })
	return p, ok
}

// nameOf returns "" for a node that this one has not heard of.
func (n *Node) nameOf(id string) (name string, removed bool) {
	n.read(func(s *state) {
		p, _ := s.nodeByID(id)
		name, removed = p.Name, s.Removed[id]
	})
	return name, removed
}

func (n *Node) addressOf(id string) string {
	var claimed, recorded string
	n.links.with(id, func(k *link) { claimed = k.addr })
	n.read(func(s *state) {
		p, _ := s.nodeByID(id)
		recorded = p.Addr
	})
	return cmp.Or(claimed, recorded, n.id.Seeds[id])
}
