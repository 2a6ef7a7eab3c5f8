package cluster

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// standaloneName is the name of a node that was given none.
const standaloneName = "local"

// setUp brings the state directory into line with the options: it makes a
// standalone node, founds a cluster, joins one, or finds that this was done.
// The listener is nil for a standalone node.
func setUp(ctx context.Context, o Options) (id *identity, l net.Listener, err error) {
	old, err := loadIdentity(o.Dir)
	if err != nil {
		return nil, nil, err
	}
	if old == nil {
		if err := checkUnused(o.Dir); err != nil {
			return nil, nil, err
		}
		old = &identity{}
	}
	want := *old
	want.Name, want.Listen = cmp.Or(o.Name, old.Name, standaloneName), cmp.Or(o.Listen, old.Listen)
	if err := checkName(want.Name); err != nil {
		return nil, nil, err
	}
	member := old.CACert != nil
	switch {
	case member && want.Name != old.Name:
		return nil, nil, fmt.Errorf("%s belongs to node %q, not %q; a cluster's nodes cannot be renamed", o.Dir, old.Name, want.Name)
	case want.Listen == "" && (o.Join != "" || o.Advertise != ""):
		return nil, nil, errors.New("--join and --advertise need --cluster ADDR")
	case want.Listen != "" && !member && o.Name == "":
		return nil, nil, errors.New("--cluster needs --node NAME")
	}
	if want.Listen != "" {
		if l, err = want.listen(ctx, o); err != nil {
			return nil, nil, err
		}
	}
	switch {
	case o.Join != "":
		err = joinOnce(ctx, o, old, &want)
	case member && (want.Listen != old.Listen || want.Addr != old.Addr):
		err = want.save(o.Dir)
	case !member && (want.Name != old.Name || l != nil):
		err = found(o, old, &want)
	}
	if err != nil && l != nil {
		l.Close()
	}
	return &want, l, err
}

// checkUnused refuses to start afresh where only the identity has been lost.
// A store that was never run, as a crash in the first start leaves, has no log entry.
func checkUnused(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if ok, _ := filepath.Match("raft-*", e.Name()); !ok {
			continue
		}
		s, err := readStore(filepath.Join(dir, e.Name()), slog.New(slog.DiscardHandler))
		if err == nil && (len(s.Volumes) > 0 || len(s.Nodes) > 1) {
			return fmt.Errorf("%s holds a control state, but its identity files are gone; restore them, or move the directory aside", dir)
		}
	}
	return err
}

func (id *identity) listen(ctx context.Context, o Options) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", id.Listen)
	if err != nil {
		return nil, fmt.Errorf("cluster port: %w", err)
	}
	// Port 0 becomes the port that was chosen, so that a restart keeps it.
	host, _, _ := net.SplitHostPort(id.Listen)
	_, port, _ := net.SplitHostPort(l.Addr().String())
	id.Listen = net.JoinHostPort(host, port)
	if o.Listen != "" || o.Advertise != "" {
		id.Addr = cmp.Or(o.Advertise, id.Listen)
	}
	if err := checkAddr(id.Addr); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func readStore(dir string, log *slog.Logger) (*state, error) {
	st, err := reopenStore(dir, log)
	if err != nil {
		return nil, err
	}
	s, err := st.replay()
	return s, errors.Join(err, st.Close())
}

// stateOf returns what a node that is in no cluster has stored, if anything.
func stateOf(o Options, id *identity) (*state, error) {
	if id.ID == "" {
		return newState(), nil
	}
	return readStore(id.storeDir(o.Dir), o.Logger)
}

// found makes id the only node of a new state, which takes over old's volumes.
func found(o Options, old, id *identity) error {
	s, err := stateOf(o, old)
	if err != nil {
		return err
	}
	clear(s.Nodes)
	for name, v := range s.Volumes {
		v.Home, v.Nodes = id.Name, []string{id.Name}
		s.Volumes[name] = v
	}
	if err := refound(o.Dir, id, s, o.Logger); err != nil || old.ID == "" {
		return err
	}
	return os.RemoveAll(old.storeDir(o.Dir))
}

