package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Lease is one session of a node's right to serve. It lapses when a majority
// of the voters stop renewing it, and is valid again if they resume in time.
// Once it has ended it stays so, and the node gets a new one with new epochs.
type Lease struct {
	ctx     context.Context
	cancel  context.CancelFunc
	session uint64
	// endless is set on a standalone node, which has nobody to lose to.
	endless bool
	until   atomic.Pointer[time.Time] // nil before the first renewal and after the end

	resumed atomic.Pointer[time.Time] // when it was last renewed after a lapse

	mu     sync.Mutex
	voters string
	grants map[string]time.Time // when the last ping that each voter granted was sent
}

func newLease(ctx context.Context, session uint64) *Lease {
	l := &Lease{session: session, grants: map[string]time.Time{}}
	l.ctx, l.cancel = context.WithCancel(ctx)
	return l
}

// Valid reports whether no other node can be serving this one's volumes now.
// Ask after a read as well as before it: the process may be paused in between.
func (l *Lease) Valid() bool {
	if l.endless || !fencing {
		return true
	}
	until := l.until.Load()
	return until != nil && overdue(*until) < 0
}

// Shaky reports whether the lease has only just been renewed after a lapse.
// What the node reads from its clients then may have been sent long before.
func (l *Lease) Shaky() bool {
	resumed := l.resumed.Load()
	return resumed != nil && time.Since(*resumed) < leaseTime
}

// overdue asks the wall clock too, since the monotonic one stops while a machine sleeps.
func overdue(t time.Time) time.Duration {
	now := time.Now()
	return max(now.Sub(t), now.Round(0).Sub(t.Round(0)))
}

// Context ends when the lease does.
func (l *Lease) Context() context.Context { return l.ctx }

func (l *Lease) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.until.Store(nil)
	l.cancel()
}

// abandoned reports whether the lease lapsed so long ago that clients may have
// gone elsewhere, and what they sent here must not be served.
func (l *Lease) abandoned() bool {
	until := l.until.Load()
	return fencing && until != nil && overdue(*until) > leasePatience
}

// granted records a voter's answer to a ping.
func (l *Lease) granted(voter string, voters electorate, sent time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil || l.abandoned() {
		return
	}
	if l.voters != voters.key {
		l.voters = voters.key
		clear(l.grants)
	}
	l.grants[voter] = later(sent, l.grants[voter])
	var times []time.Time
	for _, id := range voters.ids {
		times = append(times, l.grants[id])
	}
	slices.SortFunc(times, func(a, b time.Time) int { return b.Compare(a) })
	if len(times) == 0 || times[len(times)/2].IsZero() {
		return
	}
	until := times[len(times)/2].Add(leaseTime)
	if old := l.until.Load(); old == nil || until.After(*old) {
		if old != nil && overdue(*old) >= 0 {
			l.resumed.Store(new(time.Now()))
		}
		l.until.Store(&until)
	}
}

// Lease returns the node's present lease, or nil if it has none. With a lease,
// Volume gives the epochs that it covers, or later ones.
func (n *Node) Lease() *Lease {
	if l := n.lease.Load(); l != nil && l.ctx.Err() == nil && (l.endless || l.until.Load() != nil) {
		return l
	}
	return nil
}

// keepLease starts a session whenever the node has none, until it leaves.
func (n *Node) keepLease(ctx context.Context) {
	for ctx.Err() == nil {
		session, err := n.hello(ctx)
		if errors.Is(err, ErrRemoved) {
			n.fail(err)
		}
		if err != nil {
			pause(ctx, retryPause)
			continue
		}
		l := newLease(n.ctx, session)
		n.lease.Store(l)
		for announced := false; !l.abandoned() && n.inSession(session); {
			wait := 2 * retryPause
			if !announced {
				if announced = l.until.Load() != nil; announced {
					n.announce()
				}
				n.wakePingers()
				wait = retryPause / 2
			}
			if !pause(ctx, wait) {
				return
			}
		}
		l.end()
		n.announce()
		if self, _ := n.peer(n.id.Name); !self.Leaving {
			n.event("quorum_lost", "this node lost touch with the cluster, and serves nothing until it is back")
		}
	}
}

func (n *Node) inSession(session uint64) bool {
	p, _ := n.peer(n.id.Name)
	return p.Up && p.Session == session
}

func (n *Node) hello(ctx context.Context) (session uint64, err error) {
	// A node that is being removed stays, since its vote may be needed for that.
	// A ping's answer tells it when it is out.
	if self, _ := n.peer(n.id.Name); self.Leaving && n.synced.Load() {
		return 0, errLeaving
	}
	if err := n.Sync(ctx); err != nil {
		return 0, err
	}
	self, _ := n.peer(n.id.Name)
	if self.ID != n.id.ID {
		return 0, ErrRemoved
	}
	self.Addr, self.Boot = n.id.Addr, n.boot
	return n.propose(ctx, command{Op: opHello, Node: self})
}

// Leave hands this node's volumes, and its leadership, to others without their
// waiting for its lease. The caller must have stopped serving them.
func (n *Node) Leave(ctx context.Context) error {
	n.stopLease()
	l := n.lease.Load()
	if n.Standalone() || l == nil {
		return nil
	}
	valid := l.Valid()
	l.end()
	if !valid {
		return ErrNoQuorum
	}
	_, err := n.propose(ctx, command{Op: opRelease, Node: peer{ID: n.id.ID, Name: n.id.Name, Session: l.session}})
	if err == nil && n.IsLeader() {
		err = n.stepDown(ctx)
	}
	return err
}
