// Package blank decides whether a disk may be formatted without being forced.
package blank

import (
	"bytes"
	"context"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

const (
	edge   = 4 << 20  // partition tables, file systems and arrays sign within this of an end
	budget = 64 << 20 // of allocated space between the edges
	step   = 256 << 10
)

// Check returns disk.ErrForeign if it finds a byte that is not zero. It reads
// both ends of d, and as much of the allocated space between as is quick to read.
func Check(ctx context.Context, d disk.Disk) error {
	tail := max(0, d.Size()-edge)
	if err := search(ctx, d, 0, tail, edge+budget); err != nil {
		return err
	}
	return search(ctx, d, tail, d.Size(), edge)
}

// search reads at most limit of the allocated bytes from off to end.
func search(ctx context.Context, d disk.Disk, off, end, limit int64) error {
	buf := bufpool.Get(step)
	defer bufpool.Put(buf)
	for off < end && limit > 0 {
		extents, err := d.Extents(ctx, off, end-off)
		if err != nil {
			return err
		}
		for _, e := range extents {
			for at := off; !e.Hole && at < off+e.Length && limit > 0; at += step {
				p := buf[:min(step, off+e.Length-at)]
				if err := d.Read(ctx, p, at); err != nil {
					return err
				}
				if !Bytes(p) {
					return fmt.Errorf("%w at offset %d", disk.ErrForeign, at+int64(len(p)-len(bytes.TrimLeft(p, "\x00"))))
				}
				limit -= int64(len(p))
			}
			off += e.Length
		}
	}
	return nil
}

// Bytes reports whether p is all zeros.
func Bytes(p []byte) bool { return bytes.Count(p, []byte{0}) == len(p) }
