// Package journal keeps a node's newest events, in memory and on disk.
package journal

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sort"
	"strings"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
)

const (
	keepEvents = 10_000
	// With JSON's worst escapes these still fit maxRecord.
	maxMessage = 2048
	maxName    = 512
)

// A Journal is safe for concurrent use.
type Journal struct {
	node  string
	log   *slog.Logger
	store store
	// opened is the last Seq of earlier runs.
	opened uint64

	mu      sync.Mutex
	events  []api.Event // by Seq
	last    uint64
	floods  floods
	changed chan struct{} // closed and replaced at each new event

	stop    context.CancelFunc
	stopped chan struct{}
	err     error // of the last write; read it after stopped
}

// Open reads the journal in dir, making it if need be. Damage costs only the
// damaged records. New events carry the name node, and are logged too.
func Open(dir, node string, log *slog.Logger) (*Journal, error) {
	return open(dir, node, log, keepEvents)
}

func open(dir, node string, log *slog.Logger, keep int) (*Journal, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("event journal: %w", err)
	}
	j := &Journal{
		node: node, log: log, store: store{dir: dir, keep: keep},
		floods: floods{}, changed: make(chan struct{}), stopped: make(chan struct{}),
	}
	skipped, err := j.store.load(func(e api.Event) {
		if e.Seq > j.last {
			j.keep(e)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("event journal: %w (move %s aside to start a new one)", err, dir)
	}
	if skipped > 0 {
		log.Warn("skipped events that are damaged or from a newer vlsd", "dir", dir, "lines", skipped)
	}
	j.opened = j.last
	ctx, stop := context.WithCancel(context.Background())
	j.stop = stop
	go j.write(ctx)
	return j, nil
}

// Add records e without waiting for I/O. It sets Seq, Time and Node, and gives
// an empty Severity that of the Kind.
func (j *Journal) Add(e api.Event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.floods.admit(e, time.Now()) {
		j.add(e)
	}
}

func (j *Journal) add(e api.Event) {
	e.Time = time.Now().UTC()
	// Following the clock keeps numbers from being used twice after a lost
	// write or a lost journal, which would hide events from a reader's cursor.
	e.Seq = max(j.last+1, uint64(max(e.Time.UnixMicro(), 0)))
	e.Node = j.node
	e.Severity = cmp.Or(e.Severity, severities[e.Kind], api.Info)
	e.Volume, e.Member, e.Message = clip(e.Volume, maxName), clip(e.Member, maxName), clip(e.Message, maxMessage)
	j.keep(e)
	close(j.changed)
	j.changed = make(chan struct{})
}

func (j *Journal) keep(e api.Event) {
	j.last = e.Seq
	j.events = append(j.events, e)
	if len(j.events) > j.store.keep {
		j.events = j.events[1:]
	}
}

func clip(s string, n int) string {
	if len(s) <= n {
		return s
	}
	return strings.ToValidUTF8(s[:n], "") + "…"
}

// after returns the events past seq, which the caller must not change, and a
// channel that is closed when there are more.
func (j *Journal) after(seq uint64) ([]api.Event, <-chan struct{}) {
	j.mu.Lock()
	defer j.mu.Unlock()
	i := sort.Search(len(j.events), func(i int) bool { return j.events[i].Seq > seq })
	return j.events[i:], j.changed
}

// Events answers req with this node's events.
func (j *Journal) Events(req api.EventsRequest) api.Events {
	seq := req.After[j.node]
	events, _ := j.after(seq)
	if len(events) > 0 {
		seq = events[len(events)-1].Seq
	}
	picked := []api.Event{}
	for _, e := range slices.Backward(events) {
		if req.Last > 0 && len(picked) == req.Last {
			break
		}
		if req.Volume == "" || req.Volume == e.Volume {
			picked = append(picked, e)
		}
	}
	slices.Reverse(picked)
	return api.Events{Events: picked, Next: api.Cursor{j.node: seq}}
}

// write logs and stores new events until ctx ends. While the disk refuses
// them they stay in memory, and it keeps trying.
func (j *Journal) write(ctx context.Context) {
	defer close(j.stopped)
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	logged, stored := j.opened, j.opened
	for {
		closing := ctx.Err() != nil
		j.sumUpFloods(closing)
		events, changed := j.after(stored)
		if len(events) > 0 {
			for _, e := range events {
				if e.Seq > logged {
					j.logEvent(e)
					logged = e.Seq
				}
			}
			err := j.store.append(events)
			if err == nil {
				stored = logged
			} else if j.err == nil {
				j.log.Error("cannot store events; keeping them in memory and trying again", "err", err)
			}
			j.err = err
		}
		if closing {
			return
		}
		select {
		case <-changed:
		case <-tick.C:
		case <-ctx.Done():
		}
	}
}

func (j *Journal) sumUpFloods(all bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	cutoff := time.Now()
	if !all {
		cutoff = cutoff.Add(-floodWindow)
	}
	for _, e := range j.floods.expire(cutoff) {
		j.add(e)
	}
}

func (j *Journal) logEvent(e api.Event) {
	attrs := []slog.Attr{slog.String("event", e.Kind)}
	if e.Volume != "" {
		attrs = append(attrs, slog.String("volume", e.Volume))
	}
	if e.Member != "" {
		attrs = append(attrs, slog.String("member", e.Member))
	}
	j.log.LogAttrs(context.Background(), logLevels[e.Severity], e.Message, attrs...)
}

// Close makes every event durable. Later ones are kept in memory only.
func (j *Journal) Close() error {
	j.stop()
	<-j.stopped
	return j.err
}
