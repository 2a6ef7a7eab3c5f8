package cluster

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestMain(m *testing.M) {
	// Raft never answers a future that was committed but not yet applied when it shut down.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("github.com/hashicorp/raft.(*deferError).Error"))
}

// testNode is a Node that can be stopped and started again.
type testNode struct {
	*Node
	t       *testing.T
	options Options
	stop    func()
	streams atomic.Int32
}

func quiet(o Options) Options {
	o.Logger = slog.New(slog.DiscardHandler)
	return o
}

func startNode(t *testing.T, o Options) *testNode {
	t.Helper()
	n := &testNode{t: t, options: quiet(o)}
	n.options.Stream = func(c net.Conn, peer string) {
		n.streams.Add(1)
		fmt.Fprintln(c, "hello", peer)
		_, _ = io.Copy(io.Discard, c)
	}
	if o.Dir == "" {
		n.options.Dir = t.TempDir()
	}
	n.start()
	return n
}

func (n *testNode) start() {
	n.t.Helper()
	node, err := Open(n.t.Context(), n.options)
	must(n.t, err)
	node.Start()
	n.Node, n.options.Listen = node, ""
	n.stop = sync.OnceFunc(func() { must(n.t, node.Close()) })
	n.t.Cleanup(n.stop)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error about %q", err, text)
	}
}

func (n *testNode) token() string {
	token, err := n.Token(n.t.Context(), time.Now().Add(time.Hour))
	must(n.t, err)
	return token
}

func (n *testNode) voters() int { return len(n.electorate().ids) }

func startCluster(t *testing.T, size int) []*testNode {
	t.Helper()
	nodes := []*testNode{startNode(t, Options{Name: "n1", Listen: "127.0.0.1:0"})}
	token := nodes[0].token()
	for i := 2; i <= size; i++ {
		nodes = append(nodes, startNode(t, Options{Name: fmt.Sprint("n", i), Listen: "127.0.0.1:0", Join: token}))
	}
	for _, n := range nodes {
		testenv.Eventually(t, "a lease and all voters", func() bool { return n.Quorum() && n.voters() == min(size, maxVoters) })
	}
	return nodes
}

func (n *testNode) addVolume(name string, nodes ...string) Volume {
	n.t.Helper()
	must(n.t, n.Update(n.t.Context(), name, func(v *Volume) error {
		*v = Volume{ID: name, Spec: []byte(`"spec"`), Home: n.Name(), Owner: n.Name(), Nodes: nodes, Fresh: map[string][]string{"a": {"x"}}}
		return nil
	}))
	return n.volume(name)
}

func (n *testNode) volume(name string) Volume {
	v, _ := n.Volume(name)
	return v
}

func TestStandaloneRemembersAndFoundsACluster(t *testing.T) {
	t.Parallel()
	n := startNode(t, Options{})
	first := n.addVolume("tank", standaloneName)
	must(t, n.SetRecords(t.Context(), "p/", map[string][]byte{"a": {1}, "b": {2}}))
	must(t, n.raft.Snapshot().Error())
	must(t, n.SetRecords(t.Context(), "p/", map[string][]byte{"a": nil}))
	_, err := Open(t.Context(), n.options)
	wantError(t, err, "in use by another vlsd")
	_, err = n.Token(t.Context(), time.Now())
	wantError(t, err, "standalone")

	n.stop()
	n.start()
	if v := n.volume("tank"); v.Epoch != first.Epoch || !n.Quorum() || len(n.Records("p/")) != 1 {
		t.Fatalf("straight after a restart: %+v, records %v", v, n.Records(""))
	}

	n.stop()
	n.options.Name, n.options.Listen = "n1", "127.0.0.1:0"
	n.start()
	n2 := startNode(t, Options{Name: "n2", Listen: "127.0.0.1:0", Join: n.token()})
	testenv.Eventually(t, "leases", func() bool { return n.Quorum() && n2.Quorum() })
	must(t, n2.Sync(t.Context()))
	if v := n2.volume("tank"); v.Owner != "n1" || v.Home != "n1" || v.Epoch <= first.Epoch || !bytes.Equal(n2.Record("p/b"), []byte{2}) {
		t.Fatalf("after founding: %+v", v)
	}
}

// The old owner's lease must be over before anyone can see a new owner.
func TestFailoverWaitsOutTheLease(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	old := nodes[2].addVolume("tank", "n1", "n2", "n3")
	lease := nodes[2].Lease()

	self, _ := nodes[2].peer("n3")
	nodes[2].stopLease() // so that it does not notice its expiry, and keeps asking
	_, err := nodes[0].propose(t.Context(), command{Op: opExpire, Node: self})
	must(t, err)
	must(t, nodes[0].fsm.await(t.Context(), func(s *state) bool { return s.Volumes["tank"].Owner != "n3" }))
	if lease.Valid() {
		t.Fatal("the volume has a new owner while the old one's lease is valid")
	}
	now := nodes[0].volume("tank")
	if now.Epoch <= old.Epoch || now.PrevEpoch != old.Epoch || now.Owner == "" {
		t.Fatalf("before %+v, after %+v", old, now)
	}
	if _, err := nodes[1].Admit(t.Context(), "tank", now.Epoch); err != nil {
		t.Fatal(err)
	}
	if _, err := nodes[1].Admit(t.Context(), "tank", old.Epoch); !errors.Is(err, ErrFenced) {
		t.Fatalf("the old epoch got %v", err)
	}
}

