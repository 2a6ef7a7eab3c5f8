package cluster

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

type op string

const (
	opPut     op = "put"     // store Volume, if the stored one still has Revision
	opDelete  op = "delete"  // forget Volume, on the same condition
	opRecords op = "records" // store Records; an empty one is deleted
	opToken   op = "token"   // accept Token until Expires
	opJoin    op = "join"    // add Node, if Token is good at Now
	opHello   op = "hello"   // Node starts a session; no earlier one is serving
	opExpire  op = "expire"  // renew Node's lease no more
	opRelease op = "release" // Node's lease is over: give its volumes away
	opLeave   op = "leave"   // begin to remove Node
	opForget  op = "forget"  // Node is out of the Raft configuration
)

const maxReceipts = 256

// A command is one entry in the Raft log. It carries the time where it needs
// one, and names the revision or session that it expects, so a copy that
// arrives late is refused.
type command struct {
	ID       string            `json:"id"`
	Op       op                `json:"op"`
	Volume   Volume            `json:"volume,omitzero"`
	Revision uint64            `json:"revision,omitempty"`
	Node     peer              `json:"node,omitzero"`
	Records  map[string][]byte `json:"records,omitempty"`
	Token    string            `json:"token,omitempty"`
	Expires  time.Time         `json:"expires,omitzero"`
	Now      time.Time         `json:"now,omitzero"`
}

// apply runs c as log entry index. It returns the index at which c took effect.
func (s *state) apply(index uint64, c *command) (uint64, error) {
	s.Index = index
	for _, r := range s.Receipts {
		if r.ID == c.ID {
			return r.Index, nil
		}
	}
	if err := s.run(c); err != nil {
		return index, err
	}
	s.Receipts = append(s.Receipts[max(0, len(s.Receipts)+1-maxReceipts):], receipt{c.ID, index})
	return index, nil
}

func (s *state) run(c *command) error {
	switch c.Op {
	case opPut, opDelete:
		return s.changeVolume(c)
	case opRecords:
		for key, value := range c.Records {
			if s.Records[key] = value; len(value) == 0 {
				delete(s.Records, key)
			}
		}
		return nil
	case opToken:
		maps.DeleteFunc(s.Tokens, func(_ string, expires time.Time) bool { return expires.Before(c.Now) })
		s.Tokens[c.Token] = c.Expires
		return nil
	case opJoin:
		return s.join(c)
	case opHello, opExpire, opRelease, opLeave, opForget:
		return s.changeNode(c)
	}
	return fmt.Errorf("command %q was %w", c.Op, errTooNew)
}

func (s *state) changeVolume(c *command) error {
	v, old := c.Volume, s.Volumes[c.Volume.Name]
	switch {
	case old.Revision != c.Revision:
		return errConflict
	case c.Op == opDelete:
		delete(s.Volumes, v.Name)
		return nil
	}
	owner, renew := v.Owner, v.Epoch == 0 || v.Owner != old.Owner
	v.Owner, v.Epoch, v.Revision = old.Owner, old.Epoch, s.Index
	switch {
	case !renew:
		s.Volumes[v.Name] = v
	case !s.Nodes[owner].Up:
		return errorf(ErrRefused, "node %q is not up", owner)
	default:
		s.assign(v, owner)
	}
	if old.Owner == "" && !renew {
		s.place()
	}
	return nil
}

func (s *state) checkToken(hash string, now time.Time) error {
	if expires, ok := s.Tokens[hash]; !ok || now.After(expires) {
		return errorf(ErrRefused, "the token is wrong or has expired; get another with `vlsdctl cluster token`")
	}
	return nil
}

func (s *state) join(c *command) error {
	if err := s.checkToken(c.Token, c.Now); err != nil {
		return err
	}
	p := peer{ID: c.Node.ID, Name: c.Node.Name, Addr: c.Node.Addr}
	old, taken := s.Nodes[p.Name]
	if taken && old.ID == p.ID {
		return nil
	}
	if taken && !old.Lost {
		return errorf(ErrRefused, "the cluster already has a node named %q; if that one is gone, run `vlsdctl cluster remove %[1]s` first", p.Name)
	}
	for _, name := range sortedKeys(s.Nodes) {
		if other := s.Nodes[name]; !other.Lost && (other.Addr == p.Addr || other.ID == p.ID) {
			return errorf(ErrRefused, "node %q already has the address %s, or this state directory", name, p.Addr)
		}
	}
	s.Nodes[p.Name] = p
	return nil
}

func (s *state) changeNode(c *command) error {
	p, ok := s.Nodes[c.Node.Name]
	switch {
	case !ok || p.ID != c.Node.ID:
		return errorf(ErrNotFound, "the cluster has no node named %q", c.Node.Name)
	case p.Session != c.Node.Session:
		return errConflict
	}
	switch c.Op {
	case opHello:
		if p.Leaving {
			return errLeaving
		}
		p.Up, p.Session, p.Addr, p.Boot = true, s.Index, c.Node.Addr, c.Node.Boot
		s.reassign(p.Name, p.Name)
	case opExpire:
		p.Up = false
	case opRelease:
		p.Up = false
		s.reassign(p.Name, "")
	case opLeave:
		if !s.upBesides(p.Name) {
			return errorf(ErrRefused, "%s is the only node that is up", p.Name)
		}
		p.Up, p.Leaving = false, true
	case opForget:
		s.reassign(p.Name, "")
		s.Removed[p.ID] = true
	}
	if s.Nodes[p.Name] = p; c.Op == opForget {
		delete(s.Nodes, p.Name)
	}
	s.place()
	return nil
}

func (s *state) upBesides(name string) bool {
	for _, p := range s.Nodes {
		if p.Up && p.Name != name {
			return true
		}
	}
	return false
}

func (o op) known() bool {
	return slices.Contains([]op{opPut, opDelete, opRecords, opToken, opJoin, opHello, opExpire, opRelease, opLeave, opForget}, o)
}
