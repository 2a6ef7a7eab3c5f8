package raid

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// A member joins an entry of the roster to the disk that was offered for it.
// One with no ID is an offer that the array does not recognise.
type member struct {
	format.Member
	tally  *tally
	link   *link // nil while it is out
	joined int

	// These need only mu.
	offer    Member        // Disk is set only while the array holds it without a link
	leaving  *link         // its last link
	released chan struct{} // closed once no call is left on that link, and no probe is under way
	obstacle string        // why it has not come back
	changed  time.Time     // when it last came in or went out
	retryAt  time.Time
	drops    int // recent ones
}

func newID() (id format.ID) {
	_, _ = rand.Read(id[:]) // it never fails
	return id
}

func newMember(offer Member) *member {
	released := make(chan struct{})
	close(released)
	return &member{
		Member: format.Member{Name: offer.Name, Role: format.Missing, Slot: format.NoSlot},
		tally:  &tally{}, offer: offer, released: released, changed: time.Now(),
	}
}

func (m *member) known() bool { return m.ID != format.ID{} }

// christen gives the member a new identity, with no history.
func (m *member) christen() {
	m.Member = format.Member{ID: newID(), Name: m.Name, Role: format.Spare, Slot: format.NoSlot, Added: time.Now().Unix()}
	m.tally = &tally{}
}

// connect puts the member on a link. The caller holds labelMu and mu.
func (m *member) connect(l *link) {
	l.tally.Store(m.tally)
	l.connected.Store(true)
	m.link, m.offer.Disk, m.obstacle, m.changed = l, nil, "", time.Now()
}

func checkNames(members []Member) error {
	if len(members) > format.MaxRoster {
		return fmt.Errorf("an array takes at most %d members and spares, not %d", format.MaxRoster, len(members))
	}
	seen := map[string]bool{}
	for _, m := range members {
		if m.Name == "" || len(m.Name) > 255 || seen[m.Name] {
			return fmt.Errorf("member name %q is empty, longer than 255 bytes or used twice", m.Name)
		}
		seen[m.Name] = true
	}
	return nil
}

// find returns the first member that match accepts, or nil.
func (a *Array) find(match func(*member) bool) *member {
	a.mu.Lock()
	defer a.mu.Unlock()
	if i := slices.IndexFunc(a.members, match); i >= 0 {
		return a.members[i]
	}
	return nil
}

func (a *Array) named(name string) (*member, error) {
	if m := a.find(func(m *member) bool { return m.Name == name }); m != nil {
		return m, nil
	}
	return nil, fmt.Errorf("%w: %q", ErrNoMember, name)
}

func (a *Array) inSlot(slot int, role format.Role) *member {
	return a.find(func(m *member) bool { return m.Slot == slot && m.Role == role })
}

// state returns a copy of a member, to decide by.
func (a *Array) state(m *member) member {
	a.mu.Lock()
	defer a.mu.Unlock()
	return *m
}

func (a *Array) nameOf(l *link) string {
	if m := a.find(func(m *member) bool { return m.link == l }); m != nil {
		return a.state(m).Name
	}
	return ""
}

// release lets go of a member's last link in the background, once the calls on it
// have ended. Until then the member cannot return, so a late write harms nothing.
func (a *Array) release(m *member) {
	a.mu.Lock()
	l, released, reopens := m.leaving, make(chan struct{}), m.offer.Reopen != nil
	l.out.Store(true)
	m.released = released
	if !reopens {
		m.offer.Disk = l.disk
	}
	a.mu.Unlock()
	go func() {
		defer close(released)
		l.awaitIdle(a.background)
		if reopens {
			_ = l.disk.Close() // it is out, so nothing depends on its last flush
		}
		a.forget(l)
	}()
}

func (a *Array) forget(l *link) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.links, l)
}

func (l *link) awaitIdle(ctx context.Context) {
	for pause := 50 * time.Microsecond; l.calls.Load() > 0 && sleep(ctx, pause); {
		pause = min(2*pause, 100*time.Millisecond)
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// closeWait is how long Close waits for members that are already out.
const closeWait = 2 * time.Second

// closeMembers closes every disk, and waits for none that hangs.
func (a *Array) closeMembers() error {
	members := a.roll()
	return parallel(len(members), len(members), func(i int) error {
		m := a.state(members[i])
		wait := min(closeWait, a.options.Timeout)
		if m.link != nil {
			if m.link.out.Store(true); !m.link.isHung() {
				wait = a.options.Timeout
			}
		}
		ctx, cancel := context.WithTimeout(context.Background(), wait)
		defer cancel()
		closed := make(chan error, 1)
		go func() {
			if m.link == nil {
				<-m.released
				closed <- closeDisk(a.state(members[i]).offer.Disk)
				return
			}
			if !m.link.isHung() {
				m.link.awaitIdle(ctx)
			}
			closed <- m.link.disk.Close()
		}()
		select {
		case err := <-closed:
			if err != nil && m.Role == format.Active {
				return fmt.Errorf("closing %s: %w", m.Name, err)
			}
		case <-ctx.Done():
		}
		return nil
	})
}

func closeDisk(d disk.Disk) error {
	if d == nil {
		return nil
	}
	return d.Close()
}
