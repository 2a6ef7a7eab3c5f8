package clustertest

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

var volumes = []string{"shared", "parity"}

// A fault strikes node a, and perhaps b. It returns what mends it.
type fault struct {
	name   string
	strike func(c *cluster, a, b int) (mend func())
}

var faults = []fault{
	{"kill", func(c *cluster, a, _ int) func() { c.nodes[a].Kill(); return c.nodes[a].Start }},
	{"stop", func(c *cluster, a, _ int) func() { c.nodes[a].Stop(); return c.nodes[a].Start }},
	{"pause", func(c *cluster, a, _ int) func() {
		c.nodes[a].signal(syscall.SIGSTOP)
		return func() { c.nodes[a].signal(syscall.SIGCONT) }
	}},
	{"full partition", func(c *cluster, a, _ int) func() { c.net.isolate(a); return c.net.heal }},
	{"partial partition", func(c *cluster, a, b int) func() { c.net.cut(a, b); return c.net.heal }},
	{"one-way partition", func(c *cluster, a, b int) func() {
		c.net.drop(a, b, "")
		c.net.drop(a, 3-a-b, "")
		return c.net.heal
	}},
	// It can call the others, and they cannot call it.
	{"closed port", func(c *cluster, a, b int) func() {
		c.net.drop(b, a, fmt.Sprint("tcp dport ", clusterPort))
		c.net.drop(3-a-b, a, fmt.Sprint("tcp dport ", clusterPort))
		return c.net.heal
	}},
	{"kill two", func(c *cluster, a, b int) func() {
		c.nodes[a].Kill()
		c.nodes[b].Kill()
		return func() { c.nodes[b].Start(); c.nodes[a].Start() }
	}},
	{"move", func(c *cluster, a, b int) func() {
		for _, volume := range volumes {
			c.nodes[a].Try("cluster", "move", volume, c.nodes[b].name) // a failover may get in first
		}
		return func() {}
	}},
}

func startPartitionable(t *testing.T, prepare ...func(*node)) *cluster {
	c := (&cluster{tb: t, net: newNetwork(t)}).grow(3, prepare...)
	c.nodes[0].apply(c.array("shared", "raid1", 3, 0), c.array("parity", "raid6", 6, 0))
	return c
}

func (c *cluster) awaitHealthy(volumes ...string) {
	c.tb.Helper()
	c.awaitWhole()
	for _, volume := range volumes {
		c.nodes[0].Await(volume, api.Healthy)
	}
}

// Each kind of fault runs once, or with VLSD_LONG, 23 times.
func TestHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	c := startPartitionable(t)
	passes, rounds, total := 1, 0, 0
	if testenv.IsLong() {
		passes = 23
	}
	for range passes {
		h := record(c, rng, volumes...)
		for _, i := range rng.Perm(len(faults)) {
			a, hitOwner, volume := rng.IntN(3), rng.IntN(3) > 0, volumes[rng.IntN(len(volumes))]
			if hitOwner {
				owner, _ := c.owner(c.nodes[0], volume)
				a = slices.Index(c.nodes, owner)
			}
			// Some faults end before the lease does, some during the failover, and some after.
			b, lasts := (a+1+rng.IntN(2))%3, time.Duration(300+rng.IntN(5000))*time.Millisecond
			rounds++
			t.Logf("%s round %d: %s of n%d (and n%d) for %v", time.Now().Format("15:04:05.000"), rounds, faults[i].name, a+1, b+1, lasts)
			mend := faults[i].strike(c, a, b)
			time.Sleep(lasts)
			mend()
			h.advance()
			c.awaitHealthy(volumes...)
		}
		ops, illegal := h.check()
		if total += ops; len(illegal) > 0 {
			t.Fatalf("these blocks' histories are not linearizable: %v", illegal)
		}
	}
	t.Logf("%d rounds and %d operations were linearizable", rounds, total)
}

// The check above is worth something only if it can fail.
func TestHistoriesAreNotLinearizableWithoutFencing(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	testenv.Root(t)
	unfenced := filepath.Join(t.TempDir(), "vlsd")
	build := exec.Command("go", "build", "-buildvcs=false", "-tags", "vlsd_unfenced", "-o", unfenced, "../../cmd/vlsd")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	c := startPartitionable(t, func(n *node) { n.Program = unfenced })
	for round := range 25 {
		h := record(c, rng, volumes...)
		h.advance()
		owner, others := c.owner(c.nodes[0], "shared")
		owner.signal(syscall.SIGSTOP)
		c.net.isolate(slices.Index(c.nodes, owner))
		testenv.Eventually(t, "a failover", func() bool { return others[0].Volume("shared").Owner != owner.name })
		time.Sleep(time.Second)
		owner.signal(syscall.SIGCONT)
		time.Sleep(time.Second)
		c.net.heal()
		if _, illegal := h.check(); len(illegal) > 0 {
			t.Logf("round %d broke %v", round+1, illegal)
			return
		}
		c.awaitHealthy(volumes...)
	}
	t.Fatal("25 failovers without fencing gave no stale read")
}
