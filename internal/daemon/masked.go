package daemon

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/rpc"
)

// An error that a retry on a member's node hid has no place in an NBD reply.
// That node reports it in a call of its own, and it is then counted as if the
// retry had been beside the array.

// maxMasked bounds a report. A disk that errs faster is undercounted.
const maxMasked = 1024

// maskedClasses are named in a report by their index. Any other error is one of hardware.
var maskedClasses = []error{disk.ErrCorrupt, disk.ErrMedium, disk.ErrLink, disk.ErrAborted}

type maskedError struct {
	Class int   `json:"class"`
	Off   int64 `json:"off"`
	Len   int64 `json:"len"`
}

type maskedReport struct {
	Key    string        `json:"key"`
	Errors []maskedError `json:"errors"`
}

// reporting is an opening of a part, which tells the node that uses it of masked errors.
type reporting struct {
	requests
	disk    disk.Disk
	observe func(error)
	send    func([]maskedError)

	mu      sync.Mutex
	pending []maskedError
	sending bool
}

func (d *daemon) newReporting(life context.Context, part disk.Disk, node, key string) *reporting {
	r := &reporting{disk: part, send: func(errs []maskedError) {
		_, _ = d.calls.masked(life, node, maskedReport{key, errs}) // an outage is not the drive's fault
	}}
	r.to, r.observe = r, r.note
	return r
}

func (r *reporting) Size() int64 { return r.disk.Size() }

func (r *reporting) do(ctx context.Context, q request) ([]disk.Extent, error) {
	err := q.on(disk.WithObserver(ctx, r.observe), r.disk)
	return q.extents, err
}

func (r *reporting) note(err error) {
	var counts disk.Counters
	if counts.Add(err, 1); counts == (disk.Counters{}) {
		return
	}
	m := maskedError{Class: slices.IndexFunc(maskedClasses, func(class error) bool { return errors.Is(err, class) })}
	if e, ok := errors.AsType[*disk.Error](err); ok {
		m.Off, m.Len = e.Off, e.Len
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.pending) < maxMasked {
		r.pending = append(r.pending, m)
	}
	if !r.sending {
		r.sending = true
		go r.report()
	}
}

func (r *reporting) report() {
	for {
		r.mu.Lock()
		errs := r.pending
		r.pending, r.sending = nil, len(errs) > 0
		r.mu.Unlock()
		if len(errs) == 0 {
			return
		}
		r.send(errs)
	}
}

// An observer remembers the context of a remote member's latest call, since
// that is how its array listens for masked errors.
type observer struct {
	mu  sync.Mutex
	ctx context.Context
}

func (o *observer) set(ctx context.Context) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ctx = ctx
}

func (d *daemon) maskedHere(_ context.Context, report maskedReport) (rpc.None, error) {
	found, ok := d.observers.Load(report.Key)
	if !ok {
		return rpc.None{}, nil
	}
	o := found.(*observer)
	o.mu.Lock()
	ctx := o.ctx
	o.mu.Unlock()
	for _, m := range report.Errors {
		err := errors.New("a hardware error on another node")
		if m.Class >= 0 && m.Class < len(maskedClasses) {
			err = &disk.Error{Class: maskedClasses[m.Class], Off: m.Off, Len: m.Len}
		}
		disk.Masked(ctx, err)
	}
	return rpc.None{}, nil
}
