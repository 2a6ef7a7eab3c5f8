package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

const (
	defaultScrubEvery = 30 * 24 * time.Hour
	// remoteSpareDelay outlasts a reboot, so that one does not use up a spare.
	remoteSpareDelay = 10 * time.Minute

	defaultTimeout      = 30 * time.Second
	shortestOpenTimeout = 10 * time.Second
)

func (b *build) openArray(ctx context.Context, n *config.Node, at place) (disk.Disk, error) {
	all := n.All()
	members, errs := make([]raid.Member, len(all)), make([]error, len(all))
	var wg sync.WaitGroup
	for i, m := range all {
		wg.Go(func() {
			members[i] = b.volume.member(n, at, m)
			members[i].Disk, errs[i] = b.openMember(ctx, n, at, m)
		})
	}
	wg.Wait()

	o := b.volume.arrayOptions(n)
	o.Force = b.force || b.mode == ModeWipe
	var a *raid.Array
	err := cmp.Or(ctx.Err(), disk.ErrBlank)
	if b.mode != ModeWipe && ctx.Err() == nil {
		a, err = raid.Open(ctx, members, o)
	}
	absent := memberErrors(all, errs)
	switch {
	case errors.Is(err, disk.ErrBlank) && absent == nil && b.formats(n):
		// A member that was brought in later is a spare of the new array.
		for i := len(n.Members); i < len(members); i++ {
			members[i].Spare = true
		}
		o.Fresh, o.Force = nil, b.mode == ModeWipe
		a, err = raid.Create(ctx, n.Geometry(), members, o)
	case err == nil:
		if s := a.Status(); s.Geometry != n.Geometry() {
			closeAll(a)
			return nil, fmt.Errorf("%s: %w: its members form a %s", n.Name, disk.ErrForeign, describeGeometry(s.Geometry))
		}
	case absent != nil && (errors.Is(err, disk.ErrBlank) || !slices.Contains(errs, nil)):
		err = absent
	}
	if err != nil {
		for _, m := range members {
			closeAll(m.Disk)
		}
		return nil, fmt.Errorf("%s %s: %w", n.Type, n.Name, err)
	}
	return a, nil
}

func describeGeometry(g raid.Geometry) string {
	s := fmt.Sprintf("%s with chunks of %s", g.Level, config.FormatSize(g.Chunk))
	if g.Placement != "" {
		s += fmt.Sprintf(" and %s parity", g.Placement)
	}
	return s
}

// memberErrors says which members did not open, and matches the first cause.
func memberErrors(members []*config.Node, errs []error) error {
	var lines []string
	for i, err := range errs {
		if err != nil {
			lines = append(lines, members[i].Name+": "+err.Error())
		}
	}
	if lines == nil {
		return nil
	}
	return marked{errors.New(brief(lines)), cmp.Or(errs...)}
}

// brief joins the first few lines.
func brief(lines []string) string {
	const most = 4
	if len(lines) > most {
		return fmt.Sprintf("%s; and %d more", strings.Join(lines[:most], "; "), len(lines)-most)
	}
	return strings.Join(lines, "; ")
}

// timeoutOf is an array's timeout. By default it outlasts those of the arrays
// beneath it, so that a hung disk costs its group a member, not this array a group.
func timeoutOf(array *config.Node) time.Duration {
	if array.Timeout != 0 {
		return time.Duration(array.Timeout)
	}
	timeout := defaultTimeout
	for _, m := range array.All() {
		if inner := m.Bottom(); inner.Type.IsArray() {
			timeout = max(timeout, min(timeoutOf(inner), time.Hour)*3)
		}
	}
	return timeout
}

func (v *Volume) arrayOptions(n *config.Node) raid.Options {
	o := raid.Options{
		Timeout:     timeoutOf(n),
		RebuildRate: n.RebuildRate,
		ScrubEvery:  defaultScrubEvery,
		ByBit:       n.By == "bit",
		Eager:       n.Reconstruct == "eager",
	}
	if n.ScrubEvery != nil {
		o.ScrubEvery = time.Duration(*n.ScrubEvery)
	}
	if witness := v.options.Witness; witness != nil {
		o.Witness = func(ctx context.Context, fresh []string) error { return witness(ctx, n.Name, fresh) }
	}
	if v.options.Fresh != nil {
		o.Fresh = v.options.Fresh(n.Name)
	}
	if onEvent := v.options.OnEvent; onEvent != nil {
		o.OnEvent = func(e raid.Event) { onEvent(n.Name, e) }
	}
	return o
}

// member describes m to its array, without opening it.
func (v *Volume) member(array *config.Node, at place, m *config.Node) raid.Member {
	member := raid.Member{
		Name:   m.Name,
		Spare:  slices.Contains(array.Spares, m),
		Domain: at.host,
		Reopen: func(ctx context.Context, format bool) (disk.Disk, error) {
			b := build{volume: v, mode: ModeOpen}
			if format {
				b.mode = ModeFormat
			}
			// A nested array may have gained members since.
			_, current := v.spec.Load().Root.Find(m.Name)
			current = cmp.Or(current, m)
			d, err := b.openMember(ctx, array, at, current)
			if err == nil && format {
				v.catchUp(ctx, array, at, current, d)
			}
			return d, err
		},
	}
	for l := range m.Stack() {
		member.Domain = cmp.Or(l.Node, member.Domain)
	}
	switch {
	case array.SpareDelay != nil:
		member.Grace = time.Duration(*array.SpareDelay)
	case m.Has(func(l *config.Node) bool { return l.Node != "" || l.URI != "" }):
		member.Grace = remoteSpareDelay
	}
	return member
}

// openMember opens one member of an array. One that hangs is given up on, unless
// it is an array itself, whose own members have that limit, or is being formatted.
func (b *build) openMember(ctx context.Context, array *config.Node, at place, m *config.Node) (disk.Disk, error) {
	at = at.beneath(array, m)
	if b.mode == ModeOpen && !m.Bottom().Type.IsArray() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, max(shortestOpenTimeout, timeoutOf(array)))
		defer cancel()
	}
	type opened struct {
		disk disk.Disk
		err  error
	}
	done := make(chan opened)
	go func() {
		d, err := b.openWhole(ctx, m, at)
		select {
		case done <- opened{d, err}:
		case <-ctx.Done():
			closeAll(d)
			close(done)
		}
	}()
	var r opened
	select {
	case r = <-done:
	case <-ctx.Done():
		// Give it a moment to release its files. Only a call stuck in the kernel takes longer.
		select {
		case r = <-done:
		case <-time.After(time.Second):
		}
	}
	if r.disk == nil {
		err := cmp.Or(r.err, fmt.Errorf("%w: it did not open in time", disk.ErrAborted))
		b.volume.update(m, at, func(l *layer) { l.err = err })
		return nil, err
	}
	if wrap := b.volume.options.Wrap; wrap != nil {
		return wrap(m.Name, r.disk), nil
	}
	return r.disk, nil
}

// refillMemory rebuilds the memory members of an array that has lasting ones
// too, since they come back blank whenever vlsd starts.
func (v *Volume) refillMemory(ctx context.Context) {
	v.visitAll(func(n *config.Node, at place) {
		a, ok := v.layer(n, at).disk.(*raid.Array)
		if !ok || v.volatile(n) {
			return
		}
		for _, s := range a.Status().Members {
			if _, m := n.Find(s.Name); m != nil && s.State == raid.MemberMissing && v.volatile(m) {
				_ = a.Readd(ctx, s.Name) // if it cannot be, the status shows it missing
			}
		}
	})
}
