package web

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestConforms(t *testing.T) {
	disktest.Run(t, func(t *testing.T) disk.Disk { return create(t, newBucket(t, nil).uri, maxSize/2) })
}

// The server keeps each PUT that it has answered, so stopping at any request is
// both a kill and a power loss, and every acknowledged write must survive it.
func TestStopAtEveryRequest(t *testing.T) {
	ctx, rng := t.Context(), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	const size = 4*objectSize + 100
	b := newBucket(t, nil)
	d, model := create(t, b.uri, size), disktest.NewModel(size)
	type point struct {
		objects map[string][]byte
		model   *disktest.Model
	}
	var points []point
	b.edit(func() {
		b.before = func(*http.Request) int {
			p := point{b.snapshot(), model.Clone()}
			b.edit(func() { points = append(points, p) })
			return 0
		}
	})
	for step := range 60 {
		must(t, model.Step(ctx, d, rng))
		if step%10 == 9 {
			must(t, model.Zero(ctx, d, 0, size, 0))
		}
	}
	must(t, d.Close())
	b.edit(func() { b.before = nil })
	if n := len(b.snapshot()); n != len(manifestNames)+1 {
		t.Errorf("%d objects after a whole trim, want the manifests and one map", n)
	}
	for _, p := range points {
		b.edit(func() { b.objects = p.objects })
		d := open(t, b.uri)
		must(t, p.model.Verify(ctx, d))
		must(t, d.Close())
	}
	t.Logf("%d crash states", len(points))
}

func TestDamagedObjectIsAnErrorAndNotAHole(t *testing.T) {
	ctx, ones := t.Context(), bytes.Repeat([]byte{1}, 3*objectSize)
	for name, c := range map[string]struct {
		damage func(object, other []byte) []byte
		want   error
	}{
		"lost":      {func(_, _ []byte) []byte { return nil }, disk.ErrMedium},
		"truncated": {func(o, _ []byte) []byte { return o[:100] }, disk.ErrCorrupt},
		"flipped":   {func(o, _ []byte) []byte { o[1000]++; return o }, disk.ErrCorrupt},
		"swapped":   {func(_, other []byte) []byte { return other }, disk.ErrCorrupt},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBucket(t, nil)
			d := create(t, b.uri, 1<<20)
			must(t, d.Write(ctx, ones, 0))
			id := d.mode.(*store).id
			damage := func(name string) {
				b.edit(func() {
					if b.objects[name] = c.damage(b.objects[name], b.objects[dataKind.name(id, 0)]); b.objects[name] == nil {
						delete(b.objects, name)
					}
				})
			}
			damage(dataKind.name(id, 1))
			p := make([]byte, len(ones))
			e, _ := errors.AsType[*disk.Error](d.Read(ctx, p, 0))
			if e == nil || !errors.Is(e, c.want) || e.Off != objectSize || e.Len != objectSize || p[0] != 1 || p[len(p)-1] != 1 {
				t.Fatalf("got %v", e)
			}
			wantErr(t, d.Write(ctx, []byte{1}, objectSize), c.want)
			must(t, d.Write(ctx, ones[:objectSize], objectSize))
			expect(t, d, ones, 0)

			damage(mapKind.name(id, 0))
			wantErr(t, open(t, b.uri).Read(ctx, p, 0), c.want)
		})
	}
}

func TestRefusedWritesAreErrors(t *testing.T) {
	ctx, b := t.Context(), newBucket(t, nil)
	d := create(t, b.uri, 1<<20)
	must(t, d.Write(ctx, []byte{1}, 0))
	for status, class := range map[int]error{507: disk.ErrNoSpace, 403: disk.ErrReadOnly, 503: disk.ErrLink, 301: disk.ErrLink, 202: disk.ErrLink} {
		b.edit(func() {
			b.before = func(r *http.Request) int {
				if r.Method == http.MethodPut {
					return status
				}
				return 0
			}
		})
		wantErr(t, d.Write(ctx, []byte{2}, 0), class)
		expect(t, d, []byte{1}, 0)
	}
	// The second trim sees a hole that the server has not heard of.
	for range 2 {
		if d.Zero(ctx, 0, objectSize, 0) == nil {
			t.Fatal("a trim succeeded without its map")
		}
	}
}

func TestAbandonedWriteDoesNotOvertakeALaterOne(t *testing.T) {
	b := newBucket(t, nil)
	d := create(t, b.uri, 1<<20)
	ctx, cancel := context.WithCancel(t.Context())
	resume := make(chan struct{})
	var puts atomic.Int32
	b.edit(func() {
		b.before = func(r *http.Request) int {
			if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "data") && puts.Add(1) == 1 {
				cancel()
				<-resume
			}
			return 0
		}
	})
	wantErr(t, d.Write(ctx, []byte{1}, 0), disk.ErrAborted)
	if d.mode.(*store).lockOf(piece{}).TryAcquire(1) {
		t.Error("the object is unlocked while its PUT is on the way")
		d.mode.(*store).lockOf(piece{}).Release(1)
	}
	done := make(chan error)
	go func() { done <- d.Write(t.Context(), []byte{2}, 0) }()
	close(resume)
	must(t, errors.Join(<-done, d.Close()))
	expect(t, open(t, b.uri), []byte{2}, 0)
}

func TestCreateAndGrow(t *testing.T) {
	ctx, b := t.Context(), newBucket(t, map[string][]byte{manifestNames[1]: []byte("<html>")})
	_, err := Open(ctx, b.uri, Options{})
	wantErr(t, err, disk.ErrForeign)
	_, err = Create(ctx, b.uri, 100, Options{})
	wantErr(t, err, disk.ErrForeign)
	_, err = Create(ctx, b.uri, maxSize+1, Options{Force: true})
	wantErr(t, err, disk.ErrOutOfRange)

	old, err := Create(ctx, b.uri, 100, Options{Force: true})
	must(t, err)
	must(t, old.Write(ctx, bytes.Repeat([]byte{1}, 100), 0))
	must(t, old.Grow(ctx, 1<<40))
	must(t, old.Write(ctx, []byte{2}, 1<<40-1))
	d := open(t, b.uri)
	expect(t, d, []byte{1, 0}, 99)
	expect(t, d, []byte{2}, 1<<40-1)

	// A new store inherits nothing, and the old one's writer cannot unseat it.
	d, err = Create(ctx, b.uri, 1000, Options{Force: true})
	must(t, err)
	expect(t, d, make([]byte, 1000), 0)
	wantErr(t, old.Write(ctx, []byte{3}, 1<<39), disk.ErrLink)
	if size := open(t, b.uri).Size(); size != 1000 {
		t.Errorf("size %d", size)
	}
}
