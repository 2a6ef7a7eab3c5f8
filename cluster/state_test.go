package cluster

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// replica feeds an fsm as Raft would.
type replica struct {
	*fsm
	tb   testing.TB
	last uint64
}

func newReplica(tb testing.TB, nodes int) *replica {
	s := newState()
	for i := range nodes {
		name := fmt.Sprint("n", i)
		s.Nodes[name] = peer{ID: name, Name: name, Addr: name, Up: true}
	}
	return &replica{fsm: newFSM(s, func(error) {}), tb: tb}
}

func (r *replica) feed(c command) error {
	entry, err := seal(magicCommand, c)
	must(r.tb, err)
	r.last++
	return r.Apply(&raft.Log{Index: r.last, Data: entry}).(outcome).err
}

func (r *replica) bytes() []byte {
	b, err := seal(magicState, r.state)
	must(r.tb, err)
	return b
}

func randomCommand(rng *rand.Rand, s *state) command {
	node := func() string { return fmt.Sprint("n", rng.IntN(4)) }
	c := command{ID: fmt.Sprint(rng.Uint64())}
	ops := []op{opPut, opPut, opPut, opPut, opDelete, opHello, opHello, opHello, opExpire, opRelease, opForget, opJoin, opToken}
	switch c.Op = ops[rng.IntN(len(ops))]; c.Op {
	case opPut, opDelete:
		name := fmt.Sprint("v", rng.IntN(12))
		c.Volume = s.Volumes[name]
		c.Revision = c.Volume.Revision
		c.Volume.Name, c.Volume.Spec, c.Volume.Nodes = name, []byte("1"), []string{node(), node()}
		if rng.IntN(2) == 0 {
			c.Volume.Owner, c.Volume.Pending = node(), rng.IntN(4) == 0
		}
	case opJoin, opToken:
		c.Token, c.Expires, c.Node = "t", time.Unix(9, 0).UTC(), peer{ID: c.ID, Name: node(), Addr: c.ID}
	default:
		c.Node = s.Nodes[node()]
	}
	return c
}

// Replicas agree byte for byte, whether or not they pass through snapshots; a
// repeated command changes nothing; and a new owner always has a higher epoch.
func TestCommandsAreDeterministicAndIdempotent(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	a, b := newReplica(t, 4), newReplica(t, 4)
	var accepted []command
	for range 1500 {
		before := a.state.clone()
		c, repeat := randomCommand(rng, a.state), len(accepted) > 0 && rng.IntN(5) == 0
		if repeat {
			c = accepted[max(0, len(accepted)-1-rng.IntN(50))]
		}
		errA, errB := a.feed(c), b.feed(c)
		if (errA == nil) != (errB == nil) || !bytes.Equal(a.bytes(), b.bytes()) {
			t.Fatalf("replicas differ after %+v", c)
		}
		if repeat {
			before.Index = a.state.Index
			if was, _ := seal(magicState, before); errA != nil || !bytes.Equal(was, a.bytes()) {
				t.Fatalf("repeating %+v gave %v, or changed the state", c, errA)
			}
		} else if errA == nil {
			accepted = append(accepted, c)
		}
		for name, v := range a.state.Volumes {
			if old := before.Volumes[name]; v.Epoch < old.Epoch || v.Owner != old.Owner && v.Epoch <= before.Epoch {
				t.Fatalf("%+v took %+v to %+v", c, old, v)
			}
		}
		if rng.IntN(20) == 0 {
			must(t, b.Restore(io.NopCloser(bytes.NewReader(b.bytes()))))
		}
	}
	if len(accepted) < 300 {
		t.Fatalf("only %d commands were accepted", len(accepted))
	}
}

func TestLateCommandsAreRefused(t *testing.T) {
	r := newReplica(t, 2)
	must(t, r.feed(command{ID: "1", Op: opPut, Volume: Volume{Name: "v", Owner: "n0", Nodes: []string{"n0", "n1"}}}))
	seen, session := r.state.Volumes["v"], r.state.Nodes["n0"]
	must(t, r.feed(command{ID: "2", Op: opRelease, Node: session}))
	must(t, r.feed(command{ID: "3", Op: opHello, Node: session}))
	seen.Fresh = map[string][]string{"a": {"only mine"}}
	for _, late := range []command{{ID: "4", Op: opPut, Volume: seen, Revision: seen.Revision}, {ID: "5", Op: opExpire, Node: session}} {
		if err := r.feed(late); !errors.Is(err, errConflict) {
			t.Errorf("a late %s gave %v", late.Op, err)
		}
	}
}

