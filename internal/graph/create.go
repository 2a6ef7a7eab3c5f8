package graph

import (
	"context"
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

// Plan makes Create's checks and touches nothing. It reports whether Create
// would adopt a volume that the members already hold.
func Plan(ctx context.Context, spec *config.Volume, o Options) (adopt bool, err error) {
	v, err := newVolume(spec, o)
	if err != nil {
		return false, err
	}
	s, err := v.plan(ctx)
	return err == nil && s.adoptable(), err
}

func (s Survey) adoptable() bool { return s.Whole && !s.Locked && len(s.Mismatch) == 0 }

// plan surveys the graph, and says why it can be neither made nor adopted.
func (v *Volume) plan(ctx context.Context) (Survey, error) {
	root, at := v.top()
	s := v.survey(ctx, root, at)
	switch {
	case ctx.Err() != nil:
		return s, ctx.Err()
	case s.adoptable():
		return s, nil
	case len(s.Unusable) > 0:
		return s, errors.New(brief(s.Unusable))
	case v.options.Force:
		return s, nil
	case len(s.TooNew) > 0:
		return s, refuseForeign(s)
	case len(s.Mismatch) > 0:
		return s, refusef("%s; correct the file, or use --force to destroy that array", brief(s.Mismatch))
	case s.unfinished():
		return s, nil
	case s.Held:
		return s, refuseRemains(errors.New(brief(append(suffixed(s.Absent, ": it does not exist"), s.Foreign...))))
	}
	return s, refuseForeign(s)
}

func suffixed(lines []string, suffix string) []string {
	var out []string
	for _, l := range lines {
		out = append(out, l+suffix)
	}
	return out
}

func refuseForeign(s Survey) error {
	if len(s.Foreign) == 0 {
		return nil
	}
	if len(s.TooNew) > 0 {
		return marked{refusef("%s", brief(s.TooNew)), disk.ErrVersion}
	}
	return marked{refusef("%s; use --force to format over it", brief(s.Foreign)), disk.ErrForeign}
}

func refuseRemains(why error) error {
	detail := ""
	if why.Error() != "" {
		detail = fmt.Sprintf(" (%v)", why)
	}
	return refusef("its disks hold part of a volume, but too many members have gone missing to open it%s; "+
		"bring them back, or use --force to make a new, empty volume", detail)
}

// Create starts a volume that the state store does not know. It looks at every
// leaf before it touches any. If they hold this volume it adopts it, forced or
// not; if they are absent or blank it makes it; otherwise it needs force.
// A Create that was interrupted can be repeated.
func Create(ctx context.Context, spec *config.Volume, o Options) (*Volume, error) {
	v, err := newVolume(spec, o)
	if err != nil {
		return nil, err
	}
	s, err := v.plan(ctx)
	if err != nil {
		return nil, err
	}
	if s.adoptable() {
		switch err = v.adopt(ctx, s); {
		case err == nil:
			return v, nil
		case !errors.Is(err, errArrayFailed) || len(s.Unusable) > 0:
			return nil, err
		case !o.Force:
			return nil, refuseRemains(err)
		}
	}
	b := &build{volume: v, mode: ModeMake}
	if o.Force && (s.Held || len(s.Foreign) > 0) {
		b.mode = ModeWipe
	}
	// Every file exists before any is labelled. So labels beside an absent file
	// always mean that it has gone, never that it was still to be made.
	if err = b.makeFiles(ctx); err == nil {
		root, at := v.top()
		if err = v.start(ctx, b); err == nil && v.describe(root, at).state() == raid.Failed {
			err = refuseRemains(v.describe(root, at).failure())
			_ = v.stop() // nothing was written
		}
	}
	if err != nil {
		if !s.Held && len(s.Absent) == len(spec.Leaves()) {
			b.unmake()
		}
		if errors.Is(err, errArrayFailed) && !errors.Is(err, ErrRefused) {
			err = refuseRemains(err)
		}
		return nil, err
	}
	return v, nil
}

// unfinished reports whether this could be a creation that stopped after some
// nested arrays were made. Going on with it writes only to what is blank, and
// makes an array only if none of its members has a label.
func (s Survey) unfinished() bool {
	return s.Held && !s.Broken && len(s.Absent)+len(s.Foreign)+len(s.Mismatch) == 0
}

func (v *Volume) adopt(ctx context.Context, s Survey) error {
	b := &build{mode: ModeOpen, force: v.options.Force}
	if s.unfinished() && len(s.Unusable) == 0 {
		b.mode = ModeFormat
	}
	if err := v.start(ctx, b); err != nil {
		return err
	}
	if top := v.describe(v.top()); top.state() == raid.Failed {
		_ = v.stop() // nothing was written
		return top.failure()
	}
	v.adopted = true
	return nil
}

// makeFiles makes the local files that are absent.
func (b *build) makeFiles(ctx context.Context) (err error) {
	v := b.volume
	v.visitAll(func(n *config.Node, at place) {
		if err != nil || v.isRemote(n) || !canMake(n) || v.options.Leaf != nil {
			return
		}
		var d disk.Disk
		if d, err = b.openLeaf(ctx, n, at); err == nil {
			err = d.Close()
		}
	})
	return err
}
