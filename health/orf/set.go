package orf

import (
	"bytes"
	_ "embed" // for the starter model
	"regexp"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
	"github.com/vlsd-storage/vlsd/health/internal/wire"
)

// Set is the content of a model file: one model for each drive model.
type Set []*Model

//go:embed starter.orf
var starter []byte

// With VLSD_TEST_DATA naming the folder of Backblaze's rows, this rebuilds the starter.
//go:generate go run ../../cmd/vlsdctl health train --compact --model starter.orf $VLSD_TEST_DATA/smart-daily/st4000dm000-2018.csv.gz $VLSD_TEST_DATA/smart-daily/st3000dm001-2013.csv.gz

// Starter returns a fresh copy of the built-in models, which were trained on
// Backblaze's Drive Stats for the ST4000DM000 and the ST3000DM001.
func Starter() (Set, error) { return Read(bytes.NewReader(starter)) }

var revision = regexp.MustCompile(`(\d[A-Z]*)-[0-9A-Z]{6,7}$`)

// Family returns the name under which a drive model is known. It drops the part
// number that smartctl shows and Backblaze doesn't: ST4000DM000-1F2168 is an ST4000DM000.
func Family(driveModel string) string {
	return revision.ReplaceAllString(strings.ToUpper(strings.Join(strings.Fields(driveModel), " ")), "$1")
}

// For returns the model for a drive model. Failing that it returns the one that
// has seen most failures, with exact false. It returns nil only for an empty set.
func (s Set) For(driveModel string) (best *Model, exact bool) {
	name := Family(driveModel)
	for _, m := range s {
		if m.name == name {
			return m, true
		}
		if best == nil || m.own > best.own {
			best = m
		}
	}
	return best, false
}

// Tracks reports whether any of the models uses a.
func (s Set) Tracks(a health.Attr) bool {
	return slices.ContainsFunc(s, func(m *Model) bool { return m.cfg.Uses(a) })
}

// CopyFor returns an independent copy of m that serves the given drive model. If
// that isn't m's own, the copy starts with m's trees but is not Trusted.
func (m *Model) CopyFor(driveModel string) (*Model, error) {
	data, err := wire.Encode(m.code)
	if err != nil {
		return nil, err
	}
	c := new(Model)
	if err := wire.Decode(data, c.code); err != nil {
		return nil, err
	}
	if name := Family(driveModel); name != c.name {
		c.Compact()
		c.name, c.own, c.alarm.basis = name, 0, 0
	}
	return c, nil
}

// Compact drops the samples that the model keeps, which are most of its size. It
// predicts as before and goes on learning, but regrows no tree until it has seen
// enough new failures.
func (m *Model) Compact() {
	m.memory, m.remembered, m.alarm.peaks, m.alarm.healthy = forest.Memory{}, 0, nil, 0
}