func TestMinorityRefusesAndStillReports(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	n1 := nodes[0]
	v := n1.addVolume("tank", "n1")
	nodes[1].stop()
	nodes[2].stop()
	testenv.Eventually(t, "the lease to lapse", func() bool { return !n1.Quorum() })
	n1.stop()
	n1.start()
	if _, err := n1.Admit(t.Context(), "tank", v.Epoch); !errors.Is(err, ErrNoQuorum) {
		t.Fatalf("a node that has not caught up admitted an owner: %v", err)
	}
	if err := n1.SetRecords(t.Context(), "", map[string][]byte{"k": {1}}); !errors.Is(err, ErrNoQuorum) {
		t.Fatalf("got %v", err)
	}
	if got := n1.Nodes(); len(got) != 3 || !got[0].Up || got[1].Up || len(n1.Volumes()) != 1 {
		t.Fatalf("nodes %+v, volumes %+v", got, n1.Volumes())
	}

	// It comes back at another address, which no quorum was there to record.
	nodes[1].options.Listen = "127.0.0.1:0"
	nodes[1].start()
	testenv.Eventually(t, "the quorum", func() bool { return n1.Quorum() && nodes[1].Quorum() })
}

func TestNodesBeyondFiveDoNotVote(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 6)
	voter := func(n NodeInfo) bool { return n.Voter }
	extra := nodes[slices.IndexFunc(nodes[0].Nodes(), func(n NodeInfo) bool { return !voter(n) })]

	// The leader itself is removed, through the non-voter, which takes its vote.
	must(t, extra.Remove(t.Context(), "n1"))
	testenv.Eventually(t, "n1 to hear of it", func() bool { return errors.Is(context.Cause(nodes[0].Context()), ErrRemoved) })
	testenv.Eventually(t, "five voters again", func() bool {
		all := extra.Nodes()
		return len(all) == 5 && !slices.ContainsFunc(all, func(n NodeInfo) bool { return !voter(n) })
	})
	nodes[0].stop()
	nodes[0].start()
	testenv.Eventually(t, "n1 to be turned away", func() bool { return errors.Is(context.Cause(nodes[0].Context()), ErrRemoved) })
	if c, err := nodes[0].dial(t.Context(), extra.id.ID, protoStream); err == nil {
		_, _ = io.Copy(io.Discard, c)
		c.Close()
	}
	if extra.streams.Load() != 0 {
		t.Fatal("a removed node was served")
	}
}

func TestRemovingTheLeaderOfTwoKeepsAQuorum(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2)
	nodes[0].addVolume("tank", "n1", "n2")
	must(t, nodes[0].Remove(t.Context(), "n1"))
	<-nodes[0].Context().Done()
	nodes[0].stop()
	testenv.Eventually(t, "n2 to go on alone", func() bool {
		return nodes[1].Quorum() && len(nodes[1].Nodes()) == 1 && nodes[1].volume("tank").Owner == "n2"
	})
}

func TestStrangersGetNothing(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2)
	n1, other := nodes[0], startCluster(t, 1)[0]

	c, err := nodes[1].Dial(t.Context(), "n1")
	must(t, err)
	greeting := make([]byte, len("hello n2"))
	if _, err := io.ReadFull(c, greeting); err != nil || string(greeting) != "hello n2" {
		t.Fatalf("a member got %q, %v", greeting, err)
	}
	c.Close()

	foreign, err := other.ca.certificate()
	must(t, err)
	past, err := newAuthority(n1.id)
	must(t, err)
	past.now = func() time.Time { return time.Now().Add(-2 * certLifetime) }
	expired, err := past.certificate()
	must(t, err)
	for name, cert := range map[string]*tls.Certificate{"no": {}, "a foreign": foreign, "an expired": expired} {
		for _, protocols := range [][]string{{protoRaft}, {protoCall}, {protoStream}, {protoJoin, protoStream}, nil} {
			config := n1.ca.clientConfig(n1.id.ID, "")
			config.NextProtos = protocols
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil }
			c, err := tls.Dial("tcp", n1.id.Addr, config)
			if err == nil {
				_ = c.SetDeadline(time.Now().Add(time.Minute))
				_, err = c.Read(greeting)
				c.Close()
			}
			if err == nil || !strings.Contains(err.Error(), "remote error: tls") {
				t.Errorf("%s certificate, %v: got %v, want a TLS alert", name, protocols, err)
			}
		}
	}

	good, err := parseToken(n1.token())
	must(t, err)
	elsewhere, err := parseToken(other.token())
	must(t, err)
	old, err := n1.Token(t.Context(), time.Now().Add(-time.Second))
	must(t, err)
	for _, tc := range []struct{ name, token, want string }{
		{"n3", old, "expired"},
		{"n3", token{good.pin, elsewhere.secret, good.addrs}.String(), "wrong"},
		{"n3", token{elsewhere.pin, good.secret, good.addrs}.String(), "not a node of the cluster"},
		{"n3", good.String()[:60], "cut short"},
		{"n2", good.String(), "already has a node"},
		{"n 3", good.String(), "bad node name"},
	} {
		_, err := Open(t.Context(), quiet(Options{Dir: t.TempDir(), Name: tc.name, Listen: "127.0.0.1:0", Join: tc.token}))
		wantError(t, err, tc.want)
	}
	if len(n1.Nodes()) != 2 || n1.streams.Load() != 1 {
		t.Fatalf("nodes %+v, %d streams", n1.Nodes(), n1.streams.Load())
	}
}

