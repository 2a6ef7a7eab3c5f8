package graph

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/checksum"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

// Grow enlarges the volume to at least size bytes, extending the files that have
// a size in the spec as needed. Zero takes whatever room there is.
func (v *Volume) Grow(ctx context.Context, size int64) error {
	return v.change(func() error {
		top := v.Disk()
		switch have := top.Size(); {
		case size == have:
			return nil
		case size != 0 && size < have:
			return refusef("the volume has %d bytes, and cannot shrink to %d", have, size)
		case v.Status().ReadOnly:
			return invalidf("the volume is read-only")
		}
		root, at := v.top()
		if size > 0 {
			if err := v.extend(ctx, root, at, v.describe(root, at), size); err != nil {
				return err
			}
		}
		// The layers take the room that is beneath them. Only a thin one needs the size.
		err := disk.Grow(ctx, top, 0)
		if err == nil && top.Size() < size {
			err = fmt.Errorf("%w: its disks have room for only %d bytes; enlarge them first, since vlsd extends only files that have a `size` in the YAML", disk.ErrNoSpace, top.Size())
		}
		return err
	})
}

// withOverhead is enough room to store n bytes under checksums.
func withOverhead(n int64) int64 { return addCapped(n, n/64+256<<10) }

// groupRoom bounds the entries of a checksum layer's last group, which are all laid
// out when its first block is. A group is up to a quarter of the layer.
func groupRoom(n *config.Node, size int64) int64 {
	if checksum.Algorithm(n.Algorithm) == checksum.SHA256 {
		return size / 4 / 128
	}
	return size / 4 / 1024
}

func wholeMiB(n int64) int64 { return max(n, addCapped(n, 1<<20-1)&^(1<<20-1)) }

func addCapped(a, b int64) int64 { return min(a, math.MaxInt64-b) + b }

// extend makes room beneath n for it to reach size, where the spec allows.
func (v *Volume) extend(ctx context.Context, n *config.Node, at place, s *Node, size int64) error {
	d := v.layer(n, at).disk
	if d == nil || !s.inService() || size <= d.Size() {
		return nil
	}
	more := size - d.Size()
	beneath := func(i int, size int64) error {
		c := n.Children()[i]
		return v.extend(ctx, c, at.beneath(n, c), s.Children[i], size)
	}
	switch {
	case v.isRemote(n):
		if err := disk.Grow(ctx, d, size); n.Has(canExtend) {
			return err
		}
		return nil
	case canExtend(n):
		if at.stored {
			size = wholeMiB(size) // odd lengths suit neither O_DIRECT nor loop devices
		}
		if err := disk.Grow(ctx, d, size); err != nil && !errors.Is(err, disk.ErrUnsupported) {
			return fmt.Errorf("%s: %w", at.name, err)
		}
		return nil
	case n.Type.IsLeaf():
		return nil
	case n.Type.IsTransparent():
		return beneath(0, size)
	case n.Attributes != nil:
		return errors.Join(beneath(0, addCapped(size, 256<<10)), beneath(1, addCapped(s.Children[1].Size, withOverhead(more)-more+groupRoom(n, size))))
	case n.Type == config.TypeChecksum:
		return beneath(0, addCapped(s.Children[0].Size, addCapped(withOverhead(more), groupRoom(n, size))))
	}
	if s.Array == nil || s.Array.State == raid.Failed {
		return nil
	}
	for i, size := range memberSizes(n, s, more) {
		if err := beneath(i, size); err != nil {
			return err
		}
	}
	return nil
}

// catchUp extends a member that is coming back, in case its array grew while it was away.
func (v *Volume) catchUp(ctx context.Context, array *config.Node, at place, m *config.Node, d disk.Disk) {
	size := smallestActive(v.describe(array, at))
	if array.Type.IsRedundant() && size < math.MaxInt64 && d.Size() < size {
		// If it is still too small, the array says so.
		at = at.beneath(array, m)
		_ = v.extend(ctx, m, at, v.describe(m, at), size)
		_ = disk.Grow(ctx, d, 0)
	}
}

func smallestActive(array *Node) int64 {
	smallest := int64(math.MaxInt64)
	for _, c := range array.Children {
		if c.Member != nil && c.Member.State == raid.MemberActive {
			smallest = min(smallest, c.Size)
		}
	}
	return smallest
}

func canExtend(n *config.Node) bool {
	return n.Type == config.TypeMemory || n.Type == config.TypeVariable || canMake(n)
}

// memberSizes says how large each member must be for an array to gain more bytes.
func memberSizes(n *config.Node, s *Node, more int64) []int64 {
	all := n.All()
	sizes := make([]int64, len(all))
	// Each member rounds down to whole stripes, and its map moves past the new end.
	chunk := n.Geometry().Chunk
	slack := 16*chunk + 256<<10
	if n.Type == config.TypeJBOD {
		slack += max(4*mapRoom(s.Size, chunk), 512<<10) // it was laid out for four times its first size
		var growing []int
		for i, m := range all {
			if m.Has(canExtend) && s.Children[i].inService() {
				growing = append(growing, i)
			}
		}
		for _, i := range growing {
			sizes[i] = addCapped(s.Children[i].Size, addCapped(more/int64(len(growing)), slack))
		}
		return sizes
	}
	data := int64(len(n.Members))
	switch n.Type {
	case config.TypeRAID1, config.TypeVote:
		data = 1
	case config.TypeRAID4, config.TypeRAID5:
		data--
	case config.TypeRAID6:
		data -= 2
	case config.TypeDRNet:
		data = drnetData(n)
	}
	// Members may have been enlarged already, by hand or by a grow that failed.
	// What the array keeps for itself is bounded, which bounds what they need.
	share := addCapped(s.Size, more) / data
	room := mapRoom(share, chunk)
	if data == 1 && share > roomyMirror-slack {
		room = max(room, mirrorMap)
	}
	need := min(addCapped(smallestActive(s), more/data), addCapped(share, mostReserved+room))
	for i := range sizes {
		sizes[i] = addCapped(need, room+slack)
	}
	return sizes
}

// These follow from the array format.
const (
	// mostReserved bounds an array's labels, log and vacant sites on one member.
	mostReserved = 264 << 20
	// The map of a roomyMirror takes at least mirrorMap.
	roomyMirror, mirrorMap = 256 << 20, 8 << 20
)

// mapRoom bounds the map of n bytes of chunks, which takes just over 4 bytes for each.
func mapRoom(n, chunk int64) int64 { return n / chunk * 5 }

// drnetData is how many members' worth of data a DR-net holds: 20 cells in 30,
// spread over 25 members, or with fixed parity, two cells on each of five.
func drnetData(n *config.Node) int64 {
	if n.Geometry().Placement == raid.Fixed {
		return 10
	}
	return 16
}
