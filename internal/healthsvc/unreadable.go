package healthsvc

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// recordTooNew is why a drive's readings are skipped, and its history isn't shown.
const recordTooNew = "the drive's record needs a newer vlsd"

func isTooNew(err error) bool {
	return errors.Is(err, orf.ErrVersion) || errors.Is(err, disk.ErrVersion)
}

// tooNew reports whether a newer vlsd wrote the record, which must then stay as it is.
func (s *state) tooNew(key string) bool { return isTooNew(s.unreadable[key]) }

func (s *state) countTooNew(prefix string) (n int) {
	for key, err := range s.unreadable {
		if strings.HasPrefix(key, prefix) && isTooNew(err) {
			n++
		}
	}
	return n
}

// hold says why no drive may be replaced automatically, if so. One drive's record
// bears on the others, through the fleet's fit, twin serials and the spares.
func (s *state) hold(now time.Time) string {
	switch {
	case s.tooNew(startedKey) || s.countTooNew(drivePrefix) > 0:
		return "some health records need a newer vlsd, so nothing is replaced automatically"
	case now.Sub(s.started.Lost) < policy.CapPeriod:
		return "the record of recent replacements was lost, so the cap can't be kept for 7 days"
	}
	return ""
}

// prediction returns the drive's, unless its readings have stopped or its model can't be read.
func (s *state) prediction(r *record, now time.Time) *prediction {
	if r.Today != nil && r.Today.SMART && now.Sub(r.Received) > staleAfter {
		return nil
	}
	if len(s.unreadable) > 0 && s.unreadable[modelPrefix+orf.Family(r.Model)] != nil {
		return nil
	}
	return r.Prediction
}

// dropOrphans forgets the predictions of damaged models, which would otherwise count again once those start afresh.
func (s *state) dropOrphans() {
	if len(s.unreadable) == 0 {
		return
	}
	for id, r := range s.drives {
		if err := s.unreadable[modelPrefix+orf.Family(r.Model)]; err != nil && !isTooNew(err) && r.Prediction != nil {
			s.edit(id).Prediction = nil
		}
	}
}

// complain announces what has become unreadable, in one event for each kind of
// trouble: an upgrade may bring thousands of records at once.
func (s *Service) complain(settingsErr error) {
	emit := func(format string, args ...any) {
		s.host.Emit(healthapi.Event{Kind: "health_error", Message: fmt.Sprintf(format, args...)})
	}
	if settingsErr != nil && !s.badSettings {
		emit("the health settings can't be read, so the mode is advise: %v", settingsErr)
	}
	var newer, damaged []string
	unreadable := s.state.unreadable
	for key, err := range unreadable {
		switch before := s.complained[key]; {
		case before != nil && isTooNew(before) == isTooNew(err):
		case isTooNew(err):
			newer = append(newer, key)
		default:
			damaged = append(damaged, key)
		}
	}
	s.badSettings, s.complained = settingsErr != nil, maps.Clone(unreadable)
	if len(newer) > 0 {
		first := slices.Min(newer)
		emit("health records from a newer vlsd are left untouched and unused, so upgrade this node (%d; first %q: %v)", len(newer), first, unreadable[first])
	}
	if len(damaged) > 0 {
		first := slices.Min(damaged)
		emit("damaged health records start afresh (%d; first %q: %v)", len(damaged), first, unreadable[first])
	}
}
