package disktest

import (
	"math/rand/v2"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/sparse"
)

const sector = disk.SectorSize

// A change is an unflushed Write or Zero.
type change struct {
	off, n     int64
	after      *sparse.Array // the whole disk just after it
	zero, keep bool
}

// land gives sectors first..end-1 of dst the values that they had after c.
func (c change) land(dst *sparse.Array, first, end int64) {
	var buf [sparse.PageSize]byte
	for s := first; s < end; {
		step := min(end-s, int64(len(buf))/sector)
		if c.zero {
			if covered := min(end, (c.off+c.n)/sector) - s; s*sector >= c.off && covered > 0 {
				dst.Zero(s*sector, covered*sector, c.keep)
				s += covered
				continue
			}
			step = 1
		}
		c.after.Read(buf[:step*sector], s*sector)
		dst.Write(buf[:step*sector], s*sector)
		s += step
	}
}

// A loss is a way for a cache to fail. Coin tosses alone would almost never give
// the states that break real systems, such as all but one sector landing.
type loss int

const (
	keepAll     loss = iota
	dropAll          // nothing lands
	keepPrefix       // changes land in order, and the last is torn
	dropOne          // one change is missing
	tearOne          // one change is torn
	keepOne          // one change overtakes all the others
	wholeWrites      // each change lands or not
	wholePages       // each 4 KiB of each change lands or not
	halfSectors      // each sector of each change lands or not
	mostSectors      // likewise, but few are missing
	losses
)

func randomLoss(rng *rand.Rand) loss { return loss(rng.IntN(int(losses))) }

// odds returns the chance that each piece of change i lands, and a piece's length
// in sectors (0 is all of it). The change numbered pick is the odd one out.
func (l loss) odds(i, pick int) (chance float64, piece int64) {
	switch {
	case l == dropAll, l == keepPrefix && i > pick, l == dropOne && i == pick, l == keepOne && i != pick:
		return 0, 0
	case l == halfSectors, (l == keepPrefix || l == tearOne) && i == pick:
		return 0.5, 1
	case l == mostSectors:
		return 0.95, 1
	case l == wholePages:
		return 0.5, sparse.PageSize / sector
	case l == wholeWrites:
		return 0.5, 0
	}
	return 1, 0
}

// apply returns durable with some of pending laid over it.
func (l loss) apply(rng *rand.Rand, durable *sparse.Array, pending []change) *sparse.Array {
	const maxPieces = 4096 // bounds the work for a huge Zero
	out, pick := durable.Clone(), rng.IntN(max(len(pending), 1))
	for i, c := range pending {
		if c.n == 0 {
			continue
		}
		first, end := c.off/sector, (c.off+c.n-1)/sector+1
		chance, piece := l.odds(i, pick)
		if piece == 0 {
			piece = end
		}
		piece = max(piece, (end-first)/maxPieces)
		for s := first - first%piece; s < end; s += piece {
			if rng.Float64() < chance {
				c.land(out, max(s, first), min(s+piece, end))
			}
		}
	}
	return out
}
