package cluster

import (
	"encoding/json"
	"maps"
	"slices"
	"time"
)

// A Volume is the cluster's record of one volume. The slices and maps of a
// Volume that a Node returns are shared, and must not be changed.
type Volume struct {
	Name string `json:"name"`
	// ID tells it from earlier volumes of the same name.
	ID string `json:"id"`
	// Spec describes its graph. This package does not read it.
	Spec json.RawMessage `json:"spec"`
	// Home is the node that holds whatever Spec places nowhere.
	Home string `json:"home"`
	// Nodes hold its data. Failover chooses among them.
	Nodes []string `json:"nodes"`
	// Pending marks a volume that is being made. It goes when its owner does.
	Pending bool `json:"pending,omitempty"`

	// Owner is empty while no node can take it.
	Owner string `json:"owner"`
	// Epoch only rises. Storing a volume with a new Owner, or with an Epoch of
	// zero, starts a new one.
	Epoch uint64 `json:"epoch"`
	// Overtaken lists the nodes whose clients' recent writes, in this epoch, may
	// have been overwritten through another node.
	Overtaken []string `json:"overtaken,omitempty"`
	// PrevEpoch and PrevOvertaken are Epoch and Overtaken as the last epoch left them.
	PrevEpoch     uint64   `json:"prev_epoch,omitempty"`
	PrevOvertaken []string `json:"prev_overtaken,omitempty"`

	// Fresh lists, for each array, the ids of the members that hold current data.
	Fresh map[string][]string `json:"fresh,omitempty"`
	// Revision changes whenever the record does.
	Revision uint64 `json:"revision"`
}

// A peer is the record of one node.
type peer struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	Addr string `json:"addr,omitempty"`
	// Boot changes when its machine restarts, and so loses its page cache.
	Boot string `json:"boot,omitempty"`
	// Session is the index of its last hello. Voters renew its lease only while Up.
	Session uint64 `json:"session"`
	Up      bool   `json:"up"`
	// Leaving marks a node that is being removed.
	Leaving bool `json:"leaving,omitempty"`
	// Lost marks a node that has not joined again since a recovery.
	Lost bool `json:"lost,omitempty"`
}

// A receipt remembers a command, so that repeating it changes nothing.
type receipt struct {
	ID    string `json:"id"`
	Index uint64 `json:"index"`
}

// state is what Raft replicates. Values in its maps are replaced, never
// changed, so a shallow clone is a snapshot.
type state struct {
	Index    uint64               `json:"index"`
	Epoch    uint64               `json:"epoch"`
	Nodes    map[string]peer      `json:"nodes"`   // by name
	Removed  map[string]bool      `json:"removed"` // by id
	Volumes  map[string]Volume    `json:"volumes"`
	Tokens   map[string]time.Time `json:"tokens"` // expiry, by the secret's hash
	Records  map[string][]byte    `json:"records"`
	Receipts []receipt            `json:"receipts"`
}

func newState() *state { return new(state).clone() }

// clone also makes any map that is nil.
func (s *state) clone() *state {
	return &state{
		Index: s.Index, Epoch: s.Epoch,
		Nodes: cloneMap(s.Nodes), Removed: cloneMap(s.Removed), Volumes: cloneMap(s.Volumes),
		Tokens: cloneMap(s.Tokens), Records: cloneMap(s.Records), Receipts: slices.Clone(s.Receipts),
	}
}

func cloneMap[V any](m map[string]V) map[string]V {
	if m == nil {
		return map[string]V{}
	}
	return maps.Clone(m)
}

func decodeState(b []byte) (*state, error) {
	s, err := unseal[state](magicState, b)
	if err != nil {
		return nil, err
	}
	return s.clone(), nil
}

func (s *state) nodeByID(id string) (peer, bool) {
	for _, p := range s.Nodes {
		if p.ID == id {
			return p, true
		}
	}
	return peer{}, false
}

// assign starts a new epoch of v.
func (s *state) assign(v Volume, owner string) {
	if v.Owner != "" {
		v.PrevEpoch, v.PrevOvertaken = v.Epoch, v.Overtaken
	}
	s.Epoch++
	v.Owner, v.Epoch, v.Overtaken, v.Revision = owner, s.Epoch, nil, s.Index
	s.Volumes[v.Name] = v
}

// ownedBy lists names in order, so that every replica hands out the same epochs.
func (s *state) ownedBy(node string) []string {
	var names []string
	for name, v := range s.Volumes {
		if v.Owner == node {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// reassign ends the epochs of all that node from owns.
func (s *state) reassign(from, to string) {
	for _, name := range s.ownedBy(from) {
		if v := s.Volumes[name]; v.Pending {
			delete(s.Volumes, name)
		} else {
			s.assign(v, to)
		}
	}
}

// place gives each volume without an owner to the least loaded of its nodes that is up.
func (s *state) place() {
	load := map[string]int{}
	for _, v := range s.Volumes {
		load[v.Owner]++
	}
	for _, name := range s.ownedBy("") {
		v, best := s.Volumes[name], ""
		// A lost node may hold newer data than any that is here.
		if slices.ContainsFunc(v.Nodes, func(n string) bool { return s.Nodes[n].Lost }) {
			continue
		}
		for _, n := range v.Nodes {
			if s.Nodes[n].Up && (best == "" || load[n] < load[best]) {
				best = n
			}
		}
		if best != "" {
			load[best]++
			s.assign(v, best)
		}
	}
}

// peers lists the nodes in order of name.
func (s *state) peers() []peer {
	peers := make([]peer, 0, len(s.Nodes))
	for _, name := range sortedKeys(s.Nodes) {
		peers = append(peers, s.Nodes[name])
	}
	return peers
}
