// Package cluster keeps vlsd's control state on hashicorp/raft, and decides
// which node may serve each volume. Block data never passes through it.
//
// Three rules keep a volume to one owner at a time:
//
//   - Each change of owner has a new, higher epoch.
//   - A node serves only while its Lease is valid, and its volumes go to others
//     only once a majority of the voters know that the lease has run out.
//   - A node that holds part of a volume lets in only the epoch that
//     Node.Admit accepts, after draining the ones before.
//
// A standalone node is the same state machine with one voter and no port.
package cluster

import (
	"errors"
	"fmt"
	"regexp"
	"time"
)

// Errors of a Node's methods. Match them with errors.Is.
var (
	// ErrNoQuorum means that a majority of the voters was out of reach. A change
	// that fails with it may still take effect.
	ErrNoQuorum = errors.New("no quorum")
	// ErrNotFound means that there is no such volume or node.
	ErrNotFound = errors.New("not found")
	// ErrRefused means that the request breaks a rule. Nothing was changed.
	ErrRefused = errors.New("refused")
	// ErrFenced means that the volume has gone on to another epoch.
	ErrFenced = errors.New("the volume has a newer epoch")
	// ErrRemoved means that this node has been removed from its cluster.
	ErrRemoved = errors.New("this node was removed from the cluster")

	errConflict  = errors.New("changed meanwhile")
	errLeaving   = errors.New("the node is being removed")
	errNotLeader = errors.New("not the leader")

	wireErrors = []error{ErrNoQuorum, ErrNotFound, ErrRefused, ErrRemoved, errConflict, errNotLeader}
)

const (
	maxVoters = 5

	pingInterval = 400 * time.Millisecond
	// leaseTime runs from when a ping was sent. Voters wait out leaseMargin as
	// well, which allows for clocks whose rates differ by up to 5%.
	leaseTime   = 2 * time.Second
	leaseMargin = leaseTime / 20
	// leasePatience is how long a lapsed lease can still be renewed.
	leasePatience = 3 * time.Second
	// linkTimeout is the silence after which connections to a node are cut.
	linkTimeout = 2 * time.Second
	// raftTimeout is how long followers wait for the leader.
	raftTimeout = 500 * time.Millisecond
	// quorumTimeout bounds the search for a leader.
	quorumTimeout = 5 * time.Second
	retryPause    = 50 * time.Millisecond
)

var nodeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

func checkName(name string) error {
	if !nodeName.MatchString(name) {
		return fmt.Errorf("bad node name %q: use up to 63 letters, digits, '.', '_' and '-', starting with a letter or digit", name)
	}
	return nil
}

// A kindError matches one of the errors above without repeating its text.
type kindError struct {
	kind error
	text string
}

func errorf(kind error, format string, args ...any) error {
	return &kindError{kind, fmt.Sprintf(format, args...)}
}

func (e *kindError) Error() string { return e.text }
func (e *kindError) Unwrap() error { return e.kind }
