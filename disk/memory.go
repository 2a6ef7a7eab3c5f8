package disk

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/internal/sparse"
)

// maxExtents bounds the answer to one call of Extents.
const maxExtents = 1024

// Memory is a sparse disk in this process's memory, so it keeps no promise about
// what outlives the process. It allocates in pages of 4 KiB.
type Memory struct {
	size atomic.Int64
	mu   sync.RWMutex
	data sparse.Array
}

// NewMemory returns a disk of size bytes, all holes.
func NewMemory(size int64) *Memory {
	m := new(Memory)
	m.size.Store(max(size, 0))
	return m
}

// Check returns the error that a call for n bytes at off must give before it
// touches a disk of this size: ErrOutOfRange, ErrAborted if ctx has ended, or nil.
func Check(ctx context.Context, off, n, size int64) error {
	if err := CheckRange(off, n, size); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return &Error{Class: ErrAborted, Off: off, Len: n, Cause: err}
	}
	return nil
}

// Read implements Disk.
func (m *Memory) Read(ctx context.Context, p []byte, off int64) error {
	if err := Check(ctx, off, int64(len(p)), m.Size()); err != nil {
		return err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	m.data.Read(p, off)
	return nil
}

// Write implements Disk.
func (m *Memory) Write(ctx context.Context, p []byte, off int64) error {
	if err := Check(ctx, off, int64(len(p)), m.Size()); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.data.Write(p, off)
	return nil
}

// Flush has nothing to do.
func (m *Memory) Flush(context.Context) error { return nil }

// Zero implements Disk. It is always fast.
func (m *Memory) Zero(ctx context.Context, off, n int64, flags ZeroFlags) error {
	if err := Check(ctx, off, n, m.Size()); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.data.Zero(off, n, flags&ZeroKeep != 0)
	return nil
}

// Extents implements Disk.
func (m *Memory) Extents(ctx context.Context, off, n int64) ([]Extent, error) {
	if err := Check(ctx, off, n, m.Size()); err != nil {
		return nil, err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	var list []Extent
	for n > 0 && len(list) < maxExtents {
		length, hole := m.data.Run(off, n)
		list = append(list, Extent{length, hole})
		off, n = off+length, n-length
	}
	return list, nil
}

// Size implements Disk.
func (m *Memory) Size() int64 { return m.size.Load() }

// Grow implements Grower.
func (m *Memory) Grow(_ context.Context, size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.size.Store(max(size, m.Size()))
	return nil
}

// Close does nothing: the disk stays usable, so that layers can be reopened on it.
func (m *Memory) Close() error { return nil }
