package cli

import (
	"context"
	"errors"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

const pollEvery = 200 * time.Millisecond

// Work may seem to have stopped while a status lags, and vlsd or a volume may
// be away while it restarts or fails over. Tests shorten these.
var (
	stoppedPatience = 5 * time.Second
	absentPatience  = time.Minute
)

func pause(ctx context.Context) {
	select {
	case <-time.After(pollEvery):
	case <-ctx.Done():
	}
}

// A watcher says whether some work is done. If not, it gives the progress, or nil
// when the work isn't running.
type watcher func(api.Volume) (done bool, running *api.Progress)

// wait polls a volume until watch is done, and returns it as it was then.
func (a *app) wait(ctx context.Context, volume, label string, watch watcher) (api.Volume, error) {
	bar := newProgressBar(a.rawErr, label)
	defer bar.close()
	for present, running := time.Now(), time.Now(); ctx.Err() == nil; pause(ctx) {
		v, err := a.volume(ctx, volume)
		if err == nil && v.State == api.Down {
			err = api.Errorf(api.Failed, "%s", describe.Problems(v)[0].What).WithHint("%s", describe.Problems(v)[0].Next)
		} else if err != nil && api.AsError(err).Code != api.Unavailable {
			return v, err
		}
		if err != nil {
			if running = time.Now(); time.Since(present) > absentPatience {
				return v, err
			}
			continue
		}
		present = time.Now()
		switch done, progress := watch(v); {
		case done:
			return v, nil
		case progress != nil:
			running = present
			bar.update(*progress, present)
		case time.Since(running) > stoppedPatience:
			return v, api.AsError(errors.New(label+" stopped before the end")).
				WithHint("%s says why", describe.Command("events", volume))
		}
	}
	return api.Volume{}, ctx.Err()
}

// findMember returns a member and the array that it is in, or nils.
func findMember(v api.Volume, name string) (*api.Node, *api.Member) {
	for n := range v.Graph.All() {
		for _, c := range n.Children {
			if n.Array != nil && c.Member != nil && c.Member.Name == name {
				return n, c.Member
			}
		}
	}
	return nil, nil
}

func readded(member string) watcher {
	return func(v api.Volume) (bool, *api.Progress) {
		array, m := findMember(v, member)
		if m == nil {
			return false, nil
		}
		return m.State == api.MemberActive || m.State == api.MemberSpare, array.Array.Rebuild
	}
}

// successor names the member that now serves the slot that old had before, if another does.
func successor(before, now api.Volume, old string) string {
	array, was := findMember(before, old)
	if was == nil {
		return ""
	}
	for n := range now.Graph.All() {
		for _, c := range n.Children {
			if m := c.Member; n.Name == array.Name && m != nil && m.Slot == was.Slot && m.State == api.MemberActive && m.ID != was.ID {
				return m.Name
			}
		}
	}
	return ""
}

func replaced(before api.Volume, member string) watcher {
	return func(v api.Volume) (bool, *api.Progress) {
		if successor(before, v, member) != "" {
			return true, nil
		}
		if array, _ := findMember(v, member); array != nil {
			return false, array.Array.Rebuild
		}
		return false, describe.Work(v).Rebuild
	}
}

// scrubbed is done once no scrub runs, and every array that can be read has a newer report.
func scrubbed(before api.Volume) watcher {
	// Reports are timed to the second, so two quick scrubs can share a time.
	began := time.Now().Truncate(time.Second)
	finished := map[string]time.Time{}
	for _, a := range describe.Arrays(before.Graph) {
		if a.LastScrub != nil {
			finished[a.ID] = a.LastScrub.Finished
		}
	}
	return func(v api.Volume) (bool, *api.Progress) {
		work := describe.Work(v)
		if work.Scrub != nil || work.LastScrub == nil {
			return false, work.Scrub
		}
		for _, a := range describe.Arrays(v.Graph) {
			r := a.LastScrub
			if a.State != api.Down && (r == nil || r.Finished.Equal(finished[a.ID]) && r.Finished.Before(began)) {
				return false, nil
			}
		}
		return true, nil
	}
}
