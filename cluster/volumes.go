package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
)

// Volume returns this node's copy of a volume's record.
func (n *Node) Volume(name string) (v Volume, ok bool) {
	n.read(func(s *state) { v, ok = s.Volumes[name] })
	return v, ok
}

// Volumes returns this node's copy of every record, in order of name.
func (n *Node) Volumes() (all []Volume) {
	n.read(func(s *state) { all = slices.AppendSeq(make([]Volume, 0, len(s.Volumes)), maps.Values(s.Volumes)) })
	slices.SortFunc(all, func(a, b Volume) int { return strings.Compare(a.Name, b.Name) })
	return all
}

// Update stores what change makes of a volume's record, which has a Revision of
// zero if there is none. If another change gets in first, it is called again.
// It may set entries of Fresh, but must replace anything else that is shared.
//
// Only a volume's owner may give it away, and only once it has stopped serving.
func (n *Node) Update(ctx context.Context, name string, change func(*Volume) error) error {
	return n.change(ctx, opPut, name, change)
}

// Delete forgets a volume, unless check fails on its record.
func (n *Node) Delete(ctx context.Context, name string, check func(*Volume) error) error {
	return n.change(ctx, opDelete, name, check)
}

func (n *Node) change(ctx context.Context, op op, name string, change func(*Volume) error) error {
	for {
		v, _ := n.Volume(name)
		revision := v.Revision
		v.Fresh = cloneMap(v.Fresh)
		if err := change(&v); err != nil {
			return err
		}
		if v.Name = name; op == opDelete {
			v = Volume{Name: name}
		}
		if _, err := n.propose(ctx, command{Op: op, Volume: v, Revision: revision}); !errors.Is(err, errConflict) {
			return err
		}
		if err := n.Sync(ctx); err != nil {
			return err
		}
	}
}

// Admit waits until this node has heard of an epoch of a volume, and returns
// the volume's record, or ErrFenced if the epoch is over. The Raft log is the
// node's durable note of the highest epoch: after a restart it admits nobody
// until it has caught up with the leader.
func (n *Node) Admit(ctx context.Context, name string, epoch uint64) (v Volume, err error) {
	ctx, cancel := context.WithTimeout(ctx, linkTimeout)
	defer cancel()
	err = n.fsm.await(ctx, func(s *state) bool {
		v = s.Volumes[name]
		return n.synced.Load() && s.Epoch >= epoch
	})
	switch {
	case err != nil:
		return Volume{}, errorf(ErrNoQuorum, "node %s has not caught up with the cluster", n.id.Name)
	case v.Epoch != epoch && fencing:
		return Volume{}, ErrFenced
	}
	return v, nil
}

// Records returns the stored records whose keys start with prefix, without it.
// The values must not be changed.
func (n *Node) Records(prefix string) map[string][]byte {
	records := map[string][]byte{}
	n.read(func(s *state) {
		for key, value := range s.Records {
			if rest, ok := strings.CutPrefix(key, prefix); ok {
				records[rest] = value
			}
		}
	})
	return records
}

// Record returns one stored record, or nil. It must not be changed.
func (n *Node) Record(key string) (value []byte) {
	n.read(func(s *state) { value = s.Records[key] })
	return value
}

// SetRecords stores records atomically, each under prefix and its key. An empty
// value deletes one.
func (n *Node) SetRecords(ctx context.Context, prefix string, records map[string][]byte) error {
	c := command{Op: opRecords, Records: make(map[string][]byte, len(records))}
	for key, value := range records {
		c.Records[prefix+key] = value
	}
	_, err := n.propose(ctx, c)
	return err
}
