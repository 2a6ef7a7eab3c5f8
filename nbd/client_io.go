package nbd

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
	"github.com/vlsd-storage/vlsd/internal/sector"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

const (
	maxPiece   = 4 << 20 // of a read or write
	maxSpan    = 1 << 30 // of a request with no payload
	allWriters = 1 << 30
)

// piece returns the range, within limit and whole blocks, of the first request
// for n bytes at off. A block that they cover only in part goes alone.
func (c *Client) piece(off, n, limit int64) (start, length int64) {
	if off%c.block != 0 || n < c.block {
		return off - off%c.block, c.block
	}
	return off, sector.Piece(off, n-n%c.block, limit)
}

// Read implements disk.Disk.
func (c *Client) Read(ctx context.Context, p []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(p)), c.Size()); err != nil {
		return err
	}
	var bad *disk.Error
	for len(p) > 0 {
		start, length := c.piece(off, int64(len(p)), min(c.most, maxPiece))
		n := min(int64(len(p)), start+length-off)
		k := newCall(wire.CmdRead, 0, start, length)
		err := c.do(ctx, k)
		e, confined := errors.AsType[*disk.Error](err)
		if confined = confined && (errors.Is(e, disk.ErrCorrupt) || errors.Is(e, disk.ErrMedium)); confined || err == nil {
			copy(p[:n], k.data[off-start:])
		}
		k.release()
		if err != nil && !confined {
			return err
		}
		if confined {
			// Go on, because the bytes outside the error's range must be good.
			if from, to := max(e.Off, off), min(e.Off+e.Len, off+n); from < to {
				if bad == nil {
					bad, e.Off = e, from
				}
				bad.Len = to - bad.Off
			}
		}
		p, off = p[n:], off+n
	}
	if bad != nil {
		return bad
	}
	return nil
}

func (c *Client) checkChange(ctx context.Context, off, n int64) error {
	err := disk.Check(ctx, off, n, c.Size())
	if err == nil && c.ReadOnly() {
		return &disk.Error{Class: disk.ErrReadOnly, Off: off, Len: n}
	}
	return err
}

// Write implements disk.Disk.
func (c *Client) Write(ctx context.Context, p []byte, off int64) error {
	if err := c.checkChange(ctx, off, int64(len(p))); err != nil {
		return err
	}
	for end := off + int64(len(p)); off < end; {
		start, length := c.piece(off, end-off, min(c.most, maxPiece))
		n := min(end, start+length) - off
		if err := c.change(ctx, newCall(wire.CmdWrite, 0, start, length), p[:n], off); err != nil {
			return through(err, end)
		}
		p, off = p[n:], off+n
	}
	return nil
}

// through stretches the range of a failed change over the part that was not tried.
func through(err error, end int64) error {
	if e, ok := errors.AsType[*disk.Error](err); ok && e.Off < end {
		return &disk.Error{Class: e.Class, Off: e.Off, Len: end - e.Off, Cause: e.Cause}
	}
	return err
}

// change sends and releases k. For a write, it first puts p at off within it.
func (c *Client) change(ctx context.Context, k *call, p []byte, off int64) error {
	defer k.release()
	partial := len(p) < len(k.data)
	if c.block > 1 {
		weight := int64(1)
		if partial {
			weight = allWriters
		}
		if err := c.partial.Acquire(ctx, weight); err != nil {
			return k.failure(disk.ErrAborted, err)
		}
		defer c.partial.Release(weight)
	}
	if partial {
		if err := c.Read(ctx, k.data, int64(k.Offset)); err != nil {
			return err
		}
	}
	copy(k.data[off-int64(k.Offset):], p)
	if c.flags&(wire.SendFlush|wire.SendFUA) == wire.SendFUA {
		k.Flags |= wire.FlagFUA
	}
	return c.do(ctx, k)
}

// Zero implements disk.Disk. It never trims, because NBD does not promise that a
// trimmed range reads as zeros.
func (c *Client) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if err := c.checkChange(ctx, off, n); err != nil || n == 0 {
		return err
	}
	if c.flags&wire.SendZeroes == 0 {
		return writeZeros(ctx, c, off, n, flags)
	}
	var how uint16
	if flags&disk.ZeroKeep != 0 {
		how |= wire.FlagNoHole
	}
	if flags&disk.ZeroFast != 0 {
		if c.flags&wire.SendFastZero == 0 || (off|n)%c.block != 0 {
			return disk.ErrUnsupported
		}
		how |= wire.FlagFast
	}
	for end := off + n; off < end; off += n {
		start, length := c.piece(off, end-off, min(c.most, maxSpan))
		n = min(end, start+length) - off
		var err error
		if n < length {
			err = writeZeros(ctx, c, off, n, 0)
		} else {
			err = c.change(ctx, newCall(wire.CmdZero, how, off, n), nil, off)
		}
		if err != nil {
			return through(err, end)
		}
		how &^= wire.FlagFast // it is too late to decline
	}
	return nil
}

// Flush implements disk.Disk. Once one has failed, or unflushed writes may have
// been lost with a link, none succeeds, unless the export is Shared.
func (c *Client) Flush(ctx context.Context) error {
	if err := disk.Check(ctx, 0, 0, 0); err != nil {
		return err
	}
	if !c.CanFlush() {
		c.warnFlush.Do(func() { c.log.Error("a flush did nothing: this NBD server offers none, so its writes are not durable") })
	}
	k := newCall(wire.CmdFlush, 0, 0, 0)
	defer k.release()
	return c.do(ctx, k)
}

// Extents implements disk.Disk. Without block status, everything is data.
func (c *Client) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := disk.Check(ctx, off, n, c.Size()); err != nil || n == 0 {
		return nil, err
	}
	start, length := c.piece(off, n, maxSpan)
	k := newCall(wire.CmdStatus, 0, start, length)
	defer k.release()
	if err := c.do(ctx, k); err != nil {
		return nil, err
	}
	var extents []disk.Extent
	end := min(off+n, start+length)
	for b := k.data; len(b) > 0 && start < end; b = b[8:] {
		const both = wire.StateHole | wire.StateZero
		start += int64(be.Uint32(b))
		if next := min(start, end); next > off {
			extents = append(extents, disk.Extent{Length: next - off, Hole: be.Uint32(b[4:])&both == both})
			off = next
		}
	}
	if len(extents) == 0 {
		extents = append(extents, disk.Extent{Length: end - off})
	}
	return extents, nil
}

// resize gives k a buffer of n bytes in place of the one it had.
func (k *call) resize(n int) {
	bufpool.Put(k.data)
	k.data = bufpool.Get(n)
}
