package checksum

import (
	"context"

	"github.com/vlsd-storage/vlsd/disk"
)

// maxRuns bounds the work of one call of Extents.
const maxRuns = 1024

// A survey gathers the extents of the bytes from off to end.
type survey struct {
	off, end int64
	list     []disk.Extent
	runs     int
}

// add describes the bytes from the last call's end up to the start of a block.
func (s *survey) add(upTo int64, hole bool) {
	n := min(upTo*blockSize, s.end) - s.off
	if n <= 0 {
		return
	}
	s.off += n
	s.runs++
	if last := len(s.list) - 1; last >= 0 && s.list[last].Hole == hole {
		s.list[last].Length += n
	} else {
		s.list = append(s.list, disk.Extent{Length: n, Hole: hole})
	}
}

// Extents implements disk.Disk. A hole beneath counts as one only if its entries
// are blank, so that nobody skips over data that has been wiped.
func (d *Disk) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := disk.Check(ctx, off, n, d.Size()); err != nil {
		return nil, err
	}
	end := blocksFor(off + n)
	hold, err := lock(ctx, &d.blockLocks, off/blockSize, end, false)
	if err != nil {
		return nil, relocate(err, off, n)
	}
	defer hold.Unlock()
	s := survey{off: off, end: off + n}
	for s.off < s.end && s.runs < maxRuns {
		first := s.off / blockSize
		r := d.log.lookup(first, end)
		if r.kind != atHome {
			s.add(r.end, r.kind == trimmed)
		} else if err := d.surveyHome(ctx, &s, first, min(r.end, d.layout.group(first).end)); err != nil {
			return nil, relocate(err, off, n)
		}
	}
	return s.list, nil
}

// surveyHome describes at least the first of some blocks of one group.
func (d *Disk) surveyHome(ctx context.Context, s *survey, first, end int64) error {
	list, err := d.data.Extents(ctx, d.layout.dataAt(first), (end-first)*blockSize)
	if err != nil {
		return err
	}
	at := first * blockSize
	for _, e := range list {
		next, stop := blocksFor(at), (at+e.Length)/blockSize
		for e.Hole && next < stop {
			n, blank, err := d.blankRun(ctx, next, stop)
			if err != nil {
				return err
			}
			next += n
			if s.add(next, blank); s.runs >= maxRuns {
				return nil
			}
		}
		at += e.Length
		s.add(blocksFor(at), false)
	}
	return nil
}
