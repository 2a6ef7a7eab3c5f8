package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

const (
	logFile       = "log.db"
	keptSnapshots = 2
	// logReserve is set aside for the log, so that it can grow on a full disk.
	logReserve = 4 << 20
)

// store is a node's Raft log and snapshots.
type store struct {
	*raftboltdb.BoltStore
	snapshots *raft.FileSnapshotStore
}

// catchDamage turns bbolt's panic over a damaged page into an error.
func catchDamage(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("%s is damaged: %v", logFile, p)
	}
}

func openStore(dir string, log *slog.Logger) (_ *store, err error) {
	defer catchDamage(&err)
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(dir, keptSnapshots, raftLogger(log))
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, logFile)
	db, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second}})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if f, err := os.OpenFile(path, os.O_WRONLY, 0); err == nil {
		if info, err := f.Stat(); err == nil {
			_ = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, info.Size()+logReserve) // not every file system can
		}
		f.Close()
	}
	return &store{db, snapshots}, nil
}

// reopenStore never makes a log: a voter that forgot its own would break Raft's promises.
func reopenStore(dir string, log *slog.Logger) (*store, error) {
	path := filepath.Join(dir, logFile)
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		return nil, fmt.Errorf("%s is missing or empty", path)
	}
	return openStore(dir, log)
}

// createStore makes id's store. If s is not nil, it is the state of a cluster
// whose only voter is id.
func createStore(dir string, id *identity, s *state, log *slog.Logger) error {
	path := id.storeDir(dir)
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	st, err := openStore(path, log)
	if err != nil {
		return err
	}
	if s != nil {
		err = st.seed(id.ID, s)
	}
	return errors.Join(err, st.Close(), syncDir(path), syncDir(dir))
}

// seed does what raft.RecoverCluster does, but with a state of our choosing.
func (st *store) seed(id string, s *state) error {
	_, transport := raft.NewInmemTransport(raft.ServerAddress(id))
	only := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(id), Address: raft.ServerAddress(id)}}}
	sink, err := st.snapshots.Create(raft.SnapshotVersionMax, s.Index, 1, only, 1, transport)
	if err != nil {
		return err
	}
	if err := (snapshot{s}).Persist(sink); err != nil {
		return err
	}
	return st.SetUint64([]byte("CurrentTerm"), 1)
}

// replay returns the state that the store leads to if all of its log commits.
func (st *store) replay() (s *state, err error) {
	defer catchDamage(&err)
	f := newFSM(newState(), func(error) {})
	from, err := st.restore(f)
	if err != nil {
		return nil, err
	}
	last, err := st.LastIndex()
	if err != nil {
		return nil, err
	}
	for i := from + 1; i <= last && f.broken == nil; i++ {
		var entry raft.Log
		if err := st.GetLog(i, &entry); err != nil {
			return nil, fmt.Errorf("entry %d of the control state's log: %w", i, err)
		}
		if entry.Type == raft.LogCommand {
			f.Apply(&entry)
		}
	}
	return f.state, f.broken
}

// restore loads the newest snapshot that is whole, and returns its index.
func (st *store) restore(f *fsm) (uint64, error) {
	list, err := st.snapshots.List()
	for _, meta := range list {
		_, r, openErr := st.snapshots.Open(meta.ID)
		if openErr == nil {
			if openErr = errors.Join(f.Restore(r), r.Close()); openErr == nil {
				return meta.Index, nil
			}
		}
		err = errors.Join(err, fmt.Errorf("snapshot %s: %w", meta.ID, openErr))
	}
	return 0, err
}

// patientStore waits for a full or failing disk to take a term, where Raft would panic.
type patientStore struct {
	raft.StableStore
	ctx context.Context // ends when the node closes
	log *slog.Logger
	// mute cuts the node off, so that it tells nobody what it could not store.
	mute func()
}

func (p patientStore) SetUint64(key []byte, value uint64) error {
	if old, err := p.GetUint64(key); err == nil && old == value {
		return nil
	}
	for first := true; ; first = false {
		err := p.StableStore.SetUint64(key, value)
		if err == nil {
			return nil
		}
		if first {
			p.log.Error("cannot write the state directory; no change is possible until that is mended", "error", err)
		}
		if !pause(p.ctx, time.Second) {
			p.mute()
			return nil
		}
	}
}

// pause reports whether d passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return true
	case <-ctx.Done():
		return false
	}
}
