package soak

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func parse(t *testing.T, graph, dir string) []*config.Volume {
	t.Helper()
	f, err := config.Parse([]byte("volumes: {v: "+graph+"}"), "test.yaml", dir)
	if err != nil {
		t.Fatal(err)
	}
	return f.Volumes
}

func mustHold(t *testing.T, volumes []*config.Volume, o Options) Report {
	t.Helper()
	r, err := Run(t.Context(), volumes, o)
	if err != nil {
		t.Fatal(err)
	}
	for _, v := range r.Violations {
		t.Error(v)
	}
	return r
}

func TestShortSoak(t *testing.T) {
	seed := testenv.Seed(t)
	f, err := config.Load("../../configs/soak.yaml")
	if err != nil {
		t.Fatal(err)
	}
	r := mustHold(t, f.Volumes, Options{Seed: seed, Rounds: RoundsPerLife})
	t.Logf("%+v", r)
	if !t.Failed() && (r.Rounds != RoundsPerLife*len(f.Volumes) || len(r.Faults) < 6 || len(r.Crashes) < 2 || r.Verified == 0) {
		t.Error("the soak did too little")
	}
}

// randomGraph spells a graph of about so many leaves.
func randomGraph(rng *rand.Rand, leaves, depth int) string {
	fewest := map[string]int{"jbod": 1, "raid0": 1, "raid1": 2, "raid4": 3, "raid5": 3, "raid6": 4, "vote": 3, "drnet": 25}
	kind := pick(rng, config.Types()[4:]...)
	switch {
	case depth == 0 || leaves <= 1 && rng.IntN(2) == 0:
		return "{type: memory, size: 16MiB}"
	case kind == config.TypeChecksum:
		keys := pick(rng, "", "algorithm: sha256,", "verify: true,", "attributes: {type: memory, size: 1MiB},")
		return fmt.Sprintf("{type: checksum, %s disk: %s}", keys, randomGraph(rng, leaves, depth-1))
	case kind == config.TypeVariable:
		return fmt.Sprintf("{type: variable, size: %s, disk: %s}", pick(rng, "10000001", "1TiB", "7EiB"), randomGraph(rng, leaves, depth-1))
	case kind.IsWrapper():
		return fmt.Sprintf("{type: %s, disk: %s}", kind, randomGraph(rng, leaves, depth-1))
	case fewest[string(kind)] > leaves:
		return randomGraph(rng, leaves, depth)
	}
	count, keys := fewest[string(kind)], "chunk: "+pick(rng, "4KiB", "16KiB", "64KiB")+pick(rng, "", "", ", each: []", ", each: [checksum]")
	switch kind {
	case config.TypeVote:
		keys += ", by: " + pick(rng, "block", "bit")
	case config.TypeDRNet:
		keys += ", parity: " + pick(rng, "fixed", "mpg", "mpn") + ", reconstruct: " + pick(rng, "lazy", "eager")
	default:
		count += rng.IntN(3)
	}
	member, alike := randomGraph(rng, leaves/count, depth-1), rng.IntN(2) == 0
	if kind.IsRedundant() && rng.IntN(2) == 0 {
		keys += ", spares: [" + member + "]"
	}
	var members []string
	for range count {
		if members = append(members, member); !alike {
			member = randomGraph(rng, leaves/count, depth-1)
		}
	}
	return fmt.Sprintf("{type: %s, %s, members: [%s]}", kind, keys, strings.Join(members, ", "))
}

// Any nesting keeps the promises, under faults and power loss.
func TestRandomGraphs(t *testing.T) {
	seed, graphs := testenv.Seed(t), uint64(25)
	if testenv.IsLong() {
		graphs = 400
	}
	for i := range graphs {
		rng := rand.New(rand.NewPCG(seed+i, 0))
		graph := randomGraph(rng, pick(rng, 4, 9, 16, 25), 4)
		t.Run(fmt.Sprint(seed+i), func(t *testing.T) {
			if mustHold(t, parse(t, graph, "/"), Options{Seed: seed + i, Rounds: 4}); t.Failed() {
				t.Log(strings.ReplaceAll(graph, "{type: memory, size: 16MiB}", "*d"))
			}
		})
	}
}

const files = "{type: raid5, members: [a, b, {type: file, path: c, size: 1GiB}], spares: [{type: file, path: s, node: far}]}"

func TestTheSameSeedGivesTheSameSchedule(t *testing.T) {
	seed, dir := testenv.Seed(t), t.TempDir()
	plans := func(seed uint64) (lines []string) {
		mustHold(t, parse(t, files, dir), Options{Seed: seed, Rounds: 6, Log: func(line string) {
			_, plan, _ := strings.Cut(line, ": ")
			lines = append(lines, plan)
		}})
		return lines
	}
	if first := plans(seed); !reflect.DeepEqual(first, plans(seed)) || reflect.DeepEqual(first, plans(seed+1)) {
		t.Errorf("the schedule does not follow the seed: %q", first)
	}
	if made, _ := os.ReadDir(dir); len(made) > 0 {
		t.Errorf("the soak touched the real paths: %v", made)
	}
}

// liar is a drive that ignores flushes.
type liar struct{ disk.Disk }

func (liar) Flush(context.Context) error { return nil }

func (l liar) Grow(ctx context.Context, size int64) error { return disk.Grow(ctx, l.Disk, size) }

func TestDrivesThatIgnoreFlushesAreCaught(t *testing.T) {
	for _, graph := range []string{"a", files} {
		r, err := Run(t.Context(), parse(t, graph, t.TempDir()), Options{Seed: 1, Rounds: 2 * RoundsPerLife, sabotage: func(d *drives) {
			d.swapped = func(d disk.Disk) disk.Disk { return liar{d} }
		}})
		if err != nil || len(r.Violations) == 0 {
			t.Errorf("%s: no violation was found: %v", graph, err)
		}
	}
}

// Sectors that go bad while the power is off must not make a flushed write look as if it never happened.
func TestAnUnreadableLogGivesErrorsNotOldBytes(t *testing.T) {
	seed, ctx := testenv.Seed(t), t.Context()
	for _, graph := range []string{
		"{type: jbod, members: [a, b, c]}", "{type: raid1, each: [], members: [a, b]}",
		"{type: variable, size: 1GiB, disk: a}", "{type: checksum, disk: a}",
	} {
		for i := range uint64(15) {
			l := &life{spec: scratchSpec(parse(t, graph, "/")[0]), report: newReport(seed)}
			if err := l.begin(ctx); err != nil {
				t.Fatal(err)
			}
			rng := rand.New(rand.NewPCG(seed, i))
			if err := errors.Join(l.work(ctx, rng), l.model.Flush(ctx, l.volume.Disk())); err != nil {
				t.Fatal(err)
			}
			l.beyond = true
			decay := func() error { return l.injure(ctx, badSectors, l.spec.Root.Name, rng) }
			if l.crash(ctx, crash{kind: powerCut}, decay) != nil {
				continue // refusing to open is allowed
			}
			if err := l.verify(ctx); err != nil {
				t.Errorf("%s, run %d: %v", graph, i, err)
			}
			l.shutDown()
		}
	}
}
