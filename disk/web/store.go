package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
)

// A reader takes one unit of an object's lock, and a writer all of them.
const exclusive = 1 << 20

// A store is a writable disk of fixed-size objects.
type store struct {
	*catalog
	size             atomic.Int64
	locks            [251]*semaphore.Weighted // by object number; a prime, so that strides spread
	background       sync.WaitGroup
	changes, flushed atomic.Int64
}

func createStore(ctx context.Context, c *client, size int64, force bool) (*store, error) {
	cat, err := createCatalog(ctx, c, size, force)
	if err != nil {
		return nil, err
	}
	return newStore(cat), nil
}

func openStore(ctx context.Context, c *client) (*store, error) {
	m, err := readManifest(ctx, c)
	if err != nil {
		return nil, err
	}
	return newStore(newCatalog(c, m)), nil
}

func newStore(c *catalog) *store {
	s := &store{catalog: c}
	s.size.Store(c.manifest.size)
	for i := range s.locks {
		s.locks[i] = semaphore.NewWeighted(exclusive)
	}
	return s
}

// A piece is the part of a request that lies in one object.
type piece struct{ off, n int64 }

func (p piece) object() int64 { return p.off / objectSize }

// of returns the piece's share of the buffer of a request at off.
func (p piece) of(buf []byte, off int64) []byte { return buf[p.off-off:][:p.n] }

// covers reports whether p leaves nothing of its object's old bytes. It is
// asked under the object's lock, so nothing lies beyond the size that it sees.
func (s *store) covers(p piece) bool {
	return p.off%objectSize == 0 && (p.n == objectSize || p.off+p.n == s.Size())
}

// each calls f for the pieces of n bytes at off, several at a time. Damage to
// one object does not stop the others, and comes back as one range.
func (s *store) each(ctx context.Context, off, n int64, f func(context.Context, piece) error) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	var mu sync.Mutex
	var bad *disk.Error
	for end := off + n; off < end; {
		p := piece{off, min(end-off, objectSize-off%objectSize)}
		off += p.n
		if ctx.Err() != nil {
			g.Go(func() error { return broken(ctx, ctx.Err()) })
			break
		}
		g.Go(func() error {
			err := f(ctx, p)
			e := damage(err, p)
			if e == nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			if bad != nil {
				end := max(bad.Off+bad.Len, e.Off+e.Len)
				e.Off = min(bad.Off, e.Off)
				e.Len = end - e.Off
			}
			bad = e
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return fmt.Errorf("web disk %s: %w", s.client, err)
	}
	if bad != nil {
		return bad
	}
	return nil
}

// damage confines a lost or corrupt object to p. It is nil for any other error.
func damage(err error, p piece) *disk.Error {
	for _, class := range []error{disk.ErrCorrupt, disk.ErrMedium} {
		if errors.Is(err, class) {
			return &disk.Error{Class: class, Off: p.off, Len: p.n, Cause: err}
		}
	}
	return nil
}

func (s *store) lockOf(p piece) *semaphore.Weighted { return s.locks[p.object()%int64(len(s.locks))] }

// load returns the bytes of p's object, or nil if it is a hole.
func (s *store) load(ctx context.Context, p piece) ([]byte, error) {
	m, err := s.mapOf(ctx, p.object())
	if err != nil {
		return nil, err
	}
	if exists, _ := s.run(m, p.object(), 1); !exists {
		return nil, nil
	}
	return s.fetch(ctx, dataKind, p.object())
}

func (s *store) Read(ctx context.Context, buf []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(buf)), s.Size()); err != nil {
		return err
	}
	return s.each(ctx, off, int64(len(buf)), func(ctx context.Context, p piece) error {
		if err := acquire(ctx, s.lockOf(p), 1); err != nil {
			return err
		}
		defer s.lockOf(p).Release(1)
		data, err := s.load(ctx, p)
		if data == nil {
			clear(p.of(buf, off))
		} else {
			copy(p.of(buf, off), data[p.off%objectSize:])
		}
		return err
	})
}

func (s *store) Write(ctx context.Context, buf []byte, off int64) error {
	if err := disk.Check(ctx, off, int64(len(buf)), s.Size()); err != nil {
		return err
	}
	return s.each(ctx, off, int64(len(buf)), func(ctx context.Context, p piece) error {
		return s.modify(ctx, p, p.of(buf, off), true)
	})
}

