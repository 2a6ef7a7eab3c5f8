package dashboard

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/internal/describe"
)

// A tone is a CSS class. Each has a shape of its own as well as a colour.
type tone string

const (
	good tone = "good"
	busy tone = "busy"
	warn tone = "warn"
	bad  tone = "bad"
	idle tone = "idle"
)

// tones covers states, severities and planned actions. The rest are idle.
var tones = map[string]tone{
	"healthy": good, "active": good, "up": good,
	"rebuilding": busy, "replace": busy, "replacing": busy,
	"degraded": warn, "stale": warn, "warning": warn, "watch": warn, "advise": warn, "wait": warn, "no_spare": warn,
	"failed": bad, "missing": bad, "critical": bad, "down": bad,
}

type badge struct {
	Tone tone
	Text string
}

// badgeFor takes any of the API's string types, as the template passes them.
func badgeFor(state any) badge {
	word := fmt.Sprint(state)
	t, ok := tones[word]
	if !ok {
		t = idle
	}
	return badge{t, strings.ReplaceAll(word, "_", " ")}
}

// A span is a piece of a sentence.
type span struct {
	Code bool
	Text string
}

// prose splits out the `commands` in s. A backquote within a command's
// 'quoted name' does not end it, since half a command is not safe to paste.
func prose(s string) []span {
	spans := []span{{}}
	quoted, escaped := false, false
	for _, r := range s {
		last := &spans[len(spans)-1]
		if r == '`' && !quoted {
			spans = append(spans, span{Code: !last.Code})
			continue
		}
		if r == '\'' && last.Code && !escaped {
			quoted = !quoted
		}
		escaped = r == '\\' && !quoted
		last.Text += string(r)
	}
	return spans
}

const daysPerYear = 365

func days(n float64) string {
	switch {
	case n < 1:
		return "under a day"
	case n < 2*daysPerYear:
		return describe.Count(int(math.Round(n)), "day")
	case n < 100*daysPerYear:
		return fmt.Sprintf("%.1f years", n/daysPerYear)
	}
	return "over 100 years"
}

// when names the zone, since the browser may be in another.
func when(t time.Time) string { return t.Local().Format(time.DateTime + " MST") }
