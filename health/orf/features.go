package orf

import (
	"math"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
)

// A feature is one byte on a fixed scale: 0 is missing, and higher is worse or more.
// A vector holds the summaries, and then each attribute's features, so that
// attributes can be added to a model that has already learnt.
//
// The hours that passed between two samples are deliberately not a feature. A
// collector that repeats a dead drive's last reading would give the answer away.

// halfLives, in days, are those of the fading sums of a counter's rises.
var halfLives = [...]float64{2, 7, 30}

const (
	fades = len(halfLives)
	week  = 1 // the index of the 7-day half-life
	// summaries is the number of features that sum up the surface attributes: their
	// level, today's rise, the fading rises, the fading counts of days with a rise,
	// the time since the last, and how many attributes are above zero.
	summaries = 4 + 2*fades
	// longAgo caps the days since the last rise.
	longAgo = 200
)

// onSurface reports whether a counts bad sectors.
func onSurface(a health.Attr) bool { return a == 5 || a == 187 || a == 197 }

// schema lays out a model's vectors.
type schema struct {
	attrs  []health.Attr
	trends bool
}

func (s *schema) start() int {
	if s.trends {
		return summaries
	}
	return 0
}

// span is the number of a's features: its level, then its rise per day, then its fading rises.
func (s *schema) span(a health.Attr) int {
	switch {
	case !s.trends, a.IsNormalized(), a == health.PowerOnHours, a == 240, isTemperature(a):
		return 1
	case a.CountsErrors():
		return 2 + fades
	}
	return 2
}

func (s *schema) width() int {
	n := s.start()
	for _, a := range s.attrs {
		n += s.span(a)
	}
	return n
}

func isTemperature(a health.Attr) bool { return a == 190 || a == 194 }

// track is what is remembered of one attribute.
type track struct {
	known bool
	value float32
	rise  [fades]float32
}

// history is what is remembered of a drive's earlier samples.
type history struct {
	tracks []track
	events [fades]float32
	// calm counts the days since a surface attribute rose, and active the days within a week of a rise.
	calm, active int32
}

func log2p(v float32) float64 {
	if v == 0 {
		return 0
	}
	return math.Log2(1 + float64(v))
}

func code(v float64) byte { return 1 + byte(max(0, min(254, math.Ceil(v-0.4)))) }

// logCode has six steps for each doubling.
func logCode(v float32) byte { return code(6 * log2p(v)) }

func levelCode(a health.Attr, v float32) byte {
	switch {
	case a.IsNormalized():
		return code(254 - float64(v))
	case a == health.PowerOnHours, a == 240:
		return code(float64(v) / 500)
	case isTemperature(a):
		return code(float64(v))
	}
	return logCode(v)
}

func fading(days float64) (keep [fades]float32) {
	for k, halfLife := range halfLives {
		keep[k] = float32(math.Exp2(-days / halfLife))
	}
	return keep
}

var fadingOneDay = fading(1)

// step is the time between two samples.
type step struct {
	days float32
	keep [fades]float32
}

// update takes in a value and returns its rise. One that is missing today stays
// as it was, so that it doesn't seem to jump when it comes back.
func (t *track) update(value float64, known bool, s step) (rise float32) {
	if v := float32(min(value, 1e19)); known && v >= 0 {
		if t.known {
			rise = max(0, v-t.value)
		}
		t.known, t.value = true, v
	}
	for k := range t.rise {
		// A rise over a long gap was spread over that gap.
		t.rise[k] = fade(t.rise[k], s.keep[k]) + rise*min(1, float32(halfLives[k])/s.days)
	}
	return rise
}

func fade(v, keep float32) float32 {
	if v < 0.01 {
		return 0
	}
	return v * keep
}

// advance folds in a sample that came the given days after the last, and fills x with its features.
func (s *schema) advance(h *history, values health.Values, days int32, x []byte) forest.Stratum {
	st := step{float32(days), fadingOneDay}
	if days != 1 {
		st.keep = fading(float64(days))
	}
	if missing := len(s.attrs) - len(h.tracks); missing > 0 {
		h.tracks = append(h.tracks, make([]track, missing)...)
	}
	clear(x)
	var sum surface
	at := s.start()
	for i, a := range s.attrs {
		t, out := &h.tracks[i], x[at:at+s.span(a)]
		at += len(out)
		value, known := values.Get(a)
		rise := t.update(value, known, st) / st.days
		if !t.known {
			continue
		}
		out[0] = levelCode(a, t.value)
		if len(out) > 1 {
			out[1] = logCode(rise)
		}
		for k := 2; k < len(out); k++ {
			out[k] = logCode(t.rise[k-2])
		}
		if onSurface(a) {
			sum.add(t, rise)
		}
		if a == health.MediumErrors {
			sum.scarred, sum.rose = sum.scarred || t.value > 0, sum.rose || rise > 0
		}
	}
	stratum := h.note(&sum, st)
	if s.trends && sum.known {
		sum.write(h, x)
	}
	return stratum
}

// surface sums the logarithms of the surface attributes' values and rises.
type surface struct {
	known, scarred, rose bool
	level, today, count  float64
	rise                 [fades]float64
}

func (s *surface) add(t *track, rise float32) {
	s.known, s.rose = true, s.rose || rise > 0
	s.level += log2p(t.value)
	s.today += log2p(rise)
	for k, r := range t.rise {
		s.rise[k] += log2p(r)
	}
	if t.value > 0 {
		s.scarred = true
		s.count++
	}
}

func (s *surface) write(h *history, x []byte) {
	x[0], x[1], x[2] = code(4*s.level), code(4*s.today), code(s.count)
	x[3] = code(6 * (log2p(longAgo) - log2p(float32(h.calm))))
	for k := range fades {
		x[4+k], x[4+fades+k] = code(4*s.rise[k]), logCode(8*h.events[k])
	}
}

func (h *history) note(s *surface, st step) forest.Stratum {
	h.calm = min(longAgo, h.calm+int32(st.days))
	for k := range h.events {
		if h.events[k] = fade(h.events[k], st.keep[k]); s.rose {
			h.events[k]++
			h.calm = 0
		}
	}
	switch {
	case h.calm < 7:
		h.active++
		return forest.Active
	case s.scarred || h.calm < 60:
		return forest.Scarred
	}
	return forest.Quiet
}
