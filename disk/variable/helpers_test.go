package variable

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

const (
	mib      = 1 << 20
	leafSpan = fanout * BlockSize
)

// tight makes every few calls evict, checkpoint or refill.
var tight = limits{cleanPages: 12, dirtyPages: 10, poolBlocks: 24}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, class error) {
	t.Helper()
	if !errors.Is(err, class) {
		t.Fatalf("got %v, want %v", err, class)
	}
}

func create(t testing.TB, backing disk.Disk, size int64) *Disk {
	t.Helper()
	d, err := Create(t.Context(), backing, size, Options{})
	must(t, err)
	return d
}

// reopen opens backing as the next process would, with the old Disk abandoned.
func reopen(t testing.TB, backing disk.Disk) *Disk {
	t.Helper()
	d, err := Open(t.Context(), backing)
	must(t, err)
	must(t, audit(t.Context(), d))
	return d
}

// createOverJunk leaves old bytes in every free block, for a fault to expose.
func createOverJunk(ctx context.Context, backing disk.Disk, size int64, l limits) (*Disk, error) {
	if err := backing.Write(ctx, filled(0xEE, backing.Size()), 0); err != nil {
		return nil, err
	}
	if err := format(ctx, backing, size, Options{Force: true}); err != nil {
		return nil, err
	}
	return open(ctx, backing, l)
}

func filled(b byte, n int64) []byte { return bytes.Repeat([]byte{b}, int(n)) }

func put(t testing.TB, d disk.Disk, b byte, off, n int64) {
	t.Helper()
	must(t, d.Write(t.Context(), filled(b, n), off))
}

func expect(t testing.TB, d disk.Disk, b byte, off, n int64) {
	t.Helper()
	p := filled(^b, n)
	must(t, d.Read(t.Context(), p, off))
	if i := slices.IndexFunc(p, func(c byte) bool { return c != b }); i >= 0 {
		t.Fatalf("offset %d holds %#x, want %#x", off+int64(i), p[i], b)
	}
}

// audit checks that the tree, the bitmaps and the counts agree, and that no
// block is used twice. Nothing else may be using d.
func audit(ctx context.Context, d *Disk) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	copyOf := func(block int64) (page, error) {
		if d.cache.get(block) == nil {
			if err := d.load(ctx, block); err != nil {
				return page{}, err
			}
		}
		return *d.cache.get(block), nil
	}
	var data, nodes int64
	seen := map[int64]bool{}
	var visit func(block, level int64) error
	visit = func(block, level int64) error {
		if seen[block] {
			return fmt.Errorf("block %d is used twice", block)
		}
		seen[block] = true
		if level == 0 {
			data++
			return nil
		}
		nodes++
		node, err := copyOf(block)
		for slot := int64(0); err == nil && slot < fanout; slot++ {
			if child := node.pointer(slot); child != 0 {
				err = visit(child, level-1)
			}
		}
		return err
	}
	if d.h.Root != 0 {
		if err := visit(d.h.Root, d.h.Depth); err != nil {
			return err
		}
	}
	if data != d.h.Data || nodes != d.h.Nodes {
		return fmt.Errorf("found %d data blocks and %d nodes, but the header is %+v", data, nodes, d.h)
	}
	for group := range d.h.Groups {
		bitmap, err := copyOf(bitmapOf(group * groupBlocks))
		if err != nil {
			return err
		}
		for block := group * groupBlocks; block < min((group+1)*groupBlocks, d.h.Capacity); block++ {
			if bitmap.inUse(block) != seen[block] {
				return fmt.Errorf("block %d: in the bitmap %v, in the tree %v", block, bitmap.inUse(block), seen[block])
			}
			delete(seen, block)
		}
	}
	if len(seen) > 0 {
		return fmt.Errorf("%d blocks have no bitmap", len(seen))
	}
	return nil
}

// scattered shows a small disk whose pieces lie far apart on the largest, so that
// short workloads make and free nodes at every level.
type scattered struct{ *Disk }

const (
	scatterPiece = 2 * BlockSize
	scatterSize  = 16 * scatterPiece
)

func (s scattered) Size() int64 { return scatterSize }

func (s scattered) each(off, n int64, f func(at, done, n int64) error) error {
	for done := int64(0); done < n; {
		i, skip := (off+done)/scatterPiece, (off+done)%scatterPiece
		step := min(n-done, scatterPiece-skip)
		if err := f(i/8<<55+i/4%2<<35+i/2%2<<25+i%2*scatterPiece+skip, done, step); err != nil {
			return err
		}
		done += step
	}
	return nil
}

func (s scattered) Read(ctx context.Context, p []byte, off int64) error {
	return s.each(off, int64(len(p)), func(at, done, n int64) error { return s.Disk.Read(ctx, p[done:][:n], at) })
}

func (s scattered) Write(ctx context.Context, p []byte, off int64) error {
	return s.each(off, int64(len(p)), func(at, done, n int64) error { return s.Disk.Write(ctx, p[done:][:n], at) })
}

func (s scattered) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return s.each(off, n, func(at, _, n int64) error { return s.Disk.Zero(ctx, at, n, flags) })
}

func (s scattered) Extents(ctx context.Context, off, n int64) (list []disk.Extent, err error) {
	err = s.each(off, min(n, scatterPiece-off%scatterPiece), func(at, _, n int64) (err error) {
		list, err = s.Disk.Extents(ctx, at, n)
		return err
	})
	return list, err
}

// slowZero is a backing disk that cannot punch holes, so that freed blocks keep
// their bytes.
type slowZero struct{ disk.Disk }

func (s slowZero) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if flags&disk.ZeroFast != 0 {
		return disk.ErrUnsupported
	}
	return s.Disk.Zero(ctx, off, n, flags)
}

// hooked asks its hooks before it passes a read or write on.
type hooked struct {
	disk.Disk
	read, write func(ctx context.Context, off, n int64) error
}

func (h *hooked) Read(ctx context.Context, p []byte, off int64) error {
	if h.read != nil {
		if err := h.read(ctx, off, int64(len(p))); err != nil {
			return err
		}
	}
	return h.Disk.Read(ctx, p, off)
}

func (h *hooked) Write(ctx context.Context, p []byte, off int64) error {
	if h.write != nil {
		if err := h.write(ctx, off, int64(len(p))); err != nil {
			return err
		}
	}
	return h.Disk.Write(ctx, p, off)
}

// locate walks to the block at off.
func locate(t testing.TB, d *Disk, off int64) spot {
	t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	s, err := d.find(t.Context(), off/BlockSize, fanout)
	must(t, err)
	return s
}
