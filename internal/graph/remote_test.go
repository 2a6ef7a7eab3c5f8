package graph

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/raid"
)

// peers runs the parts of other nodes in this process, and passes all else through JSON.
type peers struct {
	mu    sync.Mutex
	parts map[string]*Volume
}

func overWire[T any](v T) (out T) {
	text, err := json.Marshal(v)
	if err := errors.Join(err, json.Unmarshal(text, &out)); err != nil {
		panic(err)
	}
	return out
}

func (p *peers) Survey(ctx context.Context, part Part) (Survey, error) {
	s, err := SurveyPart(ctx, overWire(part), Options{})
	return overWire(s), err
}

type partClient struct {
	disk.Disk
	part *Volume
}

func (c partClient) Close() error { return c.part.Close() }

func (p *peers) Open(ctx context.Context, part Part, mode Mode) (disk.Disk, error) {
	v, err := OpenPart(ctx, overWire(part), mode, Options{})
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.parts[part.Spec.Name] = v
	return partClient{v.Disk(), v}, nil
}

func (p *peers) Do(ctx context.Context, part Part, op Op) (Result, error) {
	p.mu.Lock()
	v := p.parts[part.Spec.Name]
	p.mu.Unlock()
	r, err := v.Do(ctx, overWire(op))
	return overWire(r), err
}

func clustered() Options { return Options{Self: "n1", Remote: &peers{parts: map[string]*Volume{}}} }

const spread = `{type: raid5, members: [
  {type: file, path: a, size: 16MiB, node: n2},
  {type: fault, disk: {type: file, path: b, size: 16MiB, node: n3}},
  {name: g, node: n4, type: raid5, each: [checksum, fault], members: [$c, $d, $e]}]}`

func TestPartsAreSurveyedBeforeAnyIsTouched(t *testing.T) {
	for _, name := range []string{"a", "b", "e"} {
		s := newSite(t)
		s.put(name, "somebody's only copy")
		before := s.snapshot()
		_, err := Create(t.Context(), s.spec(spread), clustered())
		s.refused(err, ErrRefused, s.path(name))
		if !maps.Equal(before, s.snapshot()) {
			t.Fatal("a refusal changed the files")
		}
	}
}

func TestRequestsReachParts(t *testing.T) {
	s := newSite(t)
	v := s.keep(Create(t.Context(), s.spec(spread), clustered()))
	s.fill(v)
	if m := memberOf(v, "d"); m.State != raid.MemberActive || m.Node != "n4" || memberOf(v, "b").Node != "n3" {
		t.Fatalf("%+v", v.Status().Members)
	}
	if !s.fault(v, "d", "stop").Stop {
		t.Fatal("the fault was not set")
	}
	s.fill(v)
	testenv.Eventually(t, "the part's trouble shows", func() bool { return v.Status().State == raid.Degraded })
	stored, with := s.replacement(s.spec(spread), "d", "new")
	s.must(v.Replace(t.Context(), "d", with, false))
	s.await(v, "new", raid.MemberActive)
	s.must(v.Grow(t.Context(), 100<<20))
	s.must(v.Close())

	v = s.keep(Create(t.Context(), stored, clustered()))
	if s.check(v); !v.Adopted() || v.Disk().Size() < 100<<20 {
		t.Fatalf("adopted: %v, %d bytes", v.Adopted(), v.Disk().Size())
	}
}
