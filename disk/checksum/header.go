package checksum

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
	"github.com/vlsd-storage/vlsd/internal/bufpool"
)

const (
	magic      = "VLSDCSUM"
	version    = 1
	headerSize = 256

	// Incompatible features.
	featureLog      = 1 << 0
	featureSeparate = 1 << 1

	codeCRC32C = 1
	codeSHA256 = 2

	stateCreating = 1 // Create did not finish, so the disk counts as blank
	stateClean    = 2 // the log is empty
	stateOpen     = 3
)

var errDamagedHeader = fmt.Errorf("the checksum header is damaged: %w", disk.ErrCorrupt)

// A header starts the first and the last block of each disk. It lies within one
// sector, so no crash can tear it.
type header struct {
	Magic        [8]byte
	Version      uint32
	Compatible   uint32
	Incompatible uint32
	Algorithm    uint8
	Role         uint8 // 0 on the data disk, 1 on the disk of attributes
	State        uint8
	_            uint8
	ID           [16]byte
	Generation   uint64 // the highest wins
	Blocks       int64
	Cleared      int64    // the blank blocks before this one hold zeros; later ones may hold anything
	Tails        [2]int64 // the offset of the last header, by role
	Slots        int64
	Epoch        uint64
	Flushed      int64 // slots of this epoch that are known to be durable
	Reserved     [148]byte
	CRC          uint32
}

func (h *header) logged() bool   { return h.Incompatible&featureLog != 0 }
func (h *header) separate() bool { return h.Incompatible&featureSeparate != 0 }

func (h *header) encode(p []byte) {
	_, _ = binary.Encode(p, le, h) // fails only if p is short
	le.PutUint32(p[headerSize-4:], crc32.Checksum(p[:headerSize-4], castagnoli))
}

func sealed(p []byte) bool {
	return string(p[:len(magic)]) == magic && le.Uint32(p[headerSize-4:]) == crc32.Checksum(p[:headerSize-4], castagnoli)
}

// decodeHeader decodes a header that is sealed.
func decodeHeader(p []byte) (*header, error) {
	h := new(header)
	if _, err := binary.Decode(p, le, h); err != nil {
		return nil, err
	}
	if h.Version != version || h.Incompatible&^(featureLog|featureSeparate) != 0 || h.Algorithm > codeSHA256 {
		return nil, fmt.Errorf("checksum layer of version %d, features %#x, algorithm %d: %w", h.Version, h.Incompatible, h.Algorithm, disk.ErrVersion)
	}
	between := func(low, n, high int64) bool { return low <= n && n <= high }
	ok := h.Algorithm != 0 && between(stateCreating, int64(h.State), stateOpen) &&
		between(1, h.Blocks, maxBlocks) && between(0, h.Cleared, h.Blocks) && between(0, h.Flushed, h.Slots) &&
		(h.logged() && between(minSlots, h.Slots, 1<<16) && h.Epoch > 0 || !h.logged() && h.Slots == 0) &&
		(h.Role == 0 || h.Role == 1 && h.separate())
	if ok {
		needs := newLayout(h).needs(h.Blocks)
		ok = h.Tails[0] >= needs[0]-blockSize && (!h.separate() || h.Tails[1] >= needs[1]-blockSize)
	}
	if !ok {
		return nil, errDamagedHeader
	}
	return h, nil
}

// readHeader returns the newer of a disk's two headers, and whether they agree.
func readHeader(ctx context.Context, d disk.Disk) (best *header, agree bool, err error) {
	if d.Size() < 2*blockSize {
		return nil, false, explainNoHeader(ctx, d)
	}
	var unreadable error
	p := make([]byte, headerSize)
	for second, at := false, int64(0); ; second = true {
		ok, err := readUntil(ctx, d, p, at, func(p []byte) bool { return sealed(p) || blank.Bytes(p) })
		switch {
		case damaged(err):
			unreadable = fmt.Errorf("read the checksum header: %w", err)
		case err != nil:
			return nil, false, err
		case ok && sealed(p):
			h, err := decodeHeader(p)
			if err != nil {
				return nil, false, err
			}
			agree = best != nil && h.ID == best.ID && h.Generation == best.Generation
			if best == nil || h.ID == best.ID && h.Generation > best.Generation {
				best = h
			}
		case string(p[:len(magic)]) == magic:
			unreadable = errDamagedHeader
		}
		if second {
			break
		}
		if at = tailOf(d); best != nil {
			at = min(at, best.Tails[best.Role])
		}
	}
	switch {
	case best != nil:
		return best, agree, nil
	case unreadable != nil:
		return nil, false, unreadable
	}
	return nil, false, explainNoHeader(ctx, d)
}

// explainNoHeader returns ErrBlank, ErrForeign or the error that kept it from telling.
func explainNoHeader(ctx context.Context, d disk.Disk) error {
	if err := blank.Check(ctx, expectZeros{d}); err != nil {
		return err
	}
	return disk.ErrBlank
}

// updateHeader changes the header and writes it, but does not flush.
func (d *Disk) updateHeader(ctx context.Context, change func(*header)) error {
	hold, err := granted(d.headerLock.Lock(ctx))
	if err != nil {
		return err
	}
	defer hold.Unlock()
	change(&d.header)
	return d.writeHeaders(ctx)
}

// writeHeaders writes every copy, and needs a good one on each disk.
func (d *Disk) writeHeaders(ctx context.Context) error {
	p := bufpool.Get(blockSize)
	defer bufpool.Put(p)
	clear(p)
	d.header.Generation++
	for role, below := range d.below {
		h := d.header
		h.Role = uint8(role)
		h.encode(p)
		var errs [2]error
		for i, at := range [2]int64{0, h.Tails[role]} {
			errs[i] = verified{below}.Write(ctx, p[:headerSize], at)
			// A drive heals only a whole sector, and a new layer leaves no older signature.
			if damaged(errs[i]) || errs[i] == nil && h.State == stateCreating {
				errs[i] = verified{below}.Write(ctx, p, at)
			}
			if errs[i] != nil && !damaged(errs[i]) {
				return errs[i]
			}
		}
		if errs[0] != nil && errs[1] != nil {
			return errs[0]
		}
		mask(ctx, errors.Join(errs[:]...))
	}
	return nil
}
