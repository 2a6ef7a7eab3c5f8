package clustertest

import (
	"bytes"
	"context"
	"crypto/sha256"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/e2e"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestClientsOfOtherNodesRideOutTheOwnersDeath(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	c.nodes[0].apply(c.array("tank", "raid6", 6, 2))
	owner, others := c.owner(c.nodes[0], "tank")
	w := e2e.NewWorkload(t, volumeSize)
	load := w.Start(others[0].dial("tank"))
	load.Advance(300)
	owner.Kill()
	load.Advance(300)
	others[1].Await("tank", api.Degraded)

	owner.Start()
	c.awaitHealthy("tank")
	load.Advance(100)
	load.Finish()
	for _, spare := range []string{"d6", "d7"} {
		testenv.Eventually(t, spare+" to be a spare still", func() bool { return owner.Member("tank", spare).State == api.MemberSpare })
	}

	// The members that caught up are now needed.
	others[0].Kill()
	w.Verify(owner.dial("tank"))
}

func TestOwnersOwnClientsLoseNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	c.nodes[1].apply(c.array("tank", "raid5", 3, 0))
	owner, others := c.owner(c.nodes[0], "tank")
	w := e2e.NewWorkload(t, volumeSize)
	load := w.Start(owner.dial("tank"))
	load.Advance(500)
	owner.Kill()
	if load.End() == nil {
		t.Log("no call was in flight at the kill")
	}
	w.Verify(others[0].dial("tank"))
}

func TestPausedOwnerNeitherWritesNorServesAStaleRead(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	c := start(t, 3)
	c.nodes[0].apply(c.array("tank", "raid1", 3, 0))
	owner, others := c.owner(c.nodes[0], "tank")
	reader, writer := owner.dial("tank"), owner.dial("tank")
	must(t, writer.Write(ctx, blockOf(1), 0))

	// This write waits in the paused owner's socket. Its client goes to another node.
	owner.signal(syscall.SIGSTOP)
	abandoned, read := make(chan error), make(chan error)
	go func() { abandoned <- writer.Write(ctx, blockOf(2), 0) }()
	moved := others[0].dial("tank")
	must(t, moved.Write(ctx, blockOf(3), 0))
	got := make([]byte, blockSize)
	go func() { read <- reader.Read(ctx, got, 0) }()
	must(t, moved.Flush(ctx))

	owner.signal(syscall.SIGCONT)
	if err := <-abandoned; err == nil {
		t.Error("the old owner acknowledged a write")
	}
	if err := <-read; err == nil && !bytes.Equal(got, blockOf(3)) {
		t.Errorf("the old owner served a stale read, of write %d", got[0])
	}
	c.awaitHealthy("tank")
	for _, n := range c.nodes {
		if must(t, n.dial("tank").Read(ctx, got, 0)); !bytes.Equal(got, blockOf(3)) {
			t.Errorf("%s reads write %d, want 3", n.name, got[0])
		}
	}
}

func TestRestartsLoseNothing(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	c.nodes[0].apply(c.array("tank", "raid6", 6, 0))
	w := e2e.NewWorkload(t, volumeSize)
	for i, n := range c.nodes {
		witness := c.nodes[(i+1)%3]
		witness.Ctl("cluster", "move", "tank", n.name)
		load := w.Start(witness.dial("tank"))
		load.Advance(100)
		n.Stop()
		load.Advance(100)
		n.Start()
		c.awaitHealthy("tank")
		load.Finish()
	}
	if log := c.nodes[0].Log(); strings.Contains(log, "without a handover") {
		t.Errorf("a node stopped without handing over:\n%s", log)
	}

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		load := w.Start(c.nodes[2].dial("tank"))
		load.Advance(200)
		for _, n := range c.nodes {
			n.signal(signal)
		}
		for _, n := range c.nodes {
			n.Wait()
		}
		_ = load.End() // its link broke
		for _, n := range c.nodes {
			n.Start()
		}
		c.awaitHealthy("tank")
		w.Verify(c.nodes[1].dial("tank"))
	}
}

func TestMinorityRefusesAndAnswersStatus(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	c.nodes[0].apply(c.array("tank", "raid1", 3, 0))
	owner, others := c.owner(c.nodes[0], "tank")
	client := owner.dial("tank")
	others[0].Kill()
	others[1].Kill()
	testenv.Eventually(t, "the quorum to go", func() bool { return !owner.cluster().Quorum })
	if err := client.Read(t.Context(), make([]byte, blockSize), 0); err == nil {
		t.Error("a minority served a read")
	}
	testenv.Eventually(t, "a clear refusal", func() bool {
		client, err := owner.tryDial("tank")
		if err == nil {
			_ = client.Close()
		}
		return err != nil && strings.Contains(err.Error(), "no quorum")
	})
	member := func() [sha256.Size]byte {
		b, err := os.ReadFile(owner.Path("tank" + string(rune('0'+slices.Index(c.nodes, owner))) + ".img"))
		must(t, err)
		return sha256.Sum256(b)
	}
	owner.Kill()
	before := member()
	owner.Start()
	owner.refuses(3, "no quorum", "delete", "tank")
	if r := owner.Try("status"); r.Code != 0 || !strings.Contains(r.Stdout, "tank") || !strings.Contains(r.Stdout+r.Stderr, "no quorum") {
		t.Errorf("status: %+v", r)
	}
	if out := owner.Ctl("cluster", "status"); !strings.Contains(out, "NO QUORUM") || strings.Count(out, "down") != 2 {
		t.Errorf("cluster status:\n%s", out)
	}
	if member() != before {
		t.Error("a node without a quorum wrote to its member")
	}
}

// A volume with no redundancy is held, not failed, while its node restarts.
func TestClientWaitsForAVolumesOnlyNode(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	home, far := c.nodes[1], c.nodes[2]
	home.apply("  plain: {type: file, path: plain.img, size: 8MiB}\n")
	w := e2e.NewWorkload(t, volumeSize)
	load := w.Start(far.dial("plain"))
	load.Advance(100)
	home.Kill()
	testenv.Eventually(t, "the volume to lose its owner", func() bool { return far.Volume("plain").Owner == "" })
	home.Start()
	load.Advance(100)
	far.Ctl("cluster", "move", "plain", "n1")
	load.Advance(100)
	load.Finish()
	w.Verify(home.dial("plain"))
}

func TestFailedFlushIsNotForgottenInAMove(t *testing.T) {
	t.Parallel()
	c := start(t, 2)
	n1, n2 := c.nodes[0], c.nodes[1]
	n1.apply("  plain: {name: top, type: fault, disk: {type: file, path: plain.img, size: 8MiB}}\n")
	client := n2.dial("plain")
	must(t, client.Write(t.Context(), blockOf(1), 0))
	n2.Ctl("fault", "plain", "top", "failed_flushes=1")
	n2.Ctl("cluster", "move", "plain", "n2")
	if client.Flush(t.Context()) == nil {
		t.Error("the new owner flushed what the old one could not")
	}
	must(t, n2.dial("plain").Flush(t.Context()))
}
