package orf

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

// Source is a set of daily samples, such as a drivestats.Daily.
type Source interface {
	// Models lists the drive models.
	Models() []string
	// Attrs lists the attributes that a drive model reports.
	Attrs(driveModel string) []health.Attr
	// Replay calls fn for each sample in date order, and may be called again.
	Replay(fn func(*health.Sample) error) error
}

// ErrNothingToLearn means that no drive model has both failed and healthy drives.
var ErrNothingToLearn = errors.New("nothing to learn from")

// Untrained says why a drive model got no model.
type Untrained struct {
	DriveModel string `json:"model"`
	Reason     string `json:"reason"`
}

// fleet is the drives of one model, by serial number.
type fleet map[string]*Drive

func (f fleet) drive(serial string) *Drive {
	d := f[serial]
	if d == nil {
		d = new(Drive)
		f[serial] = d
	}
	return d
}

// families groups the source's names for drive models by Family, and gives those of cfg.Attrs that each reports.
func families(src Source, cfg Config) (familyOf map[string]string, attrs map[string][]health.Attr) {
	familyOf, attrs = map[string]string{}, map[string][]health.Attr{}
	for _, name := range src.Models() {
		family := Family(name)
		used := slices.DeleteFunc(slices.Concat(attrs[family], src.Attrs(name)), func(a health.Attr) bool { return !cfg.Uses(a) })
		slices.Sort(used)
		familyOf[name], attrs[family] = family, slices.Compact(used)
	}
	return familyOf, attrs
}

// trainee is a model in training, with its drives.
type trainee struct {
	*Model
	drives fleet
	// watch, if set, sees each labelled sample.
	watch func(forest.Sample)
}

func (t *trainee) label(s forest.Sample, in forest.Stratum) {
	if t.watch != nil {
		t.watch(s)
	}
	if t.cfg.Replay {
		t.remember(s, in) // every tree is regrown at the end, so none need learn on the way
	} else {
		t.learn(s, in)
	}
}

// class trains the models of all drive models side by side.
type class struct {
	src       Source
	familyOf  map[string]string
	trainees  map[string]*trainee
	untrained []Untrained
}

func newClass(src Source, cfg Config) (*class, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	familyOf, attrs := families(src, cfg)
	c := &class{src: src, familyOf: familyOf, trainees: map[string]*trainee{}}
	for _, family := range slices.Sorted(maps.Keys(attrs)) {
		if cfg.Attrs = attrs[family]; len(cfg.Attrs) == 0 {
			c.drop(family, "it has values for none of the attributes in use")
			continue
		}
		m, err := newModel(family, cfg)
		if err != nil {
			return nil, err
		}
		c.trainees[family] = &trainee{Model: m}
	}
	return c, nil
}

func (c *class) drop(family, reason string) {
	delete(c.trainees, family)
	c.untrained = append(c.untrained, Untrained{family, reason})
}

// pass replays the source to drives that start out unseen.
func (c *class) pass(ctx context.Context, fn func(*trainee, *Drive, *health.Sample)) error {
	for _, t := range c.trainees {
		t.drives = fleet{}
	}
	return replay(ctx, c.src, func(s *health.Sample) error {
		if t := c.trainees[c.familyOf[s.Model]]; t != nil {
			fn(t, t.drives.drive(s.Serial), s)
		}
		return nil
	})
}

// study makes one pass in date order, and drops the models that it leaves with nothing to go on.
func (c *class) study(ctx context.Context) error {
	err := c.pass(ctx, func(t *trainee, d *Drive, s *health.Sample) {
		t.day = s.Day
		if t.enqueue(d, s, t.label); s.Failed {
			t.fail(d, s.Day, t.label)
		}
	})
	for _, family := range slices.Sorted(maps.Keys(c.trainees)) {
		switch t := c.trainees[family]; {
		case t.own == 0:
			c.drop(family, "none of its drives failed")
		case len(worstDays(maps.Values(t.drives), 1)) == 0:
			c.drop(family, fmt.Sprintf("no healthy drive was seen for more than %d days", t.cfg.Days))
		}
	}
	return err
}

// Train learns a model for each drive model in one pass, and sets the alarms'
// thresholds in a second. It returns an error if it could learn none, and
// ctx's error if ctx ends first.
func Train(ctx context.Context, src Source, cfg Config) (Set, []Untrained, error) {
	c, err := newClass(src, cfg)
	if err != nil {
		return nil, nil, err
	}
	if err := c.study(ctx); err != nil {
		return nil, nil, err
	}
	if len(c.trainees) == 0 {
		return nil, c.untrained, nothingToLearn(c.untrained)
	}
	for _, t := range c.trainees {
		if !cfg.Replay {
			continue
		}
		if err := regrow(ctx, t.forest, cfg.Trees, t.recall()); err != nil {
			return nil, nil, err
		}
	}
	err = c.pass(ctx, func(t *trainee, d *Drive, s *health.Sample) {
		if q := t.enqueue(d, s, func(forest.Sample, forest.Stratum) {}); q != nil {
			q.risk = t.forest.ScoreUnseen(q.x, d.group)
		}
		d.failed = d.failed || s.Failed
	})
	if err != nil {
		return nil, nil, err
	}
	var set Set
	for _, family := range slices.Sorted(maps.Keys(c.trainees)) {
		t := c.trainees[family]
		peaks := worstDays(maps.Values(t.drives), 1)
		t.setThreshold(peaks, len(peaks))
		keep := min(len(peaks), maxPeaks, 100+int(5*cfg.FalseAlarms*float64(len(peaks))))
		t.alarm.peaks, t.alarm.healthy = slices.Clone(peaks[:keep]), len(peaks)
		set = append(set, t.Model)
	}
	return set, c.untrained, nil
}

func nothingToLearn(untrained []Untrained) error {
	switch len(untrained) {
	case 0:
		return fmt.Errorf("%w: there are no usable rows", ErrNothingToLearn)
	case 1:
		return fmt.Errorf("%w: model %q: %s", ErrNothingToLearn, untrained[0].DriveModel, untrained[0].Reason)
	}
	return fmt.Errorf("%w: none of the %d drive models has both failed drives and healthy ones seen for more than the horizon", ErrNothingToLearn, len(untrained))
}

// Scorer scores the samples of many drives, each in date order, without learning.
type Scorer struct {
	set    Set
	fleets map[string]*trainee
}

// NewScorer returns a scorer for a set that isn't empty.
func NewScorer(set Set) *Scorer { return &Scorer{set: set, fleets: map[string]*trainee{}} }

// Score is Model.Score with the model that Set.For chooses.
func (sc *Scorer) Score(s *health.Sample) Prediction {
	t := sc.fleets[s.Model]
	if t == nil {
		m, _ := sc.set.For(s.Model)
		t = &trainee{Model: m, drives: fleet{}}
		sc.fleets[s.Model] = t
	}
	return t.Score(t.drives.drive(s.Serial), s)
}
