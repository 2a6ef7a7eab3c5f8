package disktest

import (
	"context"
	"encoding/binary"
	"math/rand/v2"

	"github.com/vlsd-storage/vlsd/disk"
)

// Step makes one random call on d, and returns its error or one that wraps
// ErrViolation. Ranges are aligned or not, and often overlap earlier ones.
func (m *Model) Step(ctx context.Context, d disk.Disk, rng *rand.Rand) error {
	m.mu.Lock()
	whole := span{0, m.size}
	m.mu.Unlock()
	return m.step(ctx, d, rng, whole)
}

func (m *Model) step(ctx context.Context, d disk.Disk, rng *rand.Rand, within span) error {
	off, n := randomRange(rng, within.n)
	off += within.off
	switch op := rng.IntN(20); {
	case op < 11:
		return m.Write(ctx, d, randomBytes(rng, n), off)
	case op < 13:
		return m.Zero(ctx, d, off, n, 0)
	case op < 14:
		return m.Zero(ctx, d, off, n, disk.ZeroKeep)
	case op < 17:
		return m.Read(ctx, d, make([]byte, n), off)
	}
	return m.Flush(ctx, d)
}

func randomRange(rng *rand.Rand, size int64) (off, n int64) {
	const hot = 96 << 10
	limits := [...]int64{600, 4 << 10, 4 << 10, 12 << 10, 12 << 10, 20 << 10, 40 << 10, 160 << 10}
	n = 1 + rng.Int64N(min(limits[rng.IntN(len(limits))], size))
	unit := [...]int64{1, sector, 4096, 4096}[rng.IntN(4)]
	n = min((n+unit-1)/unit*unit, size)
	room := size - n
	near := rng.Int64N(min(room, hot) + 1)
	switch rng.IntN(8) {
	case 0:
		off = room - near
	case 1:
		off = min(room/2+near, room)
	case 2, 3:
		off = rng.Int64N(room + 1)
	default:
		off = near
	}
	return off - off%unit, n
}

func randomBytes(rng *rand.Rand, n int64) []byte {
	p := make([]byte, n+7)
	for i := int64(0); i < n; i += 8 {
		binary.LittleEndian.PutUint64(p[i:], rng.Uint64())
	}
	return p[:n]
}
