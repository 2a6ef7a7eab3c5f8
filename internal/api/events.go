package api

import (
	"maps"
	"slices"
	"time"
)

// Severity says how soon an event needs an admin.
type Severity string

// The severities, from mildest to worst.
const (
	Info     Severity = "info"
	Warning  Severity = "warning"
	Critical Severity = "critical"
)

// An Event is one entry in a node's journal.
type Event struct {
	// Seq rises on each node, with gaps.
	Seq      uint64    `json:"seq"`
	Time     time.Time `json:"time"`
	Node     string    `json:"node"`
	Severity Severity  `json:"severity"`
	Kind     string    `json:"kind"`
	Volume   string    `json:"volume,omitempty"`
	Member   string    `json:"member,omitempty"`
	Message  string    `json:"message"`
}

// A Cursor holds, for each node, the Seq of the last event that a reader has seen.
type Cursor map[string]uint64

// EventsRequest selects the events after a cursor.
type EventsRequest struct {
	After  Cursor `json:"after,omitempty"`
	Volume string `json:"volume,omitempty"`
	// Last, if positive, keeps only that many of the newest.
	Last int `json:"last,omitempty"`
}

// Events are in order of time. Next is the After of the following call.
type Events struct {
	Events []Event `json:"events"`
	Next   Cursor  `json:"next"`
}

// MergeEvents joins several nodes' replies to req. A node that gave none keeps
// its place in the cursor.
func MergeEvents(req EventsRequest, replies ...Events) Events {
	all := Events{Events: []Event{}, Next: Cursor{}}
	maps.Copy(all.Next, req.After)
	for _, r := range replies {
		all.Events = append(all.Events, r.Events...)
		maps.Copy(all.Next, r.Next)
	}
	slices.SortStableFunc(all.Events, func(a, b Event) int { return a.Time.Compare(b.Time) })
	if req.Last > 0 && len(all.Events) > req.Last {
		all.Events = all.Events[len(all.Events)-req.Last:]
	}
	return all
}
