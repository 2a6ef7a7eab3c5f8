package variable

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	// BlockSize is the unit of allocation, in bytes.
	BlockSize = 8192
	// MaxSize is the largest size of a Disk: 8 EiB less one block.
	MaxSize = 1<<63 - BlockSize
	// MinBacking is the smallest backing disk, in bytes.
	MinBacking = 1 << 20
)

const (
	formatVersion = 1

	// Each metadata sector is a payload and a trailer, and verifies by itself, so
	// a block that power loss left half written is still readable.
	payloadSize     = 448
	sectorsPerBlock = BlockSize / disk.SectorSize
	pageSize        = sectorsPerBlock * payloadSize

	fanBits     = 10
	fanout      = 1 << fanBits
	pointerSize = pageSize / fanout
	maxDepth    = 5

	// A group is the blocks that one bitmap page covers.
	groupBlocks = pageSize * 8

	logStart     = 2
	minLogBlocks = 4
	maxLogBlocks = 512
)

// Offsets in a metadata sector.
const (
	magicAt        = payloadSize
	versionAt      = magicAt + 8
	compatibleAt   = versionAt + 4
	incompatibleAt = compatibleAt + 4
	idAt           = incompatibleAt + 4
	addressAt      = idAt + 16
	generationAt   = addressAt + 8
	checksumAt     = disk.SectorSize - 4
)

