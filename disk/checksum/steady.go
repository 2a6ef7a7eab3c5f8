package checksum

import (
	"bytes"
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

var (
	errNoisy    = errors.New("no two reads agree")
	errReadBack = errors.New("what was written does not read back")
)

// readSteady reads what is stored even over a link that flips bits, for bytes that
// will be written back or decide something. Two reads must agree, or else two
// bitwise majorities of seven.
func readSteady(ctx context.Context, d disk.Disk, p []byte, off int64) error {
	other := bufpool.Get(len(p))
	defer bufpool.Put(other)
	for round := range 4 {
		for _, buf := range [][]byte{p, other} {
			var err error
			if round == 0 {
				err = d.Read(ctx, buf, off)
			} else {
				err = readMajority(ctx, d, buf, off)
			}
			if err != nil {
				return err
			}
		}
		if bytes.Equal(p, other) {
			return nil
		}
	}
	return &disk.Error{Class: disk.ErrCorrupt, Off: off, Len: int64(len(p)), Cause: errNoisy}
}

// readMajority counts each bit's votes in three planes, of which p is the fours.
func readMajority(ctx context.Context, d disk.Disk, p []byte, off int64) error {
	n := len(p)
	planes := bufpool.Get(3 * n)
	defer bufpool.Put(planes)
	vote, ones, twos := planes[:n], planes[n:2*n], planes[2*n:]
	clear(planes)
	clear(p)
	for range 7 {
		if err := d.Read(ctx, vote, off); err != nil {
			return err
		}
		for i, v := range vote {
			carry := ones[i] & v
			p[i] |= twos[i] & carry
			ones[i], twos[i] = ones[i]^v, twos[i]^carry
		}
	}
	return nil
}

// readUntil reads once, and steadily if the result is not good.
func readUntil(ctx context.Context, d disk.Disk, p []byte, off int64, good func([]byte) bool) (bool, error) {
	err := d.Read(ctx, p, off)
	if err == nil && good(p) {
		return true, nil
	}
	if err == nil || errors.Is(err, disk.ErrCorrupt) {
		err = readSteady(ctx, d, p, off)
	}
	return err == nil && good(p), err
}

// expectZeros does not let flipped bits pass for data.
type expectZeros struct{ disk.Disk }

func (z expectZeros) Read(ctx context.Context, p []byte, off int64) error {
	_, err := readUntil(ctx, z.Disk, p, off, blank.Bytes)
	return err
}

// verified reads back each write, and writes again the sectors that differ.
type verified struct{ disk.Disk }

func (v verified) Write(ctx context.Context, p []byte, off int64) error {
	const tries = 32
	got := bufpool.Get(len(p))
	defer bufpool.Put(got)
	err := v.Disk.Write(ctx, p, off)
	for try := 1; err == nil; try++ {
		same, readErr := readUntil(ctx, v.Disk, got, off, func(got []byte) bool { return bytes.Equal(got, p) })
		if same || readErr != nil {
			return readErr
		}
		failure := &disk.Error{Class: disk.ErrCorrupt, Off: off, Len: int64(len(p)), Cause: errReadBack}
		if try == tries {
			return failure
		}
		disk.Masked(ctx, failure)
		for i := 0; err == nil && i < len(p); i += sectorSize {
			if end := min(i+sectorSize, len(p)); !bytes.Equal(p[i:end], got[i:end]) {
				err = v.Disk.Write(ctx, p[i:end], off+int64(i))
			}
		}
	}
	return err
}

// isNoise reports whether err blames the link, and so says nothing of what is stored.
func isNoise(err error) bool {
	e, ok := errors.AsType[*disk.Error](err)
	return ok && errors.Is(e.Cause, errNoisy)
}
