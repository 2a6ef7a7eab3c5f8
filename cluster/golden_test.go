package cluster

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

var update = flag.Bool("update", false, "make new golden files")

const goldenDir = "testdata/v1"

// writeGolden stores an identity, a snapshot, a command of each kind, and the snapshot that they lead to.
func writeGolden(t *testing.T) {
	must(t, os.MkdirAll(goldenDir, 0o750))
	put := func(name string, b []byte, err error) {
		must(t, err)
		must(t, os.WriteFile(filepath.Join(goldenDir, name), b, 0o600))
	}
	id, err := seal(magicIdentity, identity{
		ID: "n0", Name: "n0", Listen: ":7000", Addr: "n0:7000", CACert: []byte("certificate"), CAKey: []byte("key"),
		Seeds: map[string]string{"n1": "n1:7000"}, FormerPins: [][]byte{[]byte("pin")},
	})
	put("identity", id, err)

	r, now := newReplica(t, 4), time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	r.state.Nodes["lost"] = peer{ID: "lost", Name: "lost", Lost: true}
	put("before", r.bytes(), nil)
	volume := func(name, owner string) Volume {
		return Volume{
			Name: name, ID: name + "-id", Spec: []byte(`{}`), Home: "n0", Nodes: []string{"n0", "n1", "n2"}, Owner: owner,
			Overtaken: []string{"n2"}, Fresh: map[string][]string{name: {"a", "b"}},
		}
	}
	pending := volume("pending", "n0")
	pending.Pending = true
	node := func(name string) peer { return peer{ID: name, Name: name, Addr: name + ":7000", Boot: "boot"} }
	for i, c := range []command{
		{Op: opPut, Volume: volume("gone", "n0")},
		{Op: opDelete, Volume: Volume{Name: "gone"}, Revision: 1},
		{Op: opPut, Volume: volume("tank", "n1")},
		{Op: opPut, Volume: pending},
		{Op: opRecords, Records: map[string][]byte{"key": []byte("value")}},
		{Op: opToken, Token: "hash", Now: now, Expires: now.Add(time.Hour)},
		{Op: opJoin, Token: "hash", Now: now, Node: node("n4")},
		{Op: opHello, Node: node("n4")},
		{Op: opExpire, Node: node("n1")},
		{Op: opRelease, Node: node("n1")},
		{Op: opLeave, Node: node("n2")},
		{Op: opLeave, Node: node("n3")},
		{Op: opForget, Node: node("n3")},
	} {
		c.ID = fmt.Sprint("id", i)
		must(t, r.feed(c))
		b, err := seal(magicCommand, c)
		put(fmt.Sprintf("command-%02d", i), b, err)
	}
	put("after", r.bytes(), nil)
}

// golden decodes a file, and checks that it would be stored again with nothing left out.
func golden[T identity | state | command](t *testing.T, magic, path string) (*T, []byte) {
	t.Helper()
	stored, err := os.ReadFile(path)
	must(t, err)
	v, err := unseal[T](magic, stored)
	must(t, err)
	again, err := seal(magic, v)
	if must(t, err); !bytes.Equal(again, stored) {
		t.Fatalf("%s holds\n%q\nand would become\n%q", path, stored, again)
	}
	return v, stored
}

func TestGoldenLogLeadsToItsSnapshot(t *testing.T) {
	if *update {
		writeGolden(t)
	}
	if id, _ := golden[identity](t, magicIdentity, goldenDir+"/identity"); string(id.CAKey) != "key" {
		t.Errorf("the identity is %+v", id)
	}
	before, _ := golden[state](t, magicState, goldenDir+"/before")
	r := &replica{fsm: newFSM(before, func(err error) { t.Error(err) }), tb: t}
	commands, err := filepath.Glob(goldenDir + "/command-*")
	must(t, err)
	for i, path := range commands {
		_, entry := golden[command](t, magicCommand, path)
		must(t, r.Apply(&raft.Log{Index: uint64(i + 1), Data: entry}).(outcome).err)
	}
	if _, want := golden[state](t, magicState, goldenDir+"/after"); !bytes.Equal(r.bytes(), want) {
		t.Fatalf("the log leads to\n%q\nand not\n%q", r.bytes(), want)
	}
}
