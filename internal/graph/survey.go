package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

// smallestMember is the least that an array accepts, after the member's own layers.
const smallestMember = 3 << 20

// firstGeneration is that of the last label which an array's creation writes.
const firstGeneration = 2

// A Survey says what a subtree's leaves hold, before anything is touched. Each
// list has a line for people about each leaf that it concerns.
type Survey struct {
	Unusable []string `json:"unusable,omitempty"` // cannot be opened or made, even by force
	Absent   []string `json:"absent,omitempty"`   // can be made
	Foreign  []string `json:"foreign,omitempty"`  // holds what the spec does not describe
	Mismatch []string `json:"mismatch,omitempty"` // holds an array other than the one described
	TooNew   []string `json:"too_new,omitempty"`  // is in the format of a later vlsd
	// Locked is set if a file is in use by another volume, or another vlsd.
	Locked bool `json:"locked,omitempty"`
	// Held is set if some of it holds a volume, as opposed to empty layers.
	Held bool `json:"held,omitempty"`
	// Whole is set if enough of it does for that volume to be opened.
	Whole bool `json:"whole,omitempty"`
	// Broken is set if some array has members that were in use, but too few.
	Broken bool `json:"broken,omitempty"`
	// Label is the array label at its top, if it is a member and has one.
	Label *raid.Label `json:"label,omitempty"`
}

func (s *Survey) add(o Survey) {
	s.Unusable = append(s.Unusable, o.Unusable...)
	s.Absent = append(s.Absent, o.Absent...)
	s.Foreign = append(s.Foreign, o.Foreign...)
	s.Mismatch = append(s.Mismatch, o.Mismatch...)
	s.TooNew = append(s.TooNew, o.TooNew...)
	s.Held, s.Broken, s.Locked = s.Held || o.Held, s.Broken || o.Broken, s.Locked || o.Locked
}

// note files an error from opening or reading a stack.
func (s *Survey) note(what string, err error) {
	line := fmt.Sprintf("%s: %v", what, err)
	s.Locked = s.Locked || errors.Is(err, disk.ErrLocked)
	if errors.Is(err, disk.ErrVersion) {
		s.TooNew = append(s.TooNew, line)
	}
	if errors.Is(err, disk.ErrForeign) || errors.Is(err, disk.ErrVersion) || errors.Is(err, disk.ErrCorrupt) {
		s.Foreign = append(s.Foreign, line)
	} else {
		s.Unusable = append(s.Unusable, line)
	}
}

// survey looks at a stack and all beneath it, and writes nothing.
func (v *Volume) survey(ctx context.Context, n *config.Node, at place) Survey {
	for l := range n.Stack() {
		if v.isRemote(l) {
			// The node that has the leaf rehearses the whole stack on it.
			whole := n.Clone()
			whole.Node = l.Node
			return v.surveyRemote(ctx, whole, at)
		}
		if l.Attributes != nil || l.Node != "" {
			break
		}
	}
	var s Survey
	d := v.rehearse(ctx, n, at, &s)
	if d == nil {
		return s
	}
	defer closeAll(d)
	if !at.unlogged {
		return s
	}
	// Under an array, layers with no label in them hold nothing.
	what := cmp.Or(n.Bottom().Place(), at.name)
	label, err := raid.Inspect(ctx, d)
	s.Held, s.Whole = err == nil, err == nil
	if errors.Is(err, disk.ErrBlank) {
		if d.Size() < smallestMember {
			s.note(what, fmt.Errorf("too small: an array's member needs at least %s", config.FormatSize(smallestMember+1<<20)))
		}
		return s
	}
	if err != nil {
		s.note(what, err)
		return s
	}
	s.Label = &label
	return s
}

// rehearse opens or formats a stack over a copy-on-write view of its leaf, and
// records what it finds. It returns nil if it cannot see the top: the stack is
// unusable, or part of it is an array or on another node.
func (v *Volume) rehearse(ctx context.Context, n *config.Node, at place, s *Survey) disk.Disk {
	switch {
	case v.isRemote(n):
		*s = v.surveyRemote(ctx, n, at)
		return nil
	case n.Type.IsArray():
		*s = v.surveyArray(ctx, n, at)
		return nil
	case n.Type.IsLeaf():
		return v.rehearseLeaf(ctx, n, at, s)
	}
	below := v.rehearse(ctx, n.Disk, at.beneath(n, n.Disk), s)
	if n.Type.IsTransparent() {
		return below
	}
	var attributes disk.Disk
	if n.Attributes != nil {
		var side Survey
		attributes = v.rehearse(ctx, n.Attributes, at.beneath(n, n.Attributes), &side)
		s.add(side)
	}
	if below == nil || n.Attributes != nil && attributes == nil {
		closeAll(below, attributes)
		return nil
	}
	d, err := openFormat(ctx, n, at, below, attributes, false)
	s.Held, s.Whole = err == nil, err == nil
	if errors.Is(err, disk.ErrBlank) {
		d, err = createFormat(ctx, n, at, below, attributes, false)
	}
	if err != nil {
		closeAll(below, attributes)
		what := cmp.Or(n.Bottom().Place(), at.name)
		if attributes != nil {
			what += " or " + cmp.Or(n.Attributes.Bottom().Place(), n.Attributes.Name)
		}
		s.note(what, err)
		return nil
	}
	return d
}

