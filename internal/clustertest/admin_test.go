package clustertest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/e2e"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestStandaloneBecomesTheFirstNode(t *testing.T) {
	t.Parallel()
	c := &cluster{tb: t}
	n1 := c.prepare()
	flags := n1.Args
	n1.Args = nil
	n1.Start()
	const mirror = `  tank:
    type: raid1
    members:
      - {name: a, type: file, path: a.img, size: 32MiB}
      - {name: b, type: file, path: b.img, size: 32MiB}
`
	n1.apply(mirror)
	n1.refuses(5, "standalone", "cluster", "token")
	w := e2e.NewWorkload(t, volumeSize)
	w.Fill(n1.dial("tank"))
	n1.Stop()

	n1.Args = flags
	n1.Start()
	c.grow(3)
	n2, n3 := c.nodes[1], c.nodes[2]
	w.Verify(n3.dial("tank"))

	// Its members move out, one at a time, and then the node can go.
	n3.refuses(5, "holds data of tank", "cluster", "remove", "n1")
	n2.Ctl("replace", "tank", "a", "--with", "a2.img", "--wait")
	n2.Ctl("replace", "tank", "b", "--with", fmt.Sprintf("{type: file, path: %s, node: n3}", n3.Path("b2.img")), "--wait")
	if out := n1.apply(mirror); !strings.Contains(out, "unchanged") {
		t.Errorf("the original file gave:\n%s", out)
	}
	n3.Ctl("cluster", "remove", "n1")
	if code := n1.Wait(); code != 1 || !strings.Contains(n1.Log(), "removed from the cluster") {
		t.Errorf("the removed node exited with %d", code)
	}
	n3.Await("tank", api.Healthy)
	w.Verify(n2.dial("tank"))
}

func TestAnyNodeTakesAnyCommand(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	n1, n2, n3 := c.nodes[0], c.nodes[1], c.nodes[2]
	tank := strings.Replace(c.array("tank", "raid5", 3, 1), "members:", "each: [retry, checksum, fault]\n    members:", 1)
	n1.apply(tank)
	if out := n2.apply(tank); !strings.Contains(out, "unchanged") {
		t.Errorf("the same file on another node gave:\n%s", out)
	}
	n2.refuses(4, `"n9"`, "apply", "-f", n2.WriteFile("bad.yaml", "volumes:\n  v: {type: memory, size: 1MiB, node: n9}\n"))
	n2.refuses(4, "n9", "cluster", "move", "tank", "n9")
	n2.refuses(4, "tank", "scrub", "tnak")
	if r := n3.Try("apply", "--dry-run", "-f", n3.WriteFile("risky.yaml", "volumes:\n"+c.array("risky", "raid5", 4, 0))); r.Code != 0 || !strings.Contains(r.Stderr, "n1") {
		t.Errorf("two members of a RAID5 on one node gave %+v", r)
	}

	w := e2e.NewWorkload(t, volumeSize)
	client := n3.dial("tank")
	w.Fill(client)
	n3.Ctl("scrub", "tank", "--wait")

	// The owner is n1. A remote member's errors keep their kind, also when a retry there hides them.
	n3.Ctl("fault", "tank", "d1", "ber=0.000002")
	testenv.Eventually(t, "masked errors to be counted", func() bool {
		w.Verify(client)
		return n2.Member("tank", "d1").Counters.ParityErrors > 0
	})
	n3.Ctl("fault", "tank", "d1", "clear")

	n2.Ctl("fail", "tank", "d2")
	testenv.Eventually(t, "the spare to take over", func() bool { return n3.Member("tank", "d3").State == api.MemberActive })
	before := client.Size()
	for i, n := range []*node{n1, n2, n3, n1} {
		must(t, os.Truncate(n.Path(fmt.Sprint("tank", i, ".img")), 64<<20))
	}
	n2.Ctl("grow", "tank", "80MiB")
	grown := n3.dial("tank")
	if grown.Size() < 80<<20 || before >= 80<<20 {
		t.Fatalf("the size went from %d to %d", before, grown.Size())
	}
	must(t, grown.Write(t.Context(), blockOf(1), grown.Size()-blockSize))
	w.Verify(grown)
	if events := n2.Ctl("events"); !strings.Contains(events, "rebuild_finished") || !strings.Contains(events, "node_joined") {
		t.Errorf("events:\n%s", events)
	}
	if out := n3.Ctl("health"); !strings.Contains(out, "d1") {
		t.Errorf("health:\n%s", out)
	}

	n2.refuses(5, "in use", "delete", "tank")
	n2.Ctl("delete", "tank", "--force")
	if out := n3.apply(tank); !strings.Contains(out, "assembled") {
		t.Errorf("applying a deleted volume gave:\n%s", out)
	}
	w.Verify(n2.dial("tank"))
}

