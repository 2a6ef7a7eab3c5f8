package variable

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
)

// writeHeaders stores both copies of h, without a flush.
func writeHeaders(ctx context.Context, backing disk.Disk, h header, st stamp) error {
	sector := make([]byte, disk.SectorSize)
	if _, err := binary.Encode(sector, le, h); err != nil {
		return err
	}
	for _, off := range []int64{0, h.Backup * BlockSize} {
		st.seal(sector, headerMagic, off)
		if err := backing.Write(ctx, sector, off); err != nil {
			return err
		}
	}
	return nil
}

var errNoHeader = errors.New("no header")

// A headerCopy is the outcome of reading one place where a header may be.
type headerCopy struct {
	header
	stamp
	err error
}

func readHeader(ctx context.Context, backing disk.Disk, block int64) (c headerCopy) {
	sector, off := make([]byte, disk.SectorSize), block*BlockSize
	if c.err = backing.Read(ctx, sector, off); c.err != nil {
		return c
	}
	if !hasMagic(sector, headerMagic) {
		return headerCopy{err: errNoHeader}
	}
	if c.stamp, c.err = unseal(sector, headerMagic, off); c.err != nil {
		return c
	}
	if _, err := binary.Decode(sector, le, &c.header); err != nil || !c.valid() || block != 0 && block != c.Backup {
		c.err = damaged(off, "impossible header")
	}
	return c
}

// fatal reports whether the other copy is no remedy for this one's error.
func (c *headerCopy) fatal() bool {
	return c.err != nil && !errors.Is(c.err, errNoHeader) && !isDamage(c.err)
}

func isDamage(err error) bool {
	return errors.Is(err, disk.ErrCorrupt) || errors.Is(err, disk.ErrMedium)
}

// findHeader returns the newer of the two headers, or the one that is left.
func findHeader(ctx context.Context, backing disk.Disk) headerCopy {
	if backing.Size() < disk.SectorSize {
		return headerCopy{err: errNoHeader}
	}
	first := readHeader(ctx, backing, 0)
	switch {
	case first.fatal():
		return first
	case first.err != nil:
		return searchBackup(ctx, backing, first)
	case first.Backup >= backing.Size()/BlockSize:
		return first // the caller will report the truncation
	}
	second := readHeader(ctx, backing, first.Backup)
	if second.fatal() || second.err == nil && second.id == first.id && second.generation > first.generation {
		return second
	}
	if isDamage(second.err) {
		disk.Masked(ctx, second.err)
	}
	return first
}

// searchBackup looks for the second header when the first is of no use.
func searchBackup(ctx context.Context, backing disk.Disk, first headerCopy) headerCopy {
	found := first
	for block := int64(firstBackup); block < backing.Size()/BlockSize; block *= 2 {
		c := readHeader(ctx, backing, block)
		switch {
		case c.fatal():
			return c
		case c.err == nil && found.err == nil:
			// One of them is a client's data, and nothing says which.
			return headerCopy{err: fmt.Errorf("the first header is lost and two blocks claim to be the second: %w", disk.ErrCorrupt)}
		case c.err == nil:
			found = c
		}
	}
	if found.err == nil && isDamage(first.err) {
		disk.Masked(ctx, first.err)
	}
	return found
}

// eraseHeaders durably removes whatever findHeader could take for a header.
func eraseHeaders(ctx context.Context, backing disk.Disk) error {
	for block := int64(0); block < backing.Size()/BlockSize; block = max(firstBackup, 2*block) {
		if err := backing.Zero(ctx, block*BlockSize, BlockSize, 0); err != nil {
			return err
		}
	}
	return backing.Flush(ctx)
}
