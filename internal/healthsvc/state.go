package healthsvc

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// The keys of the host's records.
const (
	drivePrefix = "drive/" // and the member's id
	modelPrefix = "model/" // and the drive model
	startedKey  = "started"
	sourceKey   = "source"
)

// state is a decoded copy of the host's records, but for the models.
type state struct {
	log    *slog.Logger
	drives map[string]*record
	// started holds the times at which recent replacements began.
	started []time.Time
	// stored holds each record's bytes as last loaded or saved.
	stored map[string][]byte
	dirty  map[string]bool
	fit    fleetFit
}

func newState(log *slog.Logger) *state {
	return &state{log: log, drives: map[string]*record{}, stored: map[string][]byte{}, dirty: map[string]bool{}}
}

// sync decodes the records that someone else has changed.
func (s *state) sync(stored map[string][]byte) {
	for key, data := range stored {
		if bytes.Equal(data, s.stored[key]) {
			continue
		}
		var err error
		if id, ok := strings.CutPrefix(key, drivePrefix); ok {
			r := new(record)
			if err = json.Unmarshal(data, r); err == nil {
				s.drives[id] = r
			}
		} else if key == startedKey {
			err = json.Unmarshal(data, &s.started)
		} else {
			continue
		}
		if s.stored[key] = data; err != nil {
			s.log.Warn("a health record is unreadable, and starts afresh", "key", key, "error", err)
		}
	}
}

// edit returns a member's record, to be saved if it changes.
func (s *state) edit(id string) *record {
	s.dirty[id] = true
	return s.drives[id]
}

func (s *state) enrol(m healthapi.Member, now time.Time) {
	if s.drives[m.ID] == nil {
		s.drives[m.ID], s.dirty[m.ID] = newRecord(m, now), true
	}
}

// peek returns a member's record, or a blank one if the leader has yet to see it.
func (s *state) peek(m healthapi.Member, now time.Time) *record {
	if r := s.drives[m.ID]; r != nil {
		return r
	}
	return newRecord(m, now)
}

// changes adds the records that differ from the store, and takes them as saved.
func (s *state) changes(into map[string][]byte) error {
	put := func(key string, data []byte) {
		if !bytes.Equal(data, s.stored[key]) {
			into[key], s.stored[key] = data, data
		}
	}
	for id := range s.dirty {
		data, err := json.Marshal(s.drives[id])
		if err != nil {
			return err
		}
		put(drivePrefix+id, data)
	}
	clear(s.dirty)
	if s.started == nil {
		return nil
	}
	data, err := json.Marshal(s.started)
	put(startedKey, data)
	return err
}
