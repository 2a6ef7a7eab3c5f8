package orf

import (
	"math/rand/v2"
	"slices"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

const (
	// renewDays is how long it takes for every tree to be regrown, under Replay.
	renewDays = 30
	// enoughFailures is how many failures a model must have seen of its own drive
	// model to be trusted, and in its memory to regrow trees that knew more.
	enoughFailures = 20
	// Under Focus a healthy drive's first days with new errors weigh focusGain times
	// more, and later ones less: however often it alarms, it is one false alarm.
	focusGain, focusFade = 11, 0.1
)

// Model is the forest for one drive model. It is not safe for concurrent use.
type Model struct {
	cfg    Config
	name   string
	schema schema
	// informed is set for each attribute that has been seen on a drive that failed.
	informed []bool
	forest   *forest.Forest
	memory   forest.Memory
	alarm    calibration

	samples int64
	// failures counts those behind the trees, own those of this drive model, and
	// remembered those that went into the memory.
	failures, own, remembered int
	day                       health.Day

	rng     *rand.Rand
	scratch []byte
}

// newModel returns a model that has learnt nothing, and never alarms until it is
// calibrated. It uses all of cfg.Attrs.
func newModel(driveModel string, cfg Config) (*Model, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	m := &Model{
		cfg: cfg, name: Family(driveModel), schema: schema{trends: cfg.Trends},
		forest: forest.New(cfg.params()), alarm: calibration{threshold: 1},
		rng: rand.New(rand.NewPCG(uint64(cfg.Seed), 0)),
	}
	m.Extend(cfg.Attrs...)
	return m, nil
}

// Extend makes the model track more attributes, to learn from in future.
func (m *Model) Extend(attrs ...health.Attr) {
	for _, a := range attrs {
		if a <= health.SMARTWarnings && !slices.Contains(m.schema.attrs, a) {
			m.schema.attrs, m.informed = append(m.schema.attrs, a), append(m.informed, false)
		}
	}
	m.cfg.Attrs = m.schema.attrs
	m.scratch = make([]byte, m.schema.width())
}

// Info describes a model.
type Info struct {
	DriveModel string   `json:"model"`
	Attributes []string `json:"attributes"`
	Samples    int64    `json:"samples"`
	// Failures counts the failed drives of this model that it learnt from.
	Failures int `json:"failures"`
	// Healthy counts the drives on which the threshold was set.
	Healthy       int     `json:"healthy_drives"`
	Threshold     float32 `json:"threshold"`
	Trees         int     `json:"trees"`
	Nodes         int     `json:"nodes"`
	TreesReplaced int64   `json:"trees_replaced"`
	// Trusted is set once it has seen enough of this drive model for its alarm to be acted on.
	Trusted bool `json:"trusted"`
}

// Info describes the model as it is now.
func (m *Model) Info() Info {
	info := Info{
		DriveModel: m.name, Samples: m.samples, Failures: m.own, Healthy: m.alarm.basis, Threshold: m.alarm.threshold,
		Trees: m.cfg.Trees, Nodes: m.forest.Nodes(), TreesReplaced: m.forest.Replaced,
		Trusted: m.own >= enoughFailures && m.alarm.basis >= m.enoughHealthy(),
	}
	for _, a := range m.schema.attrs {
		info.Attributes = append(info.Attributes, a.String())
	}
	return info
}

// Knows reports whether the model has seen a on a failing drive. A prediction
// from values of which it knows none says nothing.
func (m *Model) Knows(a health.Attr) bool {
	i := slices.Index(m.schema.attrs, a)
	return i >= 0 && m.informed[i]
}

// Score moves d on by one sample and predicts from it and the earlier ones. It
// doesn't look at s.Failed, and learns nothing. A sample that isn't of a later
// day than d's last is ignored.
func (m *Model) Score(d *Drive, s *health.Sample) Prediction {
	if days := d.begin(s); days > 0 {
		m.schema.advance(&d.history, s.Values, days, m.scratch)
		m.predict(d, m.scratch)
	}
	return d.last
}

// Learn is Score, and then queues the sample. Those that have waited out the
// horizon are learnt as negative; if s.Failed, the rest are learnt as positive.
func (m *Model) Learn(d *Drive, s *health.Sample) Prediction {
	m.renew(s.Day)
	if q := m.enqueue(d, s, m.learn); q != nil {
		q.risk = m.predict(d, q.x)
		// The forest changes, so the worst day so far is judged anew before a rival leaves the queue.
		if d.worst != nil && (q.stratum != forest.Quiet || d.healthyDays%renewDays == 1) {
			d.worstRisk = m.forest.ScoreUnseen(d.worst, d.group)
		}
	}
	if s.Failed {
		m.Fail(d, s.Day)
	}
	return d.last
}

// Fail tells the model that d failed on the given day. A drive that is merely
// removed needs no call: its queue labels nothing.
func (m *Model) Fail(d *Drive, day health.Day) { m.fail(d, day, m.learn) }

// labeller receives a sample whose label has become known.
type labeller func(forest.Sample, forest.Stratum)

func (m *Model) learn(s forest.Sample, in forest.Stratum) {
	m.forest.Learn(s, m.recall)
	m.remember(s, in)
}

func (m *Model) remember(s forest.Sample, in forest.Stratum) {
	if m.samples++; m.cfg.Replay {
		m.memory.Add(s, in, m.rng)
	}
}

// recall returns nothing while the memory knows much less than the trees do.
func (m *Model) recall() []forest.Sample {
	if !m.cfg.Replay || m.remembered == 0 || m.remembered < min(m.failures, enoughFailures) {
		return nil
	}
	return m.memory.Recall()
}

// renew regrows the trees whose turn has come by the given day.
func (m *Model) renew(day health.Day) {
	if day <= m.day {
		return
	}
	due := int(day)*m.cfg.Trees/renewDays - int(m.day)*m.cfg.Trees/renewDays
	m.day = day
	if samples := m.recall(); samples != nil {
		m.forest.Regrow(due, samples)
	}
}

// enqueue returns the sample's place in the queue, or nil if it was ignored.
func (m *Model) enqueue(d *Drive, s *health.Sample, label labeller) *queued {
	if d.failed {
		return nil
	}
	days := d.begin(s)
	if days == 0 {
		return nil
	}
	x := m.expire(d, s.Day, label)
	if len(x) != len(m.scratch) {
		x = make([]byte, len(m.scratch))
	}
	q := queued{x: x, day: s.Day, weight: float32(m.cfg.LambdaN)}
	q.stratum = m.schema.advance(&d.history, s.Values, days, x)
	if m.cfg.Focus && q.stratum == forest.Active {
		q.weight *= focusGain / (1 + focusFade*float32(d.active))
	}
	d.queue = append(d.queue, q)
	return &d.queue[len(d.queue)-1]
}

// expire labels as negative the samples that are a horizon older than day, and returns a vector to reuse.
func (m *Model) expire(d *Drive, day health.Day, label labeller) (free []byte) {
	n := 0
	for ; n < len(d.queue) && int(day-d.queue[n].day) >= m.cfg.Days; n++ {
		q := d.queue[n]
		label(forest.Sample{X: q.x, Group: d.group, Weight: q.weight}, q.stratum)
		if d.healthyDays++; q.risk >= d.worstRisk {
			d.worst, d.worstRisk = append(d.worst[:0], q.x...), q.risk
		}
		if d.healthyDays%renewDays == 0 {
			d.lately = [2]float32{0, d.lately[0]}
		}
		d.lately[0], free = max(d.lately[0], q.risk), q.x
	}
	d.queue = slices.Delete(d.queue, 0, n)
	return free
}

func (m *Model) fail(d *Drive, day health.Day, label labeller) {
	if d.failed {
		return
	}
	d.failed = true
	m.expire(d, day, label)
	if len(d.queue) == 0 {
		return
	}
	m.failures, m.own, m.remembered = m.failures+1, m.own+1, m.remembered+1
	for i, t := range d.tracks[:min(len(d.tracks), len(m.informed))] {
		m.informed[i] = m.informed[i] || t.known
	}
	// An alarm weeks before a failure isn't false, so those days shouldn't teach that it is.
	m.memory.Forget(d.group)
	for _, q := range d.queue {
		label(forest.Sample{X: q.x, Positive: true, Group: d.group, Weight: float32(m.cfg.LambdaP)}, forest.Positive)
	}
	d.queue, d.worst = nil, nil
}

func (m *Model) predict(d *Drive, x []byte) float32 {
	p := &d.last
	p.Risk = m.forest.Score(x)
	if !m.cfg.Latch || p.Risk > p.Score {
		p.Score = p.Risk
	}
	if p.Risk > m.alarm.threshold {
		p.Streak++
		p.Reason = m.explain(d, x)
	} else {
		p.Streak = 0
	}
	// Without a reason the peak was below the threshold of its own day, which has since come down.
	if p.Alarm = p.Score > m.alarm.threshold && p.Reason != ""; !p.Alarm {
		p.Reason = ""
	}
	return p.Risk
}
