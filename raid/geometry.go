package raid

import (
	"cmp"
	"fmt"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
	"github.com/vlsd-storage/vlsd/raid/internal/layout"
)

// A Level is a way of laying data out over members.
type Level string

// The levels.
const (
	JBOD  Level = "jbod"  // members end to end; they may differ in size
	RAID0 Level = "raid0" // stripes with no redundancy
	RAID1 Level = "raid1" // a copy on every member
	RAID4 Level = "raid4" // parity on the last member
	RAID5 Level = "raid5" // rotating parity
	RAID6 Level = "raid6" // two rotating parities
	Vote  Level = "vote"  // a copy on every member, read by majority
	DRNet Level = "drnet" // two families of parity groups on a 5x5 torus
)

// A Placement says where DR-net keeps its parity.
type Placement string

// The placements.
const (
	Fixed Placement = "fixed" // on five members, which hold twice as much as the others
	MPG   Placement = "mpg"   // the groups shift from stripe to stripe
	MPN   Placement = "mpn"   // the groups stay, and parity moves within them
)

// Geometry is chosen at creation and stored in the labels.
type Geometry struct {
	Level Level `json:"level"`
	// Chunk is a power of two from 4 KiB to 1 MiB. The default is 64 KiB.
	Chunk int64 `json:"chunk"`
	// Placement is for DRNet only. The default is MPG.
	Placement Placement `json:"placement,omitempty"`
}

const (
	defaultChunk = 64 << 10
	maxChunk     = 1 << 20
)

var (
	fewestMembers = map[Level]int{JBOD: 1, RAID0: 1, RAID1: 2, RAID4: 3, RAID5: 3, RAID6: 4, Vote: 3, DRNet: layout.DRNetMembers}
	rotations     = map[Placement]layout.Rotation{Fixed: layout.Fixed, MPG: layout.MoveGroups, MPN: layout.MoveNodes}
)

func (g Geometry) withDefaults() Geometry {
	g.Chunk = cmp.Or(g.Chunk, defaultChunk)
	if g.Level == DRNet {
		g.Placement = cmp.Or(g.Placement, MPG)
	}
	return g
}

// Check reports whether an array of so many members, not counting spares, can have this geometry.
func (g Geometry) Check(members int) error {
	g = g.withDefaults()
	fewest, known := fewestMembers[g.Level]
	_, placed := rotations[g.Placement]
	switch {
	case !known:
		return fmt.Errorf("unknown array level %q", g.Level)
	case g.Level == DRNet && members != fewest:
		return fmt.Errorf("drnet needs exactly %d members, not %d", fewest, members)
	case members < fewest:
		return fmt.Errorf("%s needs at least %d members, not %d", g.Level, fewest, members)
	case members > format.MaxSlots:
		return fmt.Errorf("an array takes at most %d members, not %d; nest arrays for more", format.MaxSlots, members)
	case g.Level == Vote && members%2 == 0:
		return fmt.Errorf("vote needs an odd number of members, not %d", members)
	case g.Chunk < block || g.Chunk > maxChunk || g.Chunk&(g.Chunk-1) != 0:
		return fmt.Errorf("chunk must be a power of two from 4 KiB to 1 MiB, not %d bytes", g.Chunk)
	case g.Level == DRNet && !placed, g.Level != DRNet && g.Placement != "":
		return fmt.Errorf("%s has no parity placement %q", g.Level, g.Placement)
	}
	return nil
}

// Survives reports whether all data stays readable without the members in the given slots.
func (g Geometry) Survives(members int, lost []int) bool {
	if g.Check(members) != nil {
		return false
	}
	var set layout.Set
	for _, slot := range lost {
		if slot >= 0 && slot < members {
			set |= layout.One(slot)
		}
	}
	return g.withDefaults().layout(members, nil).Survives(set)
}

func (g Geometry) layout(members int, segments []layout.Segment) *layout.Layout {
	switch g.Level {
	case RAID0:
		return layout.Striped(members, 0, false)
	case RAID1:
		return layout.Mirror(members)
	case RAID4:
		return layout.Striped(members, 1, false)
	case RAID5:
		return layout.Striped(members, 1, true)
	case RAID6:
		return layout.Striped(members, 2, true)
	case Vote:
		return layout.Voted(members)
	case DRNet:
		return layout.DRNet(rotations[g.Placement])
	default:
		return layout.Concat(members, segments)
	}
}

func geometryOf(s *format.Shape) Geometry {
	return Geometry{Level(s.Level), s.Chunk, Placement(s.Placement)}
}