func TestRecoveryFromALostQuorum(t *testing.T) {
	for _, fromBackup := range []bool{false, true} {
		t.Run(fmt.Sprint("backup=", fromBackup), func(t *testing.T) {
			t.Parallel()
			c := start(t, 3)
			n1, n2, n3 := c.nodes[0], c.nodes[1], c.nodes[2]
			n1.apply(c.array("tank", "raid6", 6, 0))
			n3.Ctl("cluster", "backup", n2.Path("backup"))
			n1.Ctl("cluster", "move", "tank", "n3") // an epoch that the backup lacks
			w := e2e.NewWorkload(t, volumeSize)
			load := w.Start(n1.dial("tank"))
			load.Advance(300)
			load.Finish()
			n2.refuses(5, "in use", "cluster", "recover", "--state", "state")

			n2.Kill()
			n3.loseState()
			n1.loseState()
			if fromBackup {
				n2.loseState()
				n2.Ctl("cluster", "recover", "--state", "state", "--from", "backup", "--node", "n2")
				n2.Args = nil
			} else {
				n2.Ctl("cluster", "recover", "--state", "state")
			}
			n2.Start()
			n3.join(n2)
			if v := n3.Volume("tank"); v.State != api.Down || !strings.Contains(v.Reason, "waits for node n1") {
				t.Fatalf("while n1 is awaited: %s, %q", v.State, v.Reason)
			}
			n3.Ctl("cluster", "remove", "n1", "--force")
			w.Verify(n3.dial("tank"))

			n1.join(n3)
			c.awaitHealthy("tank")
			w.Verify(n1.dial("tank"))
		})
	}
}

// One file, given to every node, is applied once the nodes that it names have joined.
func TestConfigWaitsForItsNodes(t *testing.T) {
	t.Parallel()
	c := &cluster{tb: t}
	n1, n2 := c.prepare(), c.prepare()
	file := n1.WriteFile("all.yaml", "volumes:\n"+c.array("tank", "raid1", 2, 0))
	n1.Args = append(n1.Args, "--config", file)
	n1.Start()
	if r := n1.Try("status"); !strings.Contains(r.Stdout+r.Stderr, `"n2"`) {
		t.Errorf("status does not say what is awaited: %+v", r)
	}
	n2.Args = append(n2.Args, "--config", file, "--join", strings.TrimSpace(n1.Ctl("cluster", "token")))
	n2.Start()
	must(t, n2.dial("tank").Write(t.Context(), blockOf(1), 0))
	testenv.Eventually(t, "the warnings to go", func() bool {
		s, err := n1.Client().Status(t.Context(), api.StatusRequest{})
		return err == nil && len(s.Warnings) == 0
	})
}

func TestHealthIsFleetWide(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	n1, n2, n3 := c.nodes[0], c.nodes[1], c.nodes[2]
	n2.apply(strings.Replace(c.array("tank", "raid5", 3, 3), "name: d2,", "name: d2, serial: WORN,", 1), "health: {interval: 100ms}\n")
	w := e2e.NewWorkload(t, volumeSize)
	w.Fill(n3.dial("tank"))

	// The leader, the owner and the drive's node are all different.
	reading := healthapi.Reading{Serial: "WORN", Model: "M", Status: "failing", Values: map[string]float64{"smart_9_raw": 2400}}
	testenv.Eventually(t, "the reading to be accepted", func() bool {
		result, err := n3.Client().HealthIngest(t.Context(), healthapi.IngestRequest{Readings: []healthapi.Reading{reading}})
		return err == nil && result.Accepted == 1
	})
	testenv.Eventually(t, "the drive to be retired", func() bool { return n1.Member("tank", "d2").State == api.MemberRetired })
	if m := n1.Member("tank", "d5"); m.State != api.MemberActive {
		t.Errorf("the spare on the same node, which alone keeps one member to a node, is %s", m.State)
	}
	if events := n3.Ctl("events"); strings.Count(events, "replace_started") != 1 || !strings.Contains(events, "health_replace") {
		t.Errorf("want one replacement:\n%s", events)
	}

	n1.Kill() // the leader, unless the machine is so slow that there was an election
	testenv.Eventually(t, "the history to outlive the leader", func() bool {
		fleet, err := n2.Client().HealthFleet(t.Context())
		return err == nil && slices.ContainsFunc(fleet.Drives, func(d healthapi.Lifetime) bool { return d.Serial == "WORN" && d.Hours >= 2400 })
	})
	w.Verify(n3.dial("tank"))
}
