// Package healthsvc is the daemon's health service. Every node polls its own
// drives and can report; the leader learns, decides and starts replacements.
// All that it knows is in the host's replicated records, so any node can take over.
package healthsvc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// roundTimeout bounds one round, which calls on other nodes.
const roundTimeout = time.Minute

// Service is safe for concurrent use.
type Service struct {
	host healthapi.Host
	log  *slog.Logger
	now  func() time.Time

	// The leader's copy of the records, and the models. Held across calls to the host.
	writeMu sync.Mutex
	state   *state
	learner *learner
	// retry holds the time before which a member's failed replacement isn't tried again.
	retry map[string]time.Time
	// The unreadable records and settings that have been announced.
	complained  map[string]error
	badSettings bool

	// A second copy, so that a report never waits for a round.
	readMu sync.Mutex
	view   *state
}

// New returns a service that does nothing until Run.
func New(host healthapi.Host, log *slog.Logger) *Service {
	return &Service{
		host: host, log: log, now: time.Now,
		state: newState(), view: newState(), learner: newLearner(host.Emit), retry: map[string]time.Time{},
	}
}

// settings fills in the defaults. It is update that announces unreadable ones.
func (s *Service) settings() healthapi.Settings {
	settings, _ := s.host.Settings()
	return settings.WithDefaults()
}

// Run works until ctx ends.
func (s *Service) Run(ctx context.Context) {
	p := newPoller(s.host)
	defer p.wait()
	var last time.Time
	lastError := ""
	for {
		// The interval is read anew at least every second, since apply can change it.
		settings := s.settings()
		interval := time.Duration(settings.Interval)
		if time.Since(last) >= interval && settings.Mode != policy.Off {
			last = time.Now()
			if err := s.round(ctx, p); err == nil {
				lastError = ""
			} else if ctx.Err() == nil && err.Error() != lastError {
				lastError = err.Error()
				s.log.Warn("health check put off", "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(interval, time.Second)):
		}
	}
}

func (s *Service) round(ctx context.Context, p *poller) error {
	roundCtx, cancel := context.WithTimeout(ctx, roundTimeout)
	defer cancel()
	members, err := s.members(roundCtx)
	if err != nil {
		return err
	}
	p.poll(ctx, members)
	if err = p.submit(roundCtx); !s.host.Leader() {
		return err
	}
	return errors.Join(err, s.update(roundCtx, members, func(now time.Time) error {
		s.observe(roundCtx, members, now)
		return s.act(roundCtx, members, now)
	}))
}

// members leaves out those without a label, which are in no array yet.
func (s *Service) members(ctx context.Context) ([]healthapi.Member, error) {
	all, err := s.host.Members(ctx)
	if err != nil {
		return nil, fmt.Errorf("listing members: %w", err)
	}
	var members []healthapi.Member
	for _, m := range all {
		if m.ID != "" {
			members = append(members, m)
		}
	}
	return members, nil
}

// update brings the leader's state up to date, gives each member a record, runs change and saves the result.
func (s *Service) update(ctx context.Context, members []healthapi.Member, change func(now time.Time) error) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	stored, err := s.host.Load(ctx)
	if err != nil {
		return fmt.Errorf("loading drive history: %w", err)
	}
	now := s.now()
	s.state.sync(stored, now)
	s.state.dropOrphans()
	settings, settingsErr := s.host.Settings()
	s.complain(settingsErr)
	if err := s.learner.sync(stored, settings.Model); err != nil {
		return err
	}
	// Unreadable settings name no file, which is not the admin dropping it.
	if settingsErr == nil {
		s.learner.adopt(s.state)
	}
	for _, m := range members {
		s.state.enrol(m, now)
	}
	return errors.Join(change(now), s.save(ctx, now))
}

func (s *Service) save(ctx context.Context, now time.Time) error {
	changes := map[string][]byte{}
	err := errors.Join(s.state.changes(changes), s.learner.changes(changes, s.state, now))
	if err == nil && len(changes) > 0 {
		err = s.host.Save(ctx, changes)
	}
	if err != nil {
		// Whether it was stored is unknown, so start again from the store.
		s.state, s.learner = newState(), newLearner(s.host.Emit)
		return fmt.Errorf("saving drive history: %w", err)
	}
	return nil
}

// read runs fn on the stored records.
func (s *Service) read(ctx context.Context, fn func(*state, time.Time)) error {
	s.readMu.Lock()
	defer s.readMu.Unlock()
	stored, err := s.host.Load(ctx)
	if err != nil {
		return fmt.Errorf("loading drive history: %w", err)
	}
	now := s.now()
	s.view.sync(stored, now)
	fn(s.view, now)
	return nil
}
