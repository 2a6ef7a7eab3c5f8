package web

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/blank"
)

// A catalog is a store's manifest and maps. Together they name every object that
// must exist, so that a lost one is an error and never a hole.
type catalog struct {
	client *client
	id     storeID
	gone   atomic.Bool

	saving *semaphore.Weighted // of the manifest
	// agreed says that both copies are known to hold manifest. It is under saving.
	agreed bool

	mu       sync.Mutex // never held across a request
	manifest manifest
	maps     map[int64]*objectMap
}

// An objectMap says which of mapObjects data objects exist. Its fields are under
// catalog.mu.
type objectMap struct {
	number         int64
	bits           bitmap
	changes, saved int64
	saving         *semaphore.Weighted
}

func newCatalog(c *client, m manifest) *catalog {
	return &catalog{client: c, id: m.id, manifest: m, maps: map[int64]*objectMap{}, saving: semaphore.NewWeighted(1)}
}

func createCatalog(ctx context.Context, c *client, size int64, force bool) (*catalog, error) {
	if err := checkSize(size); err != nil {
		return nil, err
	}
	old, err := readManifest(ctx, c)
	switch {
	case errors.Is(err, disk.ErrBlank):
		// WebDAV wants the folder made first. Other servers refuse, or have it already.
		_ = c.send(ctx, "MKCOL", "", nil)
	case err != nil && !errors.Is(err, disk.ErrForeign) && !errors.Is(err, disk.ErrCorrupt) && !errors.Is(err, disk.ErrVersion):
		return nil, err
	case !force:
		return nil, fmt.Errorf("%s is taken: %w", manifestNames[0], disk.ErrForeign)
	}
	m := manifest{generation: old.generation + 1, size: size}
	rand.Read(m.id[:])
	if err := writeManifest(ctx, c, m); err != nil {
		return nil, err
	}
	cat := newCatalog(c, m)
	return cat, cat.check(ctx)
}

// readManifest returns the newer of the two copies, or the one that is left.
func readManifest(ctx context.Context, c *client) (manifest, error) {
	var best manifest
	failure := disk.ErrBlank
	for _, name := range manifestNames {
		object, err := c.get(ctx, name, maxManifest)
		if errors.Is(err, errNotFound) {
			continue
		} else if err != nil {
			return manifest{}, err
		}
		switch m, err := decodeManifest(object); {
		case errors.Is(err, disk.ErrVersion):
			return manifest{}, err
		case err != nil:
			failure = fmt.Errorf("%s: %w", name, err)
		case best.size == 0 || m.generation > best.generation:
			best = m
		}
	}
	if best.size == 0 {
		return best, failure
	}
	return best, nil
}

// maxManifest leaves room for the manifests of later versions to be recognised.
const maxManifest = 64 << 10

// check fails if the server no longer holds this store, and from then on: writes
// made meanwhile went elsewhere, even if the store comes back.
func (c *catalog) check(ctx context.Context) error {
	m, err := readManifest(ctx, c.client)
	if errors.Is(err, disk.ErrBlank) || errors.Is(err, disk.ErrForeign) || err == nil && m.id != c.id {
		c.gone.Store(true)
	}
	if c.gone.Load() {
		return errGone
	}
	return err
}

var errGone = fmt.Errorf("%w: the store is no longer on the server", disk.ErrLink)

// update applies change to the manifest, on the server first.
func (c *catalog) update(ctx context.Context, change func(*manifest)) error {
	if err := acquire(ctx, c.saving, 1); err != nil {
		return err
	}
	defer c.saving.Release(1)
	old := c.current()
	m := old
	if change(&m); m == old && c.agreed {
		return nil
	}
	// A store that has been deleted or replaced must not be brought back.
	if err := c.check(ctx); err != nil {
		return err
	}
	m.generation++
	err := writeManifest(ctx, c.client, m)
	c.agreed = err == nil

	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.manifest = m
	}
	return err
}

func writeManifest(ctx context.Context, c *client, m manifest) error {
	for _, name := range manifestNames {
		if err := c.send(ctx, http.MethodPut, name, m.encode()); err != nil {
			return err
		}
	}
	return nil
}

func (c *catalog) current() manifest {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.manifest
}

// fetch returns the payload of an object that must exist.
func (c *catalog) fetch(ctx context.Context, k kind, number int64) ([]byte, error) {
	name := k.name(c.id, number)
	object, err := c.client.get(ctx, name, headSize+k.size)
	if errors.Is(err, errNotFound) {
		if err := c.check(ctx); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%w: the server has lost %s", disk.ErrMedium, name)
	} else if err != nil {
		return nil, err
	}
	id, n, payload, err := k.unseal(object)
	if err == nil && (id != c.id || n != number) {
		err = fmt.Errorf("%w: it belongs elsewhere", disk.ErrCorrupt)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return payload, nil
}

// mapOf returns the map that covers a data object. Maps are never evicted: those
// of the largest store come to 32 MiB.
func (c *catalog) mapOf(ctx context.Context, object int64) (*objectMap, error) {
	if c.gone.Load() {
		return nil, errGone
	}
	number := object / mapObjects
	c.mu.Lock()
	m, exists := c.maps[number], bitmap(c.manifest.maps[:]).has(number)
	c.mu.Unlock()
	if m != nil {
		return m, nil
	}
	m = &objectMap{number: number, bits: make(bitmap, mapSize), saving: semaphore.NewWeighted(1)}
	if exists {
		bits, err := c.fetch(ctx, mapKind, number)
		if err != nil {
			return nil, err
		}
		copy(m.bits, bits)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.maps[number] == nil {
		c.maps[number] = m
	}
	return c.maps[number], nil
}

// run reports whether an object exists, and how many from it, up to limit and
// within m, are alike.
func (c *catalog) run(m *objectMap, object, limit int64) (exists bool, n int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := object % mapObjects
	limit = min(limit, mapObjects-i)
	exists = m.bits.has(i)
	if !exists && blank.Bytes(m.bits[i/8:(i+limit+7)/8]) {
		return false, limit
	}
	for n = 1; n < limit && m.bits.has(i+n) == exists; n++ {
	}
	return exists, n
}

// mark notes in memory whether an object exists.
func (c *catalog) mark(m *objectMap, object int64, exists bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.bits.has(object%mapObjects) != exists {
		m.bits.set(object%mapObjects, exists)
		m.changes++
	}
}

// save returns once the server has every mark made so far in m. Callers that
// queue up share one PUT.
func (c *catalog) save(ctx context.Context, m *objectMap) error {
	c.mu.Lock()
	want, saved := m.changes, m.saved
	c.mu.Unlock()
	if saved >= want {
		return nil
	}
	if err := acquire(ctx, m.saving, 1); err != nil {
		return err
	}
	defer m.saving.Release(1)

	c.mu.Lock()
	changes, saved, object := m.changes, m.saved, mapKind.seal(c.id, m.number, m.bits)
	c.mu.Unlock()
	if saved >= want {
		return nil
	}
	if err := c.client.send(ctx, http.MethodPut, mapKind.name(c.id, m.number), object); err != nil {
		return err
	}
	if err := c.update(ctx, func(f *manifest) { bitmap(f.maps[:]).set(m.number, true) }); err != nil {
		return err
	}
	c.mu.Lock()
	m.saved = changes
	c.mu.Unlock()
	return nil
}

func acquire(ctx context.Context, s *semaphore.Weighted, n int64) error {
	if err := s.Acquire(ctx, n); err != nil {
		return broken(ctx, err)
	}
	return nil
}