// modify stores src, or zeros if it is nil, in p. Unless keep is set, an object
// that is left all zero is deleted.
func (s *store) modify(ctx context.Context, p piece, src []byte, keep bool) error {
	m, err := s.mapOf(ctx, p.object())
	if err != nil {
		return err
	}
	lock := s.lockOf(p)
	if err := acquire(ctx, lock, exclusive); err != nil {
		return err
	}
	var data []byte
	if !s.covers(p) {
		if data, err = s.load(ctx, p); err != nil {
			lock.Release(exclusive)
			return err
		}
	}
	if data == nil {
		data = make([]byte, objectSize)
	}
	part := data[p.off%objectSize:][:p.n]
	clear(part[copy(part, src):])

	return s.detach(ctx, func(ctx context.Context) error {
		defer lock.Release(exclusive)
		if !keep && blank.Bytes(data) {
			return s.remove(ctx, m, p.object())
		}
		// The object is there before the map names it.
		if err := s.client.send(ctx, http.MethodPut, dataKind.name(s.id, p.object()), dataKind.seal(s.id, p.object(), data)); err != nil {
			return err
		}
		s.mark(m, p.object(), true)
		return s.save(ctx, m)
	})
}

// remove deletes an object, once the map no longer names it.
func (s *store) remove(ctx context.Context, m *objectMap, object int64) error {
	s.mark(m, object, false)
	if err := s.save(ctx, m); err != nil {
		return err
	}
	if err := s.client.send(ctx, http.MethodDelete, dataKind.name(s.id, object), nil); err != nil {
		disk.Masked(ctx, err) // it only takes up room
	}
	return nil
}

// detach runs f to its end even if ctx ends first. A request cannot be recalled,
// so f keeps its locks until the answer comes, and later writes stay behind it.
func (s *store) detach(ctx context.Context, f func(context.Context) error) error {
	done := make(chan error, 1)
	s.background.Go(func() {
		err := f(context.WithoutCancel(ctx))
		s.changes.Add(1)
		done <- err
	})
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return broken(ctx, ctx.Err())
	}
}

func (s *store) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	if err := disk.Check(ctx, off, n, s.Size()); err != nil {
		return err
	}
	keep := flags&disk.ZeroKeep != 0
	if keep && flags&disk.ZeroFast != 0 {
		return disk.ErrUnsupported
	}
	for end := off + n; off < end; {
		m, e, err := s.extent(ctx, off, end)
		switch {
		case err != nil:
		case e.Hole && !keep:
			// The hole may be the work of a call that failed, and not on the server yet.
			err = s.settle(ctx, m)
		default:
			err = s.each(ctx, off, e.Length, func(ctx context.Context, p piece) error { return s.modify(ctx, p, nil, keep) })
		}
		if bad, ok := errors.AsType[*disk.Error](err); ok {
			bad.Len = end - bad.Off
		}
		if err != nil {
			return err
		}
		off += e.Length
	}
	return nil
}

func (s *store) settle(ctx context.Context, m *objectMap) error {
	return s.detach(ctx, func(ctx context.Context) error { return s.save(ctx, m) })
}

// extent returns the extent at off, and the map that covers it.
func (s *store) extent(ctx context.Context, off, end int64) (*objectMap, disk.Extent, error) {
	first := off / objectSize
	m, err := s.mapOf(ctx, first)
	if err != nil {
		return nil, disk.Extent{}, fmt.Errorf("web disk %s: %w", s.client, err)
	}
	exists, n := s.run(m, first, (end-1)/objectSize-first+1)
	return m, disk.Extent{Length: min(end, (first+n)*objectSize) - off, Hole: !exists}, nil
}

// Extents stops at the end of a map, so that it makes at most one request.
func (s *store) Extents(ctx context.Context, off, n int64) ([]disk.Extent, error) {
	if err := disk.Check(ctx, off, n, s.Size()); err != nil {
		return nil, err
	}
	const mapBytes = mapObjects * objectSize
	var extents []disk.Extent
	for end := min(off+n, off-off%mapBytes+mapBytes); off < end; {
		_, e, err := s.extent(ctx, off, end)
		if err != nil {
			return nil, err
		}
		extents = append(extents, e)
		off += e.Length
	}
	return extents, nil
}

// Flush has nothing to send. It checks that the writes went to our store, and
// not into an empty folder that has taken its place.
func (s *store) Flush(ctx context.Context) error {
	if err := disk.Check(ctx, 0, 0, 0); err != nil {
		return err
	}
	changes := s.changes.Load()
	if changes == s.flushed.Load() {
		return nil
	}
	if err := s.check(ctx); err != nil {
		return fmt.Errorf("web disk %s: %w", s.client, err)
	}
	s.flushed.Store(changes)
	return nil
}

func (s *store) Size() int64 { return s.size.Load() }

func (s *store) Grow(ctx context.Context, size int64) error {
	if size <= s.Size() {
		return nil
	}
	if err := checkSize(size); err != nil {
		return err
	}
	err := s.detach(ctx, func(ctx context.Context) error {
		return s.update(ctx, func(m *manifest) { m.size = max(m.size, size) })
	})
	for old := s.Size(); err == nil && old < size && !s.size.CompareAndSwap(old, size); {
		old = s.Size()
	}
	return err
}

func (s *store) Close() error {
	s.background.Wait()
	defer s.client.close()
	return s.Flush(context.Background())
}