func TestCertificatesRenewThemselves(t *testing.T) {
	id := &identity{ID: "a"}
	var err error
	id.CACert, id.CAKey, err = newCA()
	must(t, err)
	ca, err := newAuthority(id)
	must(t, err)
	now := time.Now()
	ca.now = func() time.Time { return now }
	serials := map[string]bool{}
	for _, days := range []int{0, 1, 15, 3000, -2000} {
		now = now.AddDate(0, 0, days)
		a, b := net.Pipe()
		server, client := tls.Server(a, ca.serverConfig()), tls.Client(b, ca.clientConfig("a", protoCall))
		done := make(chan error)
		go func() { done <- server.Handshake() }()
		must(t, errors.Join(client.Handshake(), <-done, a.Close(), b.Close()))
		serials[client.ConnectionState().PeerCertificates[0].SerialNumber.String()] = true
	}
	if len(serials) != 4 {
		t.Fatalf("%d certificates were used, want 4", len(serials))
	}
}

func TestRecoverWaitsForNodesThatMayBeFresher(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	n2 := nodes[1]
	before := n2.addVolume("spread", "n1", "n2", "n3")
	n2.addVolume("mine", "n2")
	_, err := Recover(n2.options.Dir, "", nil)
	wantError(t, err, "in use")
	for _, n := range nodes {
		n.stop()
	}
	lost, err := Recover(n2.options.Dir, "", nil)
	if err != nil || !slices.Equal(lost, []string{"n1", "n3"}) {
		t.Fatal(lost, err)
	}
	n2.start() // still with the old cluster's --join
	testenv.Eventually(t, "a lease", n2.Quorum)
	n1 := startNode(t, Options{Name: "n1", Listen: "127.0.0.1:0", Join: n2.token()})
	testenv.Eventually(t, "n1's lease", n1.Quorum)
	if mine, spread := n2.volume("mine"), n2.volume("spread"); mine.Owner != "n2" || spread.Owner != "" {
		t.Fatalf("owners %q and %q, want n2 and none", mine.Owner, spread.Owner)
	}
	must(t, n2.Remove(t.Context(), "n3"))
	if v := n2.volume("spread"); v.Owner == "" || v.Epoch <= before.Epoch || len(v.Fresh["a"]) != 1 {
		t.Fatalf("%+v", v)
	}
}

func TestDamagedStateDirectory(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct{ remove, garble, want string }{
		{remove: "identity"},
		{garble: "identity"},
		{garble: "identity*", want: "damaged"},
		{remove: "identity*", want: "identity files are gone"},
		{remove: "raft-*/log.db", want: "missing"},
		{garble: "raft-*/log.db", want: "log.db"},
		{remove: "raft-*/snapshots", want: "control state"},
		{garble: "raft-*/snapshots/*/state.bin", want: "snapshot"},
	} {
		t.Run(tc.remove+tc.garble, func(t *testing.T) {
			n := startNode(t, Options{})
			n.addVolume("tank", standaloneName)
			n.stop()
			paths, _ := filepath.Glob(filepath.Join(n.options.Dir, tc.remove+tc.garble))
			for _, path := range paths {
				if must(t, os.RemoveAll(path)); tc.garble != "" {
					must(t, os.WriteFile(path, bytes.Repeat([]byte("junk"), 9999), 0o600))
				}
			}
			if tc.want != "" {
				_, err := Open(t.Context(), n.options)
				wantError(t, err, tc.want)
			} else if n.start(); n.volume("tank").ID == "" {
				t.Fatal("the volume is gone")
			}
		})
	}
}
