package graph

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/raid"
)

const (
	raid5  = "{type: raid5, members: [$a, $b, $c]}"
	nested = "{type: raid1, members: [{name: g, type: raid5, members: [$a, $b, $c]}, {name: h, type: raid0, each: [checksum], members: [$d, $e]}]}"
)

// Each graph has a file called c.
var formatted = []string{
	raid5, nested,
	"{type: raid0, members: [$a, $c]}",
	"{type: checksum, disk: $c}",
	"{type: checksum, disk: $a, attributes: $c}",
	"{type: checksum, disk: $c, attributes: $a}",
	"{type: variable, size: 1TiB, disk: $c}",
	"{type: variable, size: 1TiB, disk: " + raid5 + "}",
	"{type: raid1, members: [$a, $b], spares: [$c]}",
}

func TestForeignDataIsRefusedBeforeAnythingIsTouched(t *testing.T) {
	for _, graph := range formatted {
		s := newSite(t)
		s.put("a", "")
		s.put("c", "somebody's only copy")
		before := s.snapshot()
		_, err := Plan(t.Context(), s.spec(graph), Options{})
		s.refused(err, ErrRefused, s.path("c"))
		_, err = Create(t.Context(), s.spec(graph), Options{})
		s.refused(err, ErrRefused, "--force")
		if !maps.Equal(before, s.snapshot()) {
			t.Fatalf("%s: a refusal changed the files", graph)
		}
		v := s.keep(Create(t.Context(), s.spec(graph), Options{Force: true}))
		s.fill(v)
		s.check(v)
	}
}

func TestANewerFormatIsNotOfferedForWiping(t *testing.T) {
	const thin = "{type: variable, size: 1TiB, disk: $c}"
	s := newSite(t)
	s.filled(thin)
	image, err := os.ReadFile(s.path("c"))
	s.must(err)
	binary.LittleEndian.PutUint32(image[456:], 2)
	binary.LittleEndian.PutUint32(image[508:], crc32.Checksum(image[:508], crc32.MakeTable(crc32.Castagnoli)))
	s.must(os.WriteFile(s.path("c"), image, 0o600))
	_, err = Create(t.Context(), s.spec(thin), Options{})
	if s.refused(err, disk.ErrVersion, "too new"); strings.Contains(err.Error(), "--force") {
		t.Fatal(err)
	}
}

func TestAVolumeIsAdoptedWhenTheStateIsLost(t *testing.T) {
	for _, graph := range append(formatted, "$c") {
		s := newSite(t)
		s.filled(graph)
		for _, force := range []bool{false, true} {
			if adopt, err := Plan(t.Context(), s.spec(graph), Options{Force: force}); err != nil || !adopt {
				t.Fatalf("%s: plan: %v, %v", graph, adopt, err)
			}
			v := s.keep(Create(t.Context(), s.spec(graph), Options{Force: force}))
			if s.check(v); !v.Adopted() {
				t.Errorf("%s was not adopted", graph)
			}
			s.must(v.Close())
		}
	}
}

func TestAVanishedFileIsMissingAndNotMadeAgain(t *testing.T) {
	for name, start := range map[string]func(context.Context, *config.Volume, Options) (*Volume, error){"open": Open, "create": Create} {
		s := newSite(t)
		s.filled(raid5)
		s.remove("b")
		v := s.keep(start(t.Context(), s.spec(raid5), Options{}))
		s.check(v)
		s.wantState(v, raid.Degraded)
		s.refused(v.Readd(t.Context(), "b"), nil, "no such file")
		if _, err := os.Stat(s.path("b")); err == nil || memberOf(v, "b").State != raid.MemberMissing {
			t.Fatalf("%s: b was made again, or is %s", name, memberOf(v, "b").State)
		}
		s.put("b", "")
		s.must(v.Readd(t.Context(), "b"))
		s.await(v, "b", raid.MemberActive)
		s.must(v.Fail(t.Context(), "a"))
		s.check(v)
	}
}

func TestNoEmptyVolumeReplacesOneWhoseMembersHaveGone(t *testing.T) {
	for _, c := range []struct {
		graph string
		gone  []string
	}{
		{raid5, []string{"a", "b"}},
		{nested, []string{"a", "b", "d"}},
		{"{type: checksum, disk: $c, attributes: $a}", []string{"a"}},
		{"{type: checksum, disk: $c, attributes: $a}", []string{"c"}},
		{"{type: variable, size: 1TiB, disk: " + raid5 + "}", []string{"a", "b"}},
		{"{type: raid1, members: [$a, $b], spares: [$c]}", []string{"a", "b"}},
	} {
		for _, blank := range []bool{false, true} {
			s := newSite(t)
			s.filled(c.graph)
			s.remove(c.gone...)
			for _, name := range c.gone {
				if blank {
					s.put(name, "")
				}
			}
			before := s.snapshot()
			_, err := Create(t.Context(), s.spec(c.graph), Options{})
			// A lone spare looks like a creation that was cut short, so blank disks may get their layers.
			after, loneSpare := s.snapshot(), blank && strings.Contains(c.graph, "spares")
			if !errors.Is(err, ErrRefused) || !maps.Equal(before, after) && (!loneSpare || before["c"] != after["c"]) {
				t.Fatalf("%s without %v (blank: %v): %v; files changed: %v", c.graph, c.gone, blank, err, !maps.Equal(before, after))
			}
			v := s.keep(Create(t.Context(), s.spec(c.graph), Options{Force: true}))
			s.wantState(v, raid.Healthy)
			s.fill(v)
		}
	}
}

