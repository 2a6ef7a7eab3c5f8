package clustertest

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const clusterPort = 10810

// A network is a bridge and a host for each node, all in namespaces of their own.
// A process holds each, so nothing outlives the test or touches this machine's network.
type network struct {
	tb               testing.TB
	ip, nft, nsenter string
	bridge           string
	hosts            []string // process ids
}

func newNetwork(tb testing.TB) *network {
	testenv.Root(tb)
	n := &network{tb: tb, ip: testenv.Tool(tb, "ip"), nft: testenv.Tool(tb, "nft"), nsenter: testenv.Tool(tb, "nsenter")}
	n.bridge = n.namespace()
	n.run(n.bridge, "link add name br0 type bridge\nlink set dev br0 up", n.ip, "-batch", "-")
	return n
}

func (n *network) namespace() string {
	holder := exec.Command("sleep", "86400")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := holder.Start(); err != nil {
		testenv.Skip(n.tb, "cannot make a network namespace: "+err.Error())
	}
	n.tb.Cleanup(func() {
		_ = holder.Process.Kill()
		_ = holder.Wait() // it reports the kill
	})
	return strconv.Itoa(holder.Process.Pid)
}

func (n *network) enter(pid string) []string { return []string{n.nsenter, "--net", "--target", pid} }

func (n *network) run(pid, script string, command ...string) {
	n.tb.Helper()
	args := append(n.enter(pid), command...)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(script + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		n.tb.Fatalf("%s: %v\n%s", script, err, out)
	}
}

func address(host int) string { return fmt.Sprint("192.0.2.", host+1) }

// add makes a host, and returns its cluster address and how to run a program on it.
func (n *network) add() (addr string, prefix []string) {
	i, pid := len(n.hosts), n.namespace()
	n.hosts = append(n.hosts, pid)
	n.run(n.bridge, fmt.Sprintf("link add name port%d type veth peer name eth0 netns %s\nlink set dev port%[1]d master br0 up", i, pid), n.ip, "-batch", "-")
	n.run(pid, fmt.Sprintf("addr add %s/24 dev eth0\nlink set dev eth0 up\nlink set dev lo up", address(i)), n.ip, "-batch", "-")
	n.run(pid, "add table inet t\nadd chain inet t in { type filter hook input priority 0; }", n.nft, "-f", "-")
	return fmt.Sprint(address(i), ":", clusterPort), n.enter(pid)
}

// drop silently loses the packets from one host to another that also match extra.
func (n *network) drop(from, to int, extra string) {
	n.run(n.hosts[to], fmt.Sprintf("add rule inet t in ip saddr %s %s drop", address(from), extra), n.nft, "-f", "-")
}

func (n *network) cut(a, b int) {
	n.drop(a, b, "")
	n.drop(b, a, "")
}

func (n *network) isolate(host int) {
	for other := range n.hosts {
		if other != host {
			n.cut(host, other)
		}
	}
}

func (n *network) heal() {
	for _, pid := range n.hosts {
		n.run(pid, "flush chain inet t in", n.nft, "-f", "-")
	}
}