func TestUnreadableCommandStopsTheReplica(t *testing.T) {
	r := newReplica(t, 1)
	var told error
	r.fail = func(err error) { told = err }
	_ = r.feed(command{ID: "1", Op: "reshape"})
	err := r.feed(command{ID: "2", Op: opRecords, Records: map[string][]byte{"k": {1}}})
	if _, snapErr := r.Snapshot(); !errors.Is(told, errTooNew) || err == nil || snapErr == nil || len(r.state.Records) != 0 {
		t.Fatalf("told %v; then %v, %v", told, err, snapErr)
	}
}

func TestEnvelopeFeatureBits(t *testing.T) {
	for offset, want := range map[int]error{8: errTooNew, 12: nil, 16: errTooNew} {
		b := newReplica(t, 1).bytes()
		b[offset] |= 2
		if _, err := decodeState(b); !errors.Is(err, errDamaged) {
			t.Errorf("byte %d is not under the checksum", offset)
		}
		binary.LittleEndian.PutUint32(b[20:], envelopeSum(b))
		if _, err := decodeState(b); !errors.Is(err, want) {
			t.Errorf("a bit at %d gave %v, want %v", offset, err, want)
		}
	}
}

func FuzzStoredForms(f *testing.F) {
	f.Add(newReplica(f, 2).bytes()[envelopeSize:])
	f.Add([]byte(`{"id":"1","op":"put","volume":{"name":"v","owner":"n0","nodes":["n1"]}}`))
	f.Add([]byte(`{"id":"1","op":"forget","node":{"id":"n0","name":"n0"}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		wrap := func(magic string) []byte {
			b, _ := seal(magic, 0)
			b = append(b[:envelopeSize], body...)
			binary.LittleEndian.PutUint32(b[20:], envelopeSum(b))
			return b
		}
		_, _ = decodeState(body)
		_, _ = unseal[identity](magicIdentity, wrap(magicIdentity))
		r := newReplica(t, 2)
		_ = r.Restore(io.NopCloser(bytes.NewReader(wrap(magicState))))
		r.Apply(&raft.Log{Index: r.state.Index + 1, Data: wrap(magicCommand)})
		if _, err := decodeState(r.bytes()); err != nil {
			t.Fatalf("a state cannot be read back: %v", err)
		}
	})
}

func FuzzToken(f *testing.F) {
	f.Add(token{make([]byte, 32), make([]byte, secretSize), []string{"a:1", "b:2"}}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if parsed, err := parseToken(text); err == nil {
			if again, err := parseToken(parsed.String()); err != nil || again.String() != parsed.String() {
				t.Fatalf("%q does not survive printing", text)
			}
		}
	})
}

// BenchmarkLargeState has 10,000 volumes of 10 members each, on 100 nodes.
func BenchmarkLargeState(b *testing.B) {
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	r := newReplica(b, 100)
	for i := range 10_000 {
		v := Volume{Name: fmt.Sprint("volume-", i), ID: newID(), Fresh: map[string][]string{}}
		var members []string
		for m := range 10 {
			node := fmt.Sprint("n", (i+m)%100)
			v.Nodes, v.Fresh["raid6"] = append(v.Nodes, node), append(v.Fresh["raid6"], newID()+"012345")
			members = append(members, fmt.Sprintf(`{"type":"retry","name":"d%d","node":%q,"disk":{"type":"checksum",`+
				`"disk":{"type":"file","path":"/srv/vlsd/%s/d%[1]d.img","size":1099511627776}}}`, m, node, v.Name))
		}
		v.Owner, v.Spec = v.Nodes[0], []byte(`{"type":"raid6","members":[`+strings.Join(members, ",")+`]}`)
		must(b, r.feed(command{ID: newID(), Op: opPut, Volume: v}))
	}
	runtime.GC()
	runtime.ReadMemStats(&after)

	b.Run("update", func(b *testing.B) {
		for b.Loop() {
			v := r.state.Volumes["volume-7"]
			must(b, r.feed(command{ID: newID(), Op: opPut, Volume: v, Revision: v.Revision}))
		}
		b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/(1<<20), "heap-MiB")
	})
	b.Run("failover", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			p := r.state.Nodes[fmt.Sprint("n", i%100)]
			must(b, r.feed(command{ID: newID(), Op: opRelease, Node: p}))
			must(b, r.feed(command{ID: newID(), Op: opHello, Node: p}))
		}
	})
	b.Run("snapshot", func(b *testing.B) {
		for b.Loop() {
			b.ReportMetric(float64(len(r.bytes()))/(1<<20), "file-MiB")
		}
	})
	b.Run("restore", func(b *testing.B) {
		saved := r.bytes()
		for b.Loop() {
			must(b, r.Restore(io.NopCloser(bytes.NewReader(saved))))
		}
	})
}
