package checksum

import (
	"sort"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	sectorSize = disk.SectorSize
	maxBlocks  = 1 << 40 // 4 PiB
	groupUnit  = 2048    // blocks in each of the first groups
	minSlots   = 8
	maxSlots   = 2048
)

// A layout says where everything lies. It does not depend on the layer's size, so
// growth moves nothing but the last header. Offsets are in bytes.
type layout struct {
	entrySize int64
	perPage   int64 // entries
	slots     int64 // in the log
	logTable  int64
	logData   int64
	groups    []group
}

// A group is a run of blocks, and before it their entries between two copies of
// the page map. Groups get larger as they go, so a layer of any size has few.
type group struct {
	first, end int64 // block numbers
	maps       [2]int64
	entries    int64
	metaEnd    int64
	data       int64
}

func newLayout(h *header) *layout {
	l := &layout{entrySize: int64(newSummer(h).size), slots: h.Slots, logTable: blockSize}
	l.perPage = blockSize / l.entrySize
	l.logData = l.logTable + blocksFor(l.slots*recordSize)*blockSize
	data := l.logData + l.slots*blockSize
	meta := &data
	if h.separate() {
		meta = new(int64(blockSize))
	}
	for first := int64(0); first < maxBlocks; {
		blocks := int64(groupUnit) << max(len(l.groups)/4-1, 0)
		mapSize := blocksFor((blocks/l.perPage+pagesPerSheet-1)/pagesPerSheet*sectorSize) * blockSize
		g := group{first: first, end: first + blocks, entries: *meta + mapSize}
		g.maps = [2]int64{*meta, g.entries + blocks*l.entrySize}
		g.metaEnd = g.maps[1] + mapSize
		*meta = g.metaEnd
		g.data = data
		data += blocks * blockSize
		l.groups, first = append(l.groups, g), g.end
	}
	return l
}

func (l *layout) group(number int64) *group {
	return &l.groups[sort.Search(len(l.groups), func(i int) bool { return l.groups[i].end > number })]
}

func (l *layout) dataAt(number int64) int64 {
	g := l.group(number)
	return g.data + (number-g.first)*blockSize
}

func (l *layout) entryAt(number int64) int64 {
	g := l.group(number)
	return g.entries + (number-g.first)*l.entrySize
}

// inPage returns how many of n blocks have their entries in the same page as the first.
func (l *layout) inPage(first, n int64) int64 { return min(n, l.perPage-first%l.perPage) }

// capacity returns how many blocks fit before a last header at tail.
func (l *layout) capacity(tail int64) (blocks int64) {
	for _, g := range l.groups {
		if g.data < tail {
			blocks = min(g.end, g.first+(tail-g.data)/blockSize)
		}
	}
	return blocks
}

// needs returns the sizes of the data disk and of a disk of attributes that hold so many blocks.
func (l *layout) needs(blocks int64) [2]int64 {
	return [2]int64{l.dataAt(blocks-1) + 2*blockSize, l.group(blocks-1).metaEnd + blockSize}
}

// tailOf is where a disk's last header belongs.
func tailOf(d disk.Disk) int64 { return (d.Size()/blockSize - 1) * blockSize }
