package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// serving runs a daemon, without listeners, that owns a 4 MiB volume named v.
func serving(t *testing.T, clustered bool) *volume {
	log, dir := slog.New(slog.DiscardHandler), t.TempDir()
	d := newDaemon(context.Background(), log, nbd.ServerOptions{})
	o := cluster.Options{Dir: dir, Name: "n1", Logger: log}
	if clustered {
		o.Listen = "127.0.0.1:0"
	}
	must(t, d.open(o))
	d.start()
	t.Cleanup(func() {
		d.stop(nil)
		must(t, d.shutDown())
	})
	testenv.Eventually(t, "a lease", d.node.Quorum)
	_, err := d.Apply(t.Context(), api.ApplyRequest{File: dir + "/v.yaml", Source: []byte("volumes: {v: {type: file, path: v.img, size: 4MiB}}")})
	must(t, err)
	return d.volume("v")
}

func TestOnlyAFileWritesInTurn(t *testing.T) {
	d := serving(t, false).d
	for i, c := range []struct {
		graph string
		want  bool
	}{
		{"{type: file, path: a.img, size: 4MiB}", true},
		{"{type: variable, size: 1GiB, disk: {type: file, path: b.img, size: 16MiB}}", true},
		{"{type: checksum, disk: {type: file, path: c.img, size: 4MiB}}", false},
		{"{type: raid0, members: [{type: file, path: d.img, size: 4MiB}]}", false},
	} {
		name := fmt.Sprint("v", i)
		_, err := d.Apply(t.Context(), api.ApplyRequest{File: t.TempDir() + "/v.yaml", Source: fmt.Appendf(nil, "volumes: {%s: %s}", name, c.graph)})
		must(t, err)
		if got := d.volume(name).front.Load().WritesInTurn(); got != c.want {
			t.Errorf("%s: %v", c.graph, got)
		}
	}
}

func TestAChangeThatReopensAVolumeIsNoFailure(t *testing.T) {
	d, file := serving(t, false).d, t.TempDir()+"/v.yaml"
	apply := func(seconds int) {
		_, err := d.Apply(t.Context(), api.ApplyRequest{File: file, Source: fmt.Appendf(nil,
			"volumes: {w: {type: raid0, timeout: %ds, members: [{type: file, path: w.img, size: 4MiB}]}}", seconds)})
		must(t, err)
	}
	apply(10)
	owner := d.volume("w").tenure.Load()
	ctx, cancel := context.WithCancel(t.Context())
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel()
	watcher.Go(func() {
		for ctx.Err() == nil {
			if owner.isDown() {
				t.Error("the volume was seen to be down")
				return
			}
		}
	})
	for i := range 10 {
		apply(11 + i)
	}
}

func TestDataPathAllocatesNothing(t *testing.T) {
	for _, clustered := range []bool{false, true} {
		var d disk.Disk = serving(t, clustered).front.Load()
		ctx, p := context.Background(), make([]byte, 4096)
		if n := testing.AllocsPerRun(2000, func() {
			must(t, d.Write(ctx, p, 4096))
			must(t, d.Read(ctx, p, 4096))
		}); n != 0 {
			t.Errorf("clustered=%v: %v allocations for a write and a read", clustered, n)
		}
	}
}

// interrupted lets something happen in the middle of each read.
type interrupted struct {
	disk.Disk
	during func()
}

func (d interrupted) Read(ctx context.Context, p []byte, off int64) error {
	defer d.during()
	return d.Disk.Read(ctx, p, off)
}

func TestReadThatOutlastsTheLeaseIsNotAnswered(t *testing.T) {
	v := serving(t, true)
	f, tenure := v.front.Load(), v.tenure.Load()
	o := tenure.opening.Load()
	o.disk = interrupted{o.disk, func() { _ = v.d.node.Leave(context.Background()) }}
	if err := f.Read(t.Context(), make([]byte, 512), 0); !errors.Is(err, nbd.ErrDisconnect) {
		t.Fatalf("got %v", err)
	}
}

func TestLateWriteNeverUndoesAnotherNodes(t *testing.T) {
	v := serving(t, true)
	sent := time.Now()
	write := func(node string, off int64, late bool) error {
		r := request{verb: verbWrite, p: make([]byte, 512), off: off, n: 512}
		if late {
			r.delayed(sent)
		}
		return v.tenure.Load().serve(t.Context(), &r, source{node: node})
	}
	overtaken := func() string { now, _ := v.d.node.Volume("v"); return strings.Join(now.Overtaken, ",") }
	must(t, write("n2", 0, false))
	must(t, write("n3", 1<<20, false))
	must(t, write("n2", 0, true))
	if overtaken() != "" {
		t.Fatal("writers in different regions overtook each other")
	}
	must(t, write("n3", 0, false))
	if overtaken() != "n2" {
		t.Fatal("a second node wrote a region before the first was recorded as overtaken")
	}
	must(t, write("n2", 512, false)) // being the last to write the region is not enough
	if err := write("n2", 0, true); !errors.Is(err, errOvertaken) {
		t.Fatalf("got %v", err)
	}
	sent = time.Now()
	must(t, write("n3", 0, true)) // nobody has written since it was sent
}

