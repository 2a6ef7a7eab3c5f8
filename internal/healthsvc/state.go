package healthsvc

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// The keys of the host's records.
const (
	drivePrefix = "drive/" // and the member's id
	modelPrefix = "model/" // and the drive model
	startedKey  = "started"
	sourceKey   = "source"
)

// started is the record that the cap rests on.
type started struct {
	// Times are when recent replacements began.
	Times []time.Time `json:"times,omitempty"`
	// Lost is when this record was found damaged.
	Lost time.Time `json:"lost,omitzero"`
}

// source is the record of which file the models began from.
type source struct {
	SHA256 string `json:"sha256,omitempty"`
}

// state is a decoded copy of the host's records, but for the models.
type state struct {
	// drives leaves out those whose records are too new.
	drives  map[string]*record
	started started
	source  source
	// unreadable holds why records could not be decoded, by key.
	unreadable map[string]error
	// stored holds each record's bytes as last loaded or saved.
	stored map[string][]byte
	dirty  map[string]bool
	fit    fleetFit
}

func newState() *state {
	return &state{drives: map[string]*record{}, unreadable: map[string]error{}, stored: map[string][]byte{}, dirty: map[string]bool{}}
}

// sync decodes the records that someone else has changed.
func (s *state) sync(stored map[string][]byte, now time.Time) {
	for key := range s.unreadable {
		if stored[key] == nil {
			delete(s.unreadable, key)
			delete(s.stored, key)
		}
	}
	for key, data := range stored {
		if bytes.Equal(data, s.stored[key]) {
			continue
		}
		s.stored[key] = data
		delete(s.unreadable, key)
		if err := s.decode(key, data, now); err != nil {
			s.unreadable[key] = err
		}
	}
}

func (s *state) decode(key string, data []byte, now time.Time) error {
	switch {
	case strings.HasPrefix(key, drivePrefix):
		return s.decodeDrive(key[len(drivePrefix):], data)
	case strings.HasPrefix(key, modelPrefix):
		// Every node must know whether it can vouch for the predictions in the drives' records.
		_, err := orf.Read(bytes.NewReader(data))
		return err
	case key == startedKey:
		r, err := healthapi.DecodeRecord[started](data)
		if err != nil {
			r = &started{Lost: now.UTC()}
		}
		s.started = *r
		return err
	case key == sourceKey:
		r, err := healthapi.DecodeRecord[source](data)
		if err != nil {
			r = &source{}
		}
		s.source = *r
		return err
	}
	return nil
}

func (s *state) decodeDrive(id string, data []byte) error {
	delete(s.drives, id)
	r, err := healthapi.DecodeRecord[record](data)
	if err != nil {
		return err
	}
	if r.Track != nil {
		err = new(orf.Drive).UnmarshalBinary(r.Track)
	}
	if isTooNew(err) {
		return err
	}
	if s.drives[id] = r; err != nil {
		s.edit(id).forget()
		return fmt.Errorf("the drive's track: %w", err)
	}
	return nil
}

// edit returns a member's record, to be saved if it changes.
func (s *state) edit(id string) *record {
	s.dirty[id] = true
	return s.drives[id]
}

func (s *state) enrol(m healthapi.Member, now time.Time) {
	if s.drives[m.ID] == nil && !s.tooNew(drivePrefix+m.ID) {
		s.drives[m.ID], s.dirty[m.ID] = newRecord(m, now), true
	}
}

// peek returns a member's record, or a blank one if the leader has yet to see it or it is too new.
func (s *state) peek(m healthapi.Member, now time.Time) *record {
	if r := s.drives[m.ID]; r != nil {
		return r
	}
	return newRecord(m, now)
}

// changes adds the records that differ from the store, and takes them as saved.
func (s *state) changes(into map[string][]byte) error {
	var errs []error
	for id := range s.dirty {
		errs = append(errs, put(s, into, drivePrefix+id, s.drives[id]))
	}
	clear(s.dirty)
	if s.started.Times != nil || s.stored[startedKey] != nil {
		errs = append(errs, put(s, into, startedKey, &s.started))
	}
	if s.source.SHA256 != "" || s.stored[sourceKey] != nil {
		errs = append(errs, put(s, into, sourceKey, &s.source))
	}
	return errors.Join(errs...)
}

func put[T record | started | source](s *state, into map[string][]byte, key string, r *T) error {
	if s.tooNew(key) {
		return nil
	}
	data, err := healthapi.EncodeRecord(r)
	if err == nil && !bytes.Equal(data, s.stored[key]) {
		into[key], s.stored[key] = data, data
		delete(s.unreadable, key)
	}
	return err
}
