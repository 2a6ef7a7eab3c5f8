package journal

import (
	"context"
	"os"
	"path/filepath"

	"github.com/vlsd-storage/vlsd/internal/api"
)

// position is how far a consumer has come.
type position struct {
	Seq uint64 `json:"seq"`
}

// Consume hands each event to deliver, in order, until ctx ends or deliver
// fails. A consumer of the same name resumes there, even after a restart, and
// may see an event twice. A new one starts with the first event since Open.
func (j *Journal) Consume(ctx context.Context, name string, deliver func(context.Context, api.Event) error) error {
	path := filepath.Join(j.store.dir, name+".pos")
	at := position{j.opened}
	if line, err := os.ReadFile(path); err == nil {
		if saved, err := parseRecord[position](line, positionMagic); err == nil {
			at = saved
		}
	}
	j.savePosition(path, at)
	for {
		events, changed := j.after(at.Seq)
		for _, e := range events {
			if err := deliver(ctx, e); err != nil {
				return err
			}
			at.Seq = e.Seq
			j.savePosition(path, at)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// savePosition does not sync: an older position only repeats some events.
func (j *Journal) savePosition(path string, at position) {
	line, err := appendRecord(nil, positionMagic, at)
	if err == nil {
		err = os.WriteFile(path+".new", line, 0o600)
	}
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		j.log.Warn("cannot store a position in the event journal; a restart may repeat events", "err", err)
	}
}
