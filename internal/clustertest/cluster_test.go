package clustertest

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/e2e"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
)

const volumeSize = 8 << 20 // the part of each volume that loads use

// A node serves NBD on a Unix socket, which reaches into its network namespace if it has one.
type node struct {
	*e2e.Daemon
	name string
	tb   testing.TB
}

type cluster struct {
	tb    testing.TB
	nodes []*node
	net   *network // nil on loopback
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// prepare makes a node without starting it.
func (c *cluster) prepare() *node {
	n := &node{e2e.New(c.tb), fmt.Sprint("n", len(c.nodes)+1), c.tb}
	n.NBD, n.HTTP = "unix:"+n.Path("nbd.sock"), ""
	addr := e2e.FreeAddr(c.tb)
	if c.net != nil {
		addr, n.Prefix = c.net.add()
	}
	n.Args = []string{"--node", n.name, "--cluster", addr}
	c.nodes = append(c.nodes, n)
	return n
}

func (n *node) join(through *node) {
	n.tb.Helper()
	n.Args = append(n.Args[:4:4], "--join", strings.TrimSpace(through.Ctl("cluster", "token")))
	n.Start()
}

// grow starts nodes until there are size of them.
func (c *cluster) grow(size int, prepare ...func(*node)) *cluster {
	c.tb.Helper()
	for len(c.nodes) < size {
		n := c.prepare()
		for _, f := range prepare {
			f(n)
		}
		if len(c.nodes) == 1 {
			n.Start()
		} else {
			n.join(c.nodes[0])
		}
	}
	c.awaitWhole()
	return c
}

func start(tb testing.TB, size int) *cluster {
	tb.Helper()
	return (&cluster{tb: tb}).grow(size)
}

// awaitWhole waits until every node has a lease and knows all of the voters.
func (c *cluster) awaitWhole() {
	c.tb.Helper()
	for _, n := range c.nodes {
		testenv.Eventually(c.tb, n.name+" to see the whole cluster", func() bool {
			s, voters := n.cluster(), 0
			for _, m := range s.Nodes {
				if m.Voter {
					voters++
				}
			}
			return s.Quorum && voters == min(5, len(c.nodes)) && !slices.ContainsFunc(s.Nodes, func(m api.ClusterNode) bool { return !m.Up })
		})
	}
}

func (n *node) cluster() api.Cluster {
	n.tb.Helper()
	s, err := n.Client().ClusterStatus(n.tb.Context())
	must(n.tb, err)
	return s
}

// array describes a volume whose members, each in its node's directory, go round the nodes.
func (c *cluster) array(volume, kind string, members, spares int) string {
	var b strings.Builder
	fmt.Fprintf(&b, "  %s:\n    type: %s\n    members:\n", volume, kind)
	for i := range members + spares {
		if i == members {
			b.WriteString("    spares:\n")
		}
		n := c.nodes[i%len(c.nodes)]
		fmt.Fprintf(&b, "      - {name: d%d, type: file, path: %s, size: 32MiB, node: %s}\n", i, n.Path(fmt.Sprint(volume, i, ".img")), n.name)
	}
	return b.String()
}

func (n *node) apply(volumes ...string) string {
	n.tb.Helper()
	return n.Ctl("apply", "-f", n.WriteFile("volumes.yaml", "volumes:\n"+strings.Join(volumes, "")))
}

// owner returns the node that, as asked sees it, owns a volume, and then the others.
func (c *cluster) owner(asked *node, volume string) (*node, []*node) {
	c.tb.Helper()
	var at int
	testenv.Eventually(c.tb, volume+" to have an owner", func() bool {
		name := asked.Volume(volume).Owner
		at = slices.IndexFunc(c.nodes, func(n *node) bool { return n.name == name })
		return at >= 0
	})
	return c.nodes[at], slices.Delete(slices.Clone(c.nodes), at, at+1)
}

// tryDial's client never reconnects or resends, so it can hide nothing.
func (n *node) tryDial(volume string) (*nbd.Client, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return nbd.Dial(ctx, "nbd+unix:///"+volume+"?socket="+n.Path("nbd.sock"),
		nbd.ClientOptions{Timeout: time.Minute, Reconnect: -1, Resend: -1, Logger: slog.New(slog.DiscardHandler)})
}

func (n *node) dial(volume string) (c *nbd.Client) {
	n.tb.Helper()
	testenv.Eventually(n.tb, n.name+" to serve "+volume, func() bool {
		var err error
		c, err = n.tryDial(volume)
		return err == nil
	})
	n.tb.Cleanup(func() { _ = c.Close() }) // its server may be gone
	return c
}

func (n *node) signal(s syscall.Signal) {
	n.tb.Helper()
	must(n.tb, syscall.Kill(n.PID(), s))
	if s != syscall.SIGSTOP {
		return
	}
	// Threads go on serving until the one that takes the signal has had a CPU.
	testenv.Eventually(n.tb, n.name+" to stop", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", n.PID()))
		return !slices.ContainsFunc(threads, func(path string) bool {
			stat, err := os.ReadFile(path)
			return err == nil && !strings.Contains(string(stat), ") T ") && !strings.Contains(string(stat), ") Z ")
		})
	})
}

// refuses runs a command that must exit with code and say text.
func (n *node) refuses(code int, text string, args ...string) {
	n.tb.Helper()
	if r := n.Try(args...); r.Code != code || !strings.Contains(r.Stderr, text) {
		n.tb.Fatalf("vlsdctl %q: got exit %d and %q, want %d and %q", args, r.Code, r.Stderr, code, text)
	}
}

func (n *node) loseState() {
	n.tb.Helper()
	n.Kill()
	must(n.tb, os.RemoveAll(n.Path("state")))
}
