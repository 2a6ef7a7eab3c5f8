package raid

import (
	"fmt"
	"time"
)

func (a *Array) report(kind, member, message string) {
	if a.options.OnEvent != nil {
		a.options.OnEvent(Event{kind, member, message})
	}
}

type eventKey struct {
	kind, member string
	stripe       int64
}

const rememberedEvents = 1024

// due reports whether an event has not been reported in the last minute, and notes that it now is.
func (a *Array) due(key eventKey) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.lastReported[key]) < time.Minute {
		return false
	}
	if len(a.lastReported) >= rememberedEvents {
		clear(a.lastReported)
	}
	a.lastReported[key] = time.Now()
	return true
}

// reportRarely is report for what can happen thousands of times a second.
func (a *Array) reportRarely(kind, member, message string) {
	if a.due(eventKey{kind: kind, member: member}) {
		a.report(kind, member, message)
	}
}

// reportLoss says that data within a range cannot be had.
func (a *Array) reportLoss(from, to int64) {
	if from < to && a.due(eventKey{kind: "data_lost", stripe: from / a.space.Load().stripeBytes}) {
		a.report("data_lost", "", fmt.Sprintf(
			"data within the %d bytes at offset %d cannot be recovered, and gives errors until it is rewritten", to-from, from))
	}
}

func (a *Array) reportLostPage(number int64) {
	s, first := a.space.Load(), number*pageBits
	if a.due(eventKey{kind: "map_lost", stripe: first}) {
		a.report("data_lost", "", fmt.Sprintf("%s for the %d bytes at offset %d: they give errors, and no scrub, rebuild "+
			"or grow can finish; copy the rest to a new volume", noMap, min(pageBits, s.Stripes-first)*s.stripeBytes, first*s.stripeBytes))
	}
}