func TestOpenFormatsNothing(t *testing.T) {
	for _, graph := range formatted {
		s := newSite(t)
		_, err := Open(t.Context(), s.spec(graph), Options{})
		s.refused(err, nil, "no such file")
		if len(s.snapshot()) > 0 {
			t.Fatalf("%s: files were made", graph)
		}
		for _, name := range []string{"a", "b", "c", "d", "e"} {
			s.put(name, "")
		}
		before := s.snapshot()
		if _, err := Open(t.Context(), s.spec(graph), Options{}); !errors.Is(err, disk.ErrBlank) || !maps.Equal(before, s.snapshot()) {
			t.Fatalf("%s: %v", graph, err)
		}
	}
}

func TestAnotherLayoutIsNotAdopted(t *testing.T) {
	s := newSite(t)
	s.filled("{type: raid5, members: [$a, $b, $c, $d]}")
	before := s.snapshot()
	for _, graph := range []string{
		raid5, "{type: raid6, members: [$a, $b, $c, $d]}", "{type: raid5, chunk: 4KiB, members: [$a, $b, $c, $d]}",
		"{type: raid5, each: [], members: [$a, $b, $c, $d]}", "{type: checksum, disk: $a}",
	} {
		_, err := Create(t.Context(), s.spec(graph), Options{})
		s.refused(err, ErrRefused, "--force")
	}
	if !maps.Equal(before, s.snapshot()) {
		t.Fatal("a refusal changed the files")
	}
}

func TestUnusableLeavesStopCreation(t *testing.T) {
	s := newSite(t)
	s.create("$held")
	before := s.snapshot()
	for leaf, want := range map[string]string{
		"$held": "held", "unsized": "give it a size", "{type: file, path: no/dir, size: 8MiB}": "cannot be made",
		"{type: file, path: tiny, size: 1MiB}": "too small", "{type: file, path: x, size: 8MiB, node: far}": "not in a cluster",
	} {
		_, err := Create(t.Context(), s.spec("{type: raid1, members: [$a, "+leaf+"]}"), Options{Force: true})
		s.refused(err, nil, want)
	}
	if !maps.Equal(before, s.snapshot()) {
		t.Fatal("a refusal changed the files")
	}
}

func TestAMirrorInUseIsNotAdoptedFromItsIdleHalf(t *testing.T) {
	s := newSite(t)
	const mirror = "{type: raid1, members: [$a, $b]}"
	v := s.create(mirror)
	s.must(v.Fail(t.Context(), "b"))
	testenv.Eventually(t, "b is released", func() bool { return !locked(s.path("b")) })
	_, err := Create(t.Context(), s.spec(mirror), Options{Force: true})
	s.refused(err, nil, s.path("a"))
}

// onPower gives each leaf of spec a simulated drive.
func onPower(p *disktest.Power, spec *config.Volume) Options {
	index := map[string]int{}
	for i, l := range spec.Leaves() {
		if index[l.Member] = i; i == len(p.Disks()) {
			p.NewDisk(l.Node.Size)
		}
	}
	return Options{Leaf: func(_ context.Context, l config.Leaf) (disk.Disk, error) { return p.Disks()[index[l.Member]], nil }}
}

func TestAnInterruptedCreationCanBeRepeated(t *testing.T) {
	seed := testenv.Seed(t)
	s := newSite(t)
	for _, graph := range formatted {
		spec := s.spec(graph)
		power := disktest.NewPower()
		var cuts []*disktest.Power
		power.Observe(func(snapshot *disktest.Power) { cuts = append(cuts, snapshot) })
		v, err := Create(t.Context(), spec, onPower(power, spec))
		s.must(err)
		power.Observe(nil)
		s.must(v.Close())
		for i, cut := range cuts {
			v, err := Create(t.Context(), spec, onPower(cut.Restart(seed+uint64(i)), spec))
			if err != nil {
				t.Fatalf("%s, cut at %d of %d: %v", graph, i, len(cuts), err)
			}
			if got := v.Status(); got.State != raid.Healthy {
				t.Fatalf("%s, cut at %d of %d: %+v", graph, i, len(cuts), got.Members)
			}
			s.must(v.Disk().Write(t.Context(), pattern[:5000], 0))
			s.must(v.Close())
		}
	}
}

func TestMemoryStartsEmptyButOutlivesReopening(t *testing.T) {
	s := newSite(t)
	const m = "{type: memory, size: 8MiB}"
	v := s.open("{type: raid1, members: [" + m + ", " + m + "]}")
	s.fill(v)
	s.must(v.Reopen(t.Context()))
	s.check(v)

	const mixed = "{type: raid1, members: [$a, " + m + "]}"
	s.filled(mixed)
	v = s.open(mixed)
	s.await(v, "m1", raid.MemberActive)
	s.must(v.Fail(t.Context(), "a"))
	s.check(v)
}

func TestInspectSeesThroughLayersWhileInUse(t *testing.T) {
	s := newSite(t)
	v := s.create("{type: raid1, each: [{type: variable, size: 6MiB}, checksum], members: [$a, $b]}")
	s.fill(v)
	in, err := Inspect(t.Context(), s.path("b"))
	s.must(err)
	if len(in.Layers) != 2 || in.Layers[0].Type != "checksum" || in.Layers[1].Variable.Size != 6<<20 ||
		in.Label == nil || in.Label.Member != memberOf(v, "b").ID {
		t.Fatalf("%+v", in)
	}
	s.must(v.Close())
	s.put("blank", "")
	s.put("data", "hello")
	before := s.snapshot()
	for name, want := range map[string]string{"a": HoldsMember, "blank": HoldsBlank, "data": HoldsData} {
		if in, err := Inspect(t.Context(), s.path(name)); err != nil || in.Holds != want {
			t.Errorf("%s: %+v, %v", name, in, err)
		}
	}
	if !maps.Equal(before, s.snapshot()) {
		t.Fatal("inspecting changed the files")
	}
}