// A write waits out a reopening, while its client sends it again, and then more, through another node.
func TestParkedWriteDoesNotLandAfterNewerOnes(t *testing.T) {
	tenure := serving(t, true).tenure.Load()
	o := tenure.opening.Swap(nil)
	parked := &inbound{t: tenure, from: source{node: "n2"}}
	parked.to = parked
	ctx := &parking{Context: t.Context(), during: func() {
		tenure.opening.Store(o)
		must(t, tenure.serve(t.Context(), &request{verb: verbWrite, p: []byte{2}, n: 1}, source{node: "n3"}))
	}}
	if err := parked.Write(ctx, []byte{1}, 0); !errors.Is(err, wireOvertaken) {
		t.Fatalf("got %v", err)
	}
}

// parking is a context that lets something happen when it is first waited on.
type parking struct {
	context.Context
	once   sync.Once
	during func()
}

func (p *parking) Done() <-chan struct{} {
	p.once.Do(p.during)
	return p.Context.Done()
}

type failsOnce struct {
	disk.Disk
	failed bool
}

func (d *failsOnce) Flush(ctx context.Context) error {
	if d.failed {
		return d.Disk.Flush(ctx)
	}
	d.failed = true
	return errors.New("lost")
}

func TestFailedFlushReachesEveryNodeThatWrote(t *testing.T) {
	tenure := serving(t, true).tenure.Load()
	o := tenure.opening.Load()
	o.disk = &failsOnce{Disk: o.disk}
	for i, node := range []string{"n2", "n3"} {
		must(t, tenure.serve(t.Context(), &request{verb: verbWrite, p: []byte{1}, off: int64(i) << 20, n: 1}, source{node: node}))
	}
	for i, step := range []struct {
		from  source
		fails bool
	}{
		{source{"n2", "a"}, true}, {source{"n2", "b"}, true}, // the first answer went with its route
		{source{"n2", "b"}, false}, {source{"n4", "c"}, false}, {source{"n3", "d"}, true}, {source{"n3", "d"}, false},
	} {
		if err := tenure.serve(t.Context(), &request{verb: verbFlush}, step.from); (err != nil) != step.fails {
			t.Errorf("flush %d, from %v, gave %v", i, step.from, err)
		}
	}
}

func TestRebootDuringAFailoverFailsOneFlush(t *testing.T) {
	v := serving(t, true)
	f, ctx := v.front.Load(), t.Context()
	for _, tc := range []struct {
		dirty, rebooted bool
		want            error
	}{{false, true, nil}, {true, false, nil}, {true, true, errWritesLost}} {
		if tc.dirty {
			must(t, f.Write(ctx, []byte{1}, 0))
		}
		if tc.rebooted {
			v.exposure.mu.Lock()
			v.exposure.boots = map[string]string{"n1": "before"}
			v.exposure.mu.Unlock()
		}
		must(t, v.d.node.Update(ctx, "v", func(c *cluster.Volume) error { c.Epoch = 0; return nil }))
		v.d.settleAll(ctx, "v")
		v.withdraw() // as when the lease ends
		v.d.settleAll(ctx, "v")
		f = v.front.Load()
		if err := f.Flush(ctx); !errors.Is(err, tc.want) {
			t.Errorf("%+v: got %v", tc, err)
		}
		must(t, f.Flush(ctx))
	}
}

func TestFenceDrainsEarlierEpochs(t *testing.T) {
	var f fence
	ctx := t.Context()
	owner, err := f.enter(ctx, 1, ownerKey)
	must(t, err)
	sibling, err := f.enter(ctx, 1, "part a")
	must(t, err)
	if must(t, sibling.clear(ctx)); owner.ctx.Err() != nil {
		t.Fatal("a pass displaced another of its epoch")
	}
	next, err := f.enter(ctx, 2, "part b")
	must(t, err)
	sibling.release()
	brief, cancel := context.WithTimeout(ctx, time.Millisecond)
	defer cancel()
	if owner.ctx.Err() == nil || next.clear(brief) == nil {
		t.Fatal("a new epoch got in while the old owner had its disks open")
	}
	owner.release()
	must(t, next.clear(ctx))
	if _, err := f.enter(ctx, 1, "part a"); !errors.Is(err, cluster.ErrFenced) {
		t.Fatalf("the old epoch got %v", err)
	}
}

func TestGateShutsOnlyWhenEmpty(t *testing.T) {
	for range 200 {
		g := gate{drained: make(chan struct{})}
		var inside atomic.Int32
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				for g.enter() {
					inside.Add(1)
					runtime.Gosched()
					inside.Add(-1)
					g.leave()
				}
			})
		}
		runtime.Gosched()
		if g.shut(); inside.Load() != 0 || g.enter() {
			t.Fatal("a call is running behind a shut gate")
		}
		wg.Wait()
	}
}
