package jobs

import (
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/raid"
)

func TestAdd(t *testing.T) {
	rebuild := &raid.Progress{Done: 1, Total: 10}
	early := &raid.ScrubReport{Finished: time.Unix(1, 0), Checked: 1, Found: 2, Mended: 3, Guessed: 4, Lost: 5}
	late := *early
	late.Finished = time.Unix(2, 0)

	var s Sum
	s.Add(rebuild, nil, early)
	s.Add(nil, nil, nil)
	s.Add(rebuild, nil, &late)
	s.Add(nil, nil, early)
	want := raid.ScrubReport{Finished: late.Finished, Checked: 3, Found: 6, Mended: 9, Guessed: 12, Lost: 15}
	if *s.Rebuild != (raid.Progress{Done: 2, Total: 20}) || s.Scrub != nil || *s.LastScrub != want {
		t.Errorf("the sums are %+v, %+v and %+v", s.Rebuild, s.Scrub, s.LastScrub)
	}
	if rebuild.Done != 1 || early.Checked != 1 {
		t.Error("an array's own figures were changed")
	}
}