// refound gives id a new Raft id, CA and store, with itself as the only voter.
// Saving the identity is what commits to them.
func refound(dir string, id *identity, s *state, log *slog.Logger) (err error) {
	id.ID, id.Seeds, id.CACert, id.CAKey = newID(), nil, nil, nil
	if id.Listen != "" {
		if id.CACert, id.CAKey, err = newCA(); err != nil {
			return err
		}
	}
	s.Index++
	clear(s.Tokens)
	for name, p := range s.Nodes {
		s.Nodes[name] = peer{ID: p.ID, Name: name, Lost: true}
	}
	// A node with a port is up only once it has said hello.
	s.Nodes[id.Name] = peer{ID: id.ID, Name: id.Name, Addr: id.Addr, Up: id.Listen == ""}
	for _, name := range sortedKeys(s.Volumes) {
		if v := s.Volumes[name]; v.Pending {
			delete(s.Volumes, name)
		} else {
			s.assign(v, "")
		}
	}
	s.place()
	if err := createStore(dir, id, s, log); err != nil {
		return err
	}
	return id.save(dir)
}

// joinOnce joins the token's cluster, unless the node is in it already.
func joinOnce(ctx context.Context, o Options, old, id *identity) error {
	t, err := parseToken(o.Join)
	if err != nil {
		return err
	}
	if old.CACert != nil {
		isPin := func(pin []byte) bool { return bytes.Equal(pin, t.pin) }
		if !isPin(pinOf(old.CACert)) && !slices.ContainsFunc(old.FormerPins, isPin) {
			return fmt.Errorf("%s belongs to another cluster than the token's; to join that one, move the directory aside", o.Dir)
		}
		if id.Listen == old.Listen && id.Addr == old.Addr {
			return nil
		}
		return id.save(o.Dir)
	}
	s, err := stateOf(o, old)
	if err != nil {
		return err
	}
	if len(s.Volumes) > 0 {
		return errors.New("a vlsd with volumes can found a cluster but not join one; " +
			"delete them here (their members are kept), join, and apply their file again")
	}
	// The id outlives a failed attempt, which the cluster may yet have recorded.
	attempt := filepath.Join(o.Dir, "joining")
	b, _ := os.ReadFile(attempt)
	if id.ID = string(b); checkName(id.ID) != nil {
		id.ID = newID()
		if err := replaceFile(attempt, []byte(id.ID)); err != nil {
			return err
		}
	}
	if err := createStore(o.Dir, id, nil, o.Logger); err != nil {
		return err
	}
	if err := join(ctx, t, id); err != nil {
		return err
	}
	if err := id.save(o.Dir); err != nil {
		return err
	}
	return os.Remove(attempt)
}

// Backup returns a copy of the control state, for Recover. It holds no key of
// the cluster's. Without a quorum it is this node's copy, which may be behind.
func (n *Node) Backup(ctx context.Context) ([]byte, error) {
	if n.Quorum() {
		if err := n.Sync(ctx); err != nil {
			return nil, err
		}
	}
	var s *state
	n.read(func(now *state) { s = now.clone() })
	return seal(magicState, s)
}

// Recover makes the stopped node in dir the only voter of its cluster, which
// gets a new CA and so shuts out the old nodes. It starts from backup, or from
// dir's own state if backup is nil. The name is needed only if dir is new.
//
// It returns the other nodes' names. A volume with members on one of them
// stays closed until that node has joined again or has been removed.
func Recover(dir, name string, backup []byte) (lost []string, err error) {
	lock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	log := slog.New(slog.DiscardHandler)
	id, err := loadIdentity(dir)
	var s *state
	switch {
	case backup != nil:
		if s, err = decodeState(backup); err != nil {
			return nil, fmt.Errorf("the backup is not usable: %w", err)
		}
	case err == nil && id == nil:
		err = errorf(ErrNotFound, "%s is not a vlsd state directory", dir)
	case err == nil:
		s, err = readStore(id.storeDir(dir), log)
	}
	if err != nil {
		return nil, err
	}
	if id == nil {
		id = &identity{}
	}
	names := sortedKeys(s.Nodes)
	if id.Name = cmp.Or(name, id.Name); id.Name == "" && len(names) == 1 {
		id.Name = names[0]
	}
	self, ok := s.Nodes[id.Name]
	if !ok {
		return nil, errorf(ErrNotFound, "say with --node which of %q this machine is", names)
	}
	if id.CACert != nil {
		id.FormerPins = append(id.FormerPins, pinOf(id.CACert))
	}
	if id.Listen == "" {
		id.Listen, id.Addr = self.Addr, self.Addr
	}
	// The old cluster may have gone on to epochs that this state never saw.
	s.Epoch = max(s.Epoch, uint64(time.Now().UnixMicro()))
	return slices.DeleteFunc(names, func(n string) bool { return n == id.Name }), refound(dir, id, s, log)
}