const (
	headerMagic = "VLSDVARH"
	logMagic    = "VLSDVARL"
	nodeMagic   = "VLSDVARN"
	bitmapMagic = "VLSDVARB"
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A stamp ties a metadata sector to one disk and one of its checkpoints.
type stamp struct {
	id         [16]byte
	generation uint64
}

// seal writes the trailer of the sector that will be stored at off.
func (st stamp) seal(sector []byte, magic string, off int64) {
	clear(sector[magicAt:disk.SectorSize])
	copy(sector[magicAt:], magic)
	le.PutUint32(sector[versionAt:], formatVersion)
	copy(sector[idAt:], st.id[:])
	le.PutUint64(sector[addressAt:], uint64(off))
	le.PutUint64(sector[generationAt:], st.generation)
	le.PutUint32(sector[checksumAt:], crc32.Checksum(sector[:checksumAt], castagnoli))
}

func hasMagic(sector []byte, magic string) bool {
	return string(sector[magicAt:versionAt]) == magic
}

// unseal verifies a sector that was read from off.
func unseal(sector []byte, magic string, off int64) (stamp, error) {
	if !hasMagic(sector, magic) || le.Uint32(sector[checksumAt:]) != crc32.Checksum(sector[:checksumAt], castagnoli) {
		return stamp{}, damaged(off, "bad magic or checksum")
	}
	if v, f := le.Uint32(sector[versionAt:]), le.Uint32(sector[incompatibleAt:]); v != formatVersion || f != 0 {
		return stamp{}, fmt.Errorf("variable disk of version %d with features %#x: %w", v, f, disk.ErrVersion)
	}
	if le.Uint64(sector[addressAt:]) != uint64(off) {
		return stamp{}, damaged(off, "it belongs at another address")
	}
	return stamp{[16]byte(sector[idAt:]), le.Uint64(sector[generationAt:])}, nil
}

// verify is unseal for a sector that must belong to st's disk.
func (st stamp) verify(sector []byte, magic string, off int64) (generation uint64, err error) {
	got, err := unseal(sector, magic, off)
	if err == nil && got.id != st.id {
		err = damaged(off, "it belongs to another disk")
	}
	return got.generation, err
}

// damaged reports a bad metadata sector at off of the backing disk.
func damaged(off int64, why string) error {
	return &disk.Error{Class: disk.ErrCorrupt, Off: off, Len: disk.SectorSize, Cause: errors.New("variable disk metadata: " + why)}
}

// A header is the payload of a header sector. All but Size count blocks.
type header struct {
	Size      int64 // of the virtual disk, in bytes
	Capacity  int64 // the part of the backing disk that is ours
	Backup    int64 // where the second header is
	LogBlocks int64
	Depth     int64 // levels of nodes
	Root      int64 // 0 if the tree is empty
	Groups    int64 // how many bitmap pages exist; the later groups are unused
	Cursor    int64 // where the search for free blocks resumes
	Data      int64
	Nodes     int64
	Closed    bool // the log is empty
}

func newHeader(size, backingSize int64) header {
	capacity := capacityOf(backingSize)
	return header{
		Size:      size,
		Capacity:  capacity,
		Backup:    lastBackup(capacity),
		LogBlocks: min(max(capacity/2048, minLogBlocks), maxLogBlocks),
		Depth:     depthOf(size),
		Closed:    true,
	}
}

// capacityOf leaves out a last group that is too short to hold its bitmap.
func capacityOf(backingSize int64) int64 {
	n := backingSize / BlockSize
	if n%groupBlocks == 1 {
		n--
	}
	return n
}

// lastBackup is the last power of two below capacity. The second header lies at
// a power of two so that it can be found after the backing disk has grown.
func lastBackup(capacity int64) int64 { return 1 << (bits.Len64(uint64(capacity-1)) - 1) }

const firstBackup = MinBacking / BlockSize / 2

func blocksIn(size int64) int64 { return (size + BlockSize - 1) / BlockSize }

func depthOf(size int64) int64 {
	return max(1, int64(bits.Len64(uint64(blocksIn(size)-1))+fanBits-1)/fanBits)
}

func bitmapOf(block int64) int64 { return block - block%groupBlocks + 1 }

func isBitmap(block int64) bool { return block%groupBlocks == 1 }

func (h *header) allGroups() int64 { return (h.Capacity + groupBlocks - 1) / groupBlocks }

// fixed counts the blocks that are never allocated: headers, log and bitmaps.
func (h *header) fixed() int64 { return 2 + h.LogBlocks + h.allGroups() }

func (h *header) free() int64 { return h.Capacity - h.fixed() - h.Data - h.Nodes }

// allocatable reports whether block may hold data or a node.
func (h *header) allocatable(block int64) bool {
	return block >= logStart+h.LogBlocks && block < h.Capacity && block != h.Backup && !isBitmap(block)
}

func (h *header) valid() bool {
	within := func(n, lo, hi int64) bool { return lo <= n && n <= hi }
	return within(h.Size, 1, MaxSize) &&
		within(h.Capacity, MinBacking/BlockSize, MaxSize/BlockSize) && h.Capacity%groupBlocks != 1 &&
		within(h.LogBlocks, minLogBlocks, maxLogBlocks) &&
		within(h.Backup, logStart+h.LogBlocks, h.Capacity-1) && h.Backup&(h.Backup-1) == 0 &&
		within(h.Depth, depthOf(h.Size), maxDepth) &&
		(h.Root == 0 || h.allocatable(h.Root)) &&
		within(h.Groups, 0, h.allGroups()) &&
		within(h.Cursor, 0, min(h.Capacity, h.Groups*groupBlocks)) &&
		within(h.Data, 0, h.Capacity) && within(h.Nodes, 0, h.Capacity) && h.free() >= 0
}

type op uint32

// Each op leaves the tree, the bitmaps and the counts in agreement, so the log
// may end after any record. Repeating one changes no page.
const (
	opMap    op = iota + 1 // point Count slots of a leaf at consecutive blocks
	opUnmap                // clear such slots, and free their blocks
	opLink                 // point a slot at a new, empty node
	opUnlink               // clear a slot, and free its empty node
	opRaise                // put a new root above the old
)

// A record is one change in the log. A node of 0 means the header's root pointer.
type record struct {
	op          op
	slot, count int64
	node, block int64
}

const (
	recordSize       = 24
	recordsPerSector = payloadSize / recordSize
)

func (r record) put(b []byte) {
	le.PutUint32(b, uint32(r.op))
	le.PutUint16(b[4:], uint16(r.slot))
	le.PutUint16(b[6:], uint16(r.count))
	le.PutUint64(b[8:], uint64(r.node))
	le.PutUint64(b[16:], uint64(r.block))
}

func getRecord(b []byte) record {
	return record{
		op:    op(le.Uint32(b)),
		slot:  int64(le.Uint16(b[4:])),
		count: int64(le.Uint16(b[6:])),
		node:  int64(le.Uint64(b[8:])),
		block: int64(le.Uint64(b[16:])),
	}
}

// fits reports whether r stays within the structures that h describes.
func (r record) fits(h *header) bool {
	switch r.op {
	case opMap, opUnmap:
		if r.count < 1 || r.node == 0 {
			return false
		}
	case opLink, opUnlink:
		if r.count != 1 {
			return false
		}
	case opRaise:
		if r.count != 1 || r.node != 0 || h.Root == 0 || h.Depth == maxDepth {
			return false
		}
	default:
		return false
	}
	for i := range r.count {
		if b := r.block + i; !h.allocatable(b) || b == r.node || bitmapOf(b) != bitmapOf(r.block) {
			return false
		}
	}
	return r.slot+r.count <= fanout && (r.node == 0 || h.allocatable(r.node))
}