func (v *Volume) rehearseLeaf(ctx context.Context, n *config.Node, at place, s *Survey) disk.Disk {
	var d disk.Disk
	var err error
	if n.Type == config.TypeFile && v.options.Leaf == nil {
		d, err = disk.OpenFile(n.Path, disk.FileOptions{ReadOnly: true})
		if err == nil && (at.stored || !v.spec.Load().ReadOnly) && unix.Access(n.Path, unix.W_OK) != nil {
			closeAll(d)
			err = fmt.Errorf("cannot write to it: %w", unix.Access(n.Path, unix.W_OK))
		}
	} else {
		d, err = (&build{volume: v, mode: ModeOpen}).openLeaf(ctx, n, at)
	}
	what := cmp.Or(n.Place(), at.name)
	if errors.Is(err, fs.ErrNotExist) && n.Type != config.TypeNBD {
		if err = whyNotMade(n); err == nil {
			s.Absent = append(s.Absent, what)
			return disk.NewMemory(n.Size)
		}
	}
	if err != nil {
		s.note(what, err)
		return nil
	}
	if d.Size() == 0 {
		closeAll(d)
		s.note(what, errors.New("it is empty; remove it, or give it a length with truncate"))
		return nil
	}
	if !at.stored {
		// A bare disk is served as it is, and nothing is formatted.
		s.Held = n.Type != config.TypeMemory && (n.IsReadOnly() || errors.Is(blank.Check(ctx, d), disk.ErrForeign))
		s.Whole = s.Held
	}
	return newOverlay(d)
}

// whyNotMade says why an absent leaf cannot be made.
func whyNotMade(n *config.Node) error {
	switch {
	case n.Size == 0 && canMake(&config.Node{Type: n.Type, Path: n.Path, URI: n.URI, Size: 1}):
		return errors.New("it does not exist; give it a size to have it made")
	case !canMake(n):
		return errors.New("it does not exist")
	case n.Type != config.TypeFile:
		return nil
	}
	if _, err := os.Lstat(n.Path); err == nil {
		return errors.New("it is a link to a file that does not exist")
	}
	if err := unix.Access(filepath.Dir(n.Path), unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("it cannot be made in %s: %w", filepath.Dir(n.Path), err)
	}
	return nil
}

func (v *Volume) surveyArray(ctx context.Context, n *config.Node, at place) Survey {
	all := n.All()
	found := make([]Survey, len(all))
	var wg sync.WaitGroup
	for i, m := range all {
		wg.Go(func() { found[i] = v.survey(ctx, m, at.beneath(n, m)) })
	}
	wg.Wait()

	var s Survey
	var lost []int
	var label *raid.Label
	votes, standIns, used := map[string]int{}, 0, false
	for i, m := range found {
		s.add(m)
		if m.Label != nil {
			used = used || m.Label.Generation > firstGeneration
			if votes[m.Label.Array]++; label == nil || votes[m.Label.Array] > votes[label.Array] {
				label = m.Label
			}
		}
		switch {
		case i < len(n.Members) && !m.Whole:
			lost = append(lost, i)
		case i >= len(n.Members) && m.Whole && (m.Label == nil || holdsSlot(m.Label)):
			standIns++
		}
	}
	s.Whole = s.Held && n.Geometry().Survives(len(n.Members), lost[min(standIns, len(lost)):])
	s.Broken = s.Broken || used && !s.Whole
	if label != nil && (label.Geometry != n.Geometry() || slots(label) != len(n.Members)) {
		s.Mismatch = append(s.Mismatch, fmt.Sprintf("the members of %s belong to a %s, of %d members",
			n.Name, describeGeometry(label.Geometry), slots(label)))
	}
	return s
}

func holdsSlot(l *raid.Label) bool {
	for _, m := range l.Members {
		if m.ID == l.Member {
			return m.Slot >= 0
		}
	}
	return false
}

func slots(l *raid.Label) (n int) {
	for _, m := range l.Members {
		n = max(n, m.Slot+1)
	}
	return n
}
