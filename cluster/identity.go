package cluster

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// The identity is kept twice. The first copy is written first, so it is never the older.
var identityFiles = [...]string{"identity", "identity.copy"}

// identity is what a node knows before it has read its Raft store.
type identity struct {
	// ID is the Raft server id. It also names the directory of the Raft store.
	ID   string `json:"id"`
	Name string `json:"name"`
	// Listen is empty on a standalone node, as is all that follows.
	Listen string `json:"listen,omitempty"`
	Addr   string `json:"addr,omitempty"`
	CACert []byte `json:"ca_cert,omitempty"`
	CAKey  []byte `json:"ca_key,omitempty"`
	// Seeds are the other nodes' addresses, by id, when this one joined.
	Seeds map[string]string `json:"seeds,omitempty"`
	// FormerPins name the CAs that recoveries have replaced.
	FormerPins [][]byte `json:"former_pins,omitempty"`
}

func newID() string { return strings.ToLower(rand.Text()) }

func (id *identity) storeDir(dir string) string { return filepath.Join(dir, "raft-"+id.ID) }

// loadIdentity returns nil if dir has none. It mends a copy that is damaged.
func loadIdentity(dir string) (*identity, error) {
	var good *identity
	var problems []error
	whole := 0
	for _, name := range identityFiles {
		path := filepath.Join(dir, name)
		b, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		var id *identity
		if err == nil {
			id, err = unseal[identity](magicIdentity, b)
		}
		switch {
		case errors.Is(err, errTooNew):
			return nil, fmt.Errorf("%s was %w", path, err)
		case err != nil:
			problems = append(problems, fmt.Errorf("%s: %w", path, err))
		case good == nil:
			good, whole = id, 1
		case good.ID == id.ID:
			whole++
		}
	}
	if good == nil {
		return nil, errors.Join(problems...)
	}
	if whole < len(identityFiles) {
		_ = good.save(dir) // one good copy is enough to start on a full disk
	}
	return good, nil
}

func (id *identity) save(dir string) error {
	b, err := seal(magicIdentity, id)
	for _, name := range identityFiles {
		if err == nil {
			err = replaceFile(filepath.Join(dir, name), b)
		}
	}
	return err
}

// replaceFile durably gives path the contents b, or leaves it as it was.
func replaceFile(path string, b []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(b)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// lockDir makes dir if need be, and holds it until the file is closed.
func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("making the state directory: %w", err)
	}
	d, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(d.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		d.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, errorf(ErrRefused, "the state directory %s is in use by another vlsd", dir)
		}
		return nil, fmt.Errorf("locking %s: %w", dir, err)
	}
	return d, nil
}

// bootID names this run of the machine's kernel. Where that is unknown, every
// start counts as a reboot.
func bootID() string {
	b, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return newID()
	}
	return strings.TrimSpace(string(b))
}
