package healthsvc

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a Host in memory, with a clock that the test moves.
type site struct {
	t       *testing.T
	service *Service

	mu                  sync.Mutex
	now                 time.Time
	settings            healthapi.Settings
	storedSettings      []byte // if set, stands in for settings
	follower            bool
	members             []healthapi.Member
	records             map[string][]byte
	events              []healthapi.Event
	replaced            []string
	saves               int
	saveErr, replaceErr error
}

// newSite makes arrays v0, v1, ... of the members d0 to d3 and the spare s. An id and a serial are like v0d1.
func newSite(t *testing.T, arrays int) *site {
	s := &site{t: t, now: time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC), records: map[string][]byte{}}
	for a := range arrays {
		for _, name := range []string{"d0", "d1", "d2", "d3", "s"} {
			volume, state := fmt.Sprint("v", a), stateActive
			if name == "s" {
				state = stateSpare
			}
			s.members = append(s.members, healthapi.Member{ID: volume + name, Serial: volume + name, Volume: volume, Name: name, State: state, Added: s.now})
		}
	}
	s.restart()
	return s
}

// restart stands for a restart, or for another node becoming the leader.
func (s *site) restart() {
	s.service = New(s, slog.New(slog.DiscardHandler))
	s.service.now = func() time.Time { return s.now }
}

func (s *site) member(id string) *healthapi.Member {
	return &s.members[slices.IndexFunc(s.members, func(m healthapi.Member) bool { return m.ID == id })]
}

// after moves the clock on and runs one round.
func (s *site) after(d time.Duration) {
	s.t.Helper()
	s.now = s.now.Add(d)
	if err := s.service.round(s.t.Context(), newPoller(s)); err != nil && s.saveErr == nil {
		s.t.Fatal(err)
	}
}

func (s *site) ingest(readings ...healthapi.Reading) healthapi.IngestResult {
	s.t.Helper()
	result, err := s.service.Ingest(s.t.Context(), readings)
	if err != nil {
		s.t.Fatal(err)
	}
	return result
}

func (s *site) report(id string) healthapi.MemberReport {
	s.t.Helper()
	r, err := s.service.Report(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	return r.Members[slices.IndexFunc(r.Members, func(m healthapi.MemberReport) bool { return m.Volume+m.Name == id })]
}

func (s *site) lifetime(serial string) healthapi.Lifetime {
	s.t.Helper()
	all, err := s.service.Fleet(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	return all.Drives[slices.IndexFunc(all.Drives, func(l healthapi.Lifetime) bool { return l.Serial == serial })]
}

func (s *site) wantReplaced(ids ...string) {
	s.t.Helper()
	if !slices.Equal(s.replaced, ids) {
		s.t.Fatalf("replaced %v, want %v; events %v", s.replaced, ids, s.events)
	}
}

func (s *site) wantEvents(kinds ...string) {
	s.t.Helper()
	if !slices.EqualFunc(s.events, kinds, func(e healthapi.Event, kind string) bool { return e.Kind == kind && e.Message != "" }) {
		s.t.Fatalf("events %v, want %v", s.events, kinds)
	}
}

func (s *site) Settings() (healthapi.Settings, error) {
	if s.storedSettings != nil {
		return healthapi.DecodeSettings(s.storedSettings)
	}
	return s.settings, nil
}

func (s *site) Leader() bool                  { return !s.follower }
func (s *site) Local(m healthapi.Member) bool { return m.Node == "" }

func (s *site) Members(context.Context) ([]healthapi.Member, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.members), nil
}

func (s *site) Submit(ctx context.Context, readings []healthapi.Reading) error {
	_, err := s.service.Ingest(ctx, readings)
	return err
}

func (s *site) Replace(_ context.Context, m healthapi.Member) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.replaceErr == nil {
		spare := s.member(m.Volume + "s")
		spare.State, spare.Replaces, s.replaced = stateRebuilding, m.Name, append(s.replaced, m.ID)
	}
	return s.replaceErr
}

func (s *site) CountSMARTWarning(_ context.Context, m healthapi.Member) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.member(m.ID).Counters.SMARTWarnings++
	return nil
}

func (s *site) Emit(e healthapi.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = append(s.events, e)
}

func (s *site) Load(context.Context) (map[string][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.records), nil
}

func (s *site) Save(_ context.Context, records map[string][]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.saveErr == nil {
		s.saves++
		maps.Copy(s.records, records)
		maps.DeleteFunc(s.records, func(_ string, v []byte) bool { return len(v) == 0 })
	}
	return s.saveErr
}
