// Package vote is a voted mirror: an odd number of copies, read by majority.
//
// Only members that are known to be current vote. A copy that loses is counted
// and repaired, and with no majority a read fails. It is an array of package raid,
// so it has spares, rebuild, replacement and scrub.
package vote

import (
	"context"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid"
)

// Create makes a voted mirror on blank members. Set o.ByBit to vote by bit.
func Create(ctx context.Context, members []raid.Member, o raid.Options) (*raid.Array, error) {
	return raid.Create(ctx, raid.Geometry{Level: raid.Vote}, members, o)
}

// Open assembles a voted mirror. It returns disk.ErrForeign for members of another kind of array.
func Open(ctx context.Context, members []raid.Member, o raid.Options) (*raid.Array, error) {
	var other raid.Level
	for _, m := range members {
		if m.Disk == nil {
			continue
		}
		label, err := raid.Inspect(ctx, m.Disk)
		if err != nil {
			continue
		}
		if other = label.Geometry.Level; other == raid.Vote {
			break
		}
	}
	if other != "" && other != raid.Vote {
		return nil, fmt.Errorf("%w: the members belong to a %s array", disk.ErrForeign, other)
	}
	return raid.Open(ctx, members, o)
}
