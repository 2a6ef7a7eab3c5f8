package web

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	formatVersion = 1

	objectSize = 64 << 10
	mapSize    = 4 << 10     // one bit for each data object
	mapObjects = mapSize * 8 // data objects under one map
	maxMaps    = 8192
	maxSize    = maxMaps * mapObjects * objectSize // 16 TiB

	manifestSize = 8 + maxMaps/8
)

// Offsets in the head of every object.
const (
	checksumAt     = 8
	versionAt      = 12
	compatibleAt   = 16
	incompatibleAt = 20
	idAt           = 24
	numberAt       = 40
	headSize       = 48
)

// A kind is one of the three sorts of object in a store.
type kind struct {
	magic, label string
	size         int // of the payload
}

var (
	manifestKind = kind{"VLSDWEBH", "manifest", manifestSize}
	mapKind      = kind{"VLSDWEBM", "map", mapSize}
	dataKind     = kind{"VLSDWEBD", "data", objectSize}

	manifestNames = [...]string{"vlsd-manifest-0", "vlsd-manifest-1"}

	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

type storeID [16]byte

// name begins with the store's id, so that a new store never overwrites, or
// inherits, the objects of an old one.
func (k kind) name(id storeID, number int64) string {
	return fmt.Sprintf("%x-%s-%07x", id[:6], k.label, number)
}

// seal returns the object that holds payload.
func (k kind) seal(id storeID, number int64, payload []byte) []byte {
	object := make([]byte, headSize+k.size)
	copy(object, k.magic)
	le.PutUint32(object[versionAt:], formatVersion)
	copy(object[idAt:], id[:])
	le.PutUint64(object[numberAt:], uint64(number))
	copy(object[headSize:], payload)
	le.PutUint32(object[checksumAt:], crc32.Checksum(object[versionAt:], castagnoli))
	return object
}

func (k kind) marks(object []byte) bool {
	return len(object) >= headSize && string(object[:checksumAt]) == k.magic
}

func (k kind) unseal(object []byte) (id storeID, number int64, payload []byte, err error) {
	if !k.marks(object) || le.Uint32(object[checksumAt:]) != crc32.Checksum(object[versionAt:], castagnoli) {
		return id, 0, nil, fmt.Errorf("%w: a %s object fails its checksum", disk.ErrCorrupt, k.label)
	}
	if v, f := le.Uint32(object[versionAt:]), le.Uint32(object[incompatibleAt:]); v != formatVersion || f != 0 {
		return id, 0, nil, fmt.Errorf("a store of version %d with features %#x: %w", v, f, disk.ErrVersion)
	}
	if len(object) != headSize+k.size {
		return id, 0, nil, fmt.Errorf("%w: a %s object of %d bytes", disk.ErrCorrupt, k.label, len(object))
	}
	return storeID(object[idAt:]), int64(le.Uint64(object[numberAt:])), object[headSize:], nil
}

type bitmap []byte

func (b bitmap) has(i int64) bool { return b[i/8]&(1<<(i%8)) != 0 }

func (b bitmap) set(i int64, on bool) {
	if b[i/8] &^= 1 << (i % 8); on {
		b[i/8] |= 1 << (i % 8)
	}
}

// A manifest says how large a store is, and which of its maps exist.
type manifest struct {
	id         storeID
	generation int64
	size       int64
	maps       [maxMaps / 8]byte
}

func (m *manifest) encode() []byte {
	return manifestKind.seal(m.id, m.generation, append(le.AppendUint64(nil, uint64(m.size)), m.maps[:]...))
}

func decodeManifest(object []byte) (manifest, error) {
	if !manifestKind.marks(object) {
		return manifest{}, disk.ErrForeign
	}
	id, generation, payload, err := manifestKind.unseal(object)
	if err != nil {
		return manifest{}, err
	}
	m := manifest{id: id, generation: generation, size: int64(le.Uint64(payload))}
	copy(m.maps[:], payload[8:])
	if checkSize(m.size) != nil {
		return manifest{}, fmt.Errorf("%w: the manifest gives a size of %d", disk.ErrCorrupt, m.size)
	}
	return m, nil
}

func checkSize(size int64) error {
	if size < 1 || size > maxSize {
		return fmt.Errorf("a store holds from 1 byte to 16 TiB, not %d bytes: %w", size, disk.ErrOutOfRange)
	}
	return nil
}
