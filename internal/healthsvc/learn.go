package healthsvc

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// saveEvery spaces out the saves of a model that has only learnt of healthy days.
const saveEvery = time.Hour

// learner keeps the leader's forests, one for each drive model.
type learner struct {
	emit   func(healthapi.Event)
	models map[string]*model
	stored map[string][]byte
	// base holds the models that new ones are copied from: the admin's, then the starters.
	base orf.Set
	// file identifies the admin's file as last read.
	file string
	// source is that file's, until adopt has compared it with the stored one.
	source *source
	// writes holds changes other than learning.
	writes map[string][]byte
}

type model struct {
	// Model is nil if the stored one is too new.
	*orf.Model
	stored []byte
	learnt bool
	due    time.Time
}

func newLearner(emit func(healthapi.Event)) *learner {
	return &learner{emit: emit, models: map[string]*model{}, writes: map[string][]byte{}}
}

// sync drops the models that another leader has changed, and reads the admin's file if it is a new one.
func (l *learner) sync(stored map[string][]byte, path string) error {
	l.stored = stored
	maps.DeleteFunc(l.models, func(family string, m *model) bool { return !bytes.Equal(m.stored, stored[modelPrefix+family]) })
	file := path
	if info, err := os.Stat(path); err == nil {
		file = fmt.Sprint(path, info.Size(), info.ModTime())
	}
	if l.base != nil && file == l.file {
		return nil
	}
	starter, err := orf.Starter()
	if err != nil {
		return fmt.Errorf("the built-in model: %w", err)
	}
	own, sum, err := readModels(path)
	l.file, l.base, l.source = file, append(own, starter...), &source{SHA256: sum}
	if err != nil {
		l.source = nil
		l.emit(healthapi.Event{Kind: "health_error", Message: fmt.Sprintf("keeping the present models: %v", err)})
	}
	return nil
}

// adopt starts over if the models began from another file. Models and tracks
// must go together, so it waits while any record is too new to be discarded.
func (l *learner) adopt(s *state) {
	if l.source == nil || s.countTooNew("") > 0 {
		return
	}
	next, stored := *l.source, l.stored
	if l.source = nil; next == s.source {
		return
	}
	s.source, l.stored = next, nil
	clear(l.models)
	for key := range stored {
		if strings.HasPrefix(key, modelPrefix) {
			l.writes[key] = nil
		}
	}
	// A track is laid out for one model.
	for id := range s.drives {
		r := s.edit(id)
		r.Track, r.Prediction = nil, nil
	}
}

func (l *learner) model(driveModel string) (*model, error) {
	family := orf.Family(driveModel)
	if m := l.models[family]; m != nil {
		return m, nil
	}
	m := &model{stored: l.stored[modelPrefix+family]}
	set, err := orf.Read(bytes.NewReader(m.stored))
	if err == nil {
		m.Model = set[0]
	} else if !isTooNew(err) {
		base, _ := l.base.For(family)
		if m.Model, err = base.CopyFor(family); err != nil {
			return nil, err
		}
		m.learnt = true
		for _, v := range healthapi.CounterValues(disk.Counters{}) {
			m.Extend(v.Attr)
		}
	}
	l.models[family] = m
	return m, nil
}

func (r *record) track() *orf.Drive {
	d := new(orf.Drive)
	_ = d.UnmarshalBinary(r.Track) // decodeDrive has checked it, and a drive without one is unseen
	return d
}

func (r *record) sample(id string) *health.Sample {
	return &health.Sample{Day: r.Today.Day, Serial: id, Model: r.Model, Values: r.Today.values()}
}

// feed takes in a drive's latest values, and predicts. A day's sample is learnt once the next day's begins.
func (l *learner) feed(id string, r *record, next sample) error {
	m, err := l.model(r.Model)
	if err != nil {
		return err
	}
	if m.Model == nil {
		r.Today, r.Prediction = &next, nil
		return nil
	}
	track := r.track()
	if r.Today != nil && next.Day > r.Today.Day {
		m.Learn(track, r.sample(id))
		m.learnt = true
		if r.Track, err = track.MarshalBinary(); err != nil {
			return err
		}
	}
	r.Today, r.Prediction = &next, nil
	today := r.sample(id)
	if !slices.ContainsFunc(today.Values, func(v health.Value) bool { return v.Attr.CountsErrors() && m.Knows(v.Attr) }) {
		return nil
	}
	p, info := m.Score(track, today), m.Info()
	r.Prediction = &prediction{Score: widen(p.Score), Threshold: widen(info.Threshold), Alarm: p.Reason, Streak: int(p.Streak), Trusted: info.Trusted}
	return nil
}

// widen keeps 0.1 from becoming 0.10000000149.
func widen(v float32) float64 {
	wide, _ := strconv.ParseFloat(strconv.FormatFloat(float64(v), 'g', -1, 32), 64)
	return wide
}

// fail labels the drive's queued days as those before a failure.
func (l *learner) fail(id string, r *record) error {
	if r.Today == nil {
		return nil
	}
	m, err := l.model(r.Model)
	if err != nil || m.Model == nil {
		return err
	}
	track, when := r.track(), health.DayOf(r.Down)
	if r.Today.SMART {
		when = r.Today.Day + health.Day(max(0, r.Down.Sub(r.Received)/day))
	}
	m.Learn(track, r.sample(id))
	m.Fail(track, when)
	m.learnt, m.due = true, time.Time{}
	return nil
}

// changes recalibrates and adds the models that are due to be saved.
func (l *learner) changes(into map[string][]byte, s *state, now time.Time) error {
	maps.Copy(into, l.writes)
	clear(l.writes)
	for family, m := range l.models {
		if !m.learnt || now.Before(m.due) {
			continue
		}
		m.Calibrate(func(yield func(*orf.Drive) bool) {
			for _, r := range s.drives {
				if r.Track != nil && orf.Family(r.Model) == family && !yield(r.track()) {
					return
				}
			}
		})
		var file bytes.Buffer
		if err := (orf.Set{m.Model}).Write(&file); err != nil {
			return err
		}
		m.stored, m.learnt, m.due = file.Bytes(), false, now.Add(saveEvery)
		into[modelPrefix+family] = m.stored
	}
	return nil
}
