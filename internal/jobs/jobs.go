// Package jobs sums the background work of the arrays in a volume.
package jobs

import (
	"cmp"

	"github.com/vlsd-storage/vlsd/raid"
)

// A Sum is the work of any number of arrays. A field is nil if none of them has one.
type Sum struct {
	Rebuild   *raid.Progress    `json:"rebuild,omitempty"`
	Scrub     *raid.Progress    `json:"scrub,omitempty"`
	LastScrub *raid.ScrubReport `json:"last_scrub,omitempty"`
}

// Add counts one more array. It never writes through a pointer, so they may be shared.
func (s *Sum) Add(rebuild, scrub *raid.Progress, lastScrub *raid.ScrubReport) {
	s.Rebuild, s.Scrub = addProgress(s.Rebuild, rebuild), addProgress(s.Scrub, scrub)
	s.LastScrub = addReports(s.LastScrub, lastScrub)
}

func addProgress(a, b *raid.Progress) *raid.Progress {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return &raid.Progress{Done: a.Done + b.Done, Total: a.Total + b.Total}
}

func addReports(a, b *raid.ScrubReport) *raid.ScrubReport {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	sum := raid.ScrubReport{
		Finished: a.Finished, Checked: a.Checked + b.Checked, Found: a.Found + b.Found,
		Mended: a.Mended + b.Mended, Guessed: a.Guessed + b.Guessed, Lost: a.Lost + b.Lost,
	}
	if b.Finished.After(a.Finished) {
		sum.Finished = b.Finished
	}
	return &sum
}
