package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

func TestRequestsAreChecked(t *testing.T) {
	const size = 1 << 30
	d := disk.NewMemory(size)
	f := serve(t, ServerOptions{}, d)
	must(t, f.Add("ro", Export{Disk: d, ReadOnly: true}))
	peers := map[string]peer{"d": f.enter("d"), "ro": f.enter("ro")}
	for i, c := range []struct {
		export         string
		command, flags uint16
		off            uint64
		n, code        uint32
	}{
		{"d", wire.CmdRead, 0, size, 1, wire.EINVAL},
		{"d", wire.CmdRead, 0, math.MaxUint64, 2, wire.EINVAL},
		{"d", wire.CmdRead, 0, 0, wire.MaxPayload + 1, wire.EINVAL},
		{"d", wire.CmdRead, wire.FlagDF, 0, 1, wire.EINVAL},
		{"d", wire.CmdRead, wire.FlagFUA, 0, 0, 0},
		{"d", wire.CmdWrite, 0, size - 1, 2, wire.ENOSPC},
		{"d", wire.CmdWrite, 0, 0, wire.MaxPayload + 1, wire.EINVAL},
		{"d", wire.CmdWrite, wire.FlagNoHole, 0, 9, wire.EINVAL},
		{"d", wire.CmdWrite, 0, size, 0, 0},
		{"d", wire.CmdZero, 0, size, 1, wire.ENOSPC},
		{"d", wire.CmdZero, wire.FlagFast | wire.FlagFUA, 0, size, 0},
		{"d", wire.CmdTrim, 0, size, 1, wire.EINVAL},
		{"d", wire.CmdTrim, wire.FlagFast, 0, 1, wire.EINVAL},
		{"d", wire.CmdCache, 0, 1, 300 << 10, 0},
		{"d", wire.CmdCache, 1 << 9, 0, 1, wire.EINVAL},
		{"d", wire.CmdStatus, 0, 0, 512, wire.EINVAL},
		{"d", 8, 0, 0, 0, wire.EINVAL},
		{"ro", wire.CmdWrite, 0, 0, 9, wire.EPERM},
		{"ro", wire.CmdZero, 0, 0, 9, wire.EPERM},
		{"ro", wire.CmdTrim, 0, 0, 9, wire.EPERM},
		{"ro", wire.CmdFlush, wire.FlagFUA, 0, 0, 0},
	} {
		p := peers[c.export]
		p.send(wire.Request{Type: c.command, Flags: c.flags, Cookie: uint64(i), Offset: c.off, Length: c.n})
		p.expect(uint64(i), c.code)
	}
	wantBytes(t, d, fill(0, 9), 0)
	peers["d"].write(wire.Request{Type: wire.CmdWrite, Length: math.MaxUint32}.Append(nil))
	peers["d"].expectEnd()
	peers["ro"].write(fill('x', wire.RequestSize))
	peers["ro"].expectEnd()
}

func TestErrorsCrossTheWire(t *testing.T) {
	d := newHookDisk()
	f := serve(t, ServerOptions{}, d)
	p, c := f.enter("d"), connect(t, f.uri(), ClientOptions{})
	for class, code := range map[error]uint32{
		disk.ErrCorrupt: wire.EIO, disk.ErrMedium: wire.EIO, disk.ErrLink: wire.EIO, disk.ErrAborted: wire.EIO,
		disk.ErrNoSpace: wire.ENOSPC, disk.ErrReadOnly: wire.EPERM, disk.ErrOutOfRange: wire.ENOSPC,
		disk.ErrUnsupported: wire.EIO, io.ErrNoProgress: wire.EIO,
	} {
		d.set(func(context.Context, int, int64) error { return fmt.Errorf("/secret/path: %w", class) })
		p.send(wire.Request{Type: wire.CmdWrite, Length: 1})
		p.expect(0, code)
		err := c.Write(t.Context(), []byte{1}, 0)
		_, classified := errors.AsType[*disk.Error](err)
		hardware := errors.Is(class, disk.ErrUnsupported) || errors.Is(class, io.ErrNoProgress)
		if err == nil || classified == hardware || classified && !errors.Is(err, class) || bytes.Contains([]byte(err.Error()), []byte("secret")) {
			t.Errorf("%v came out as %v", class, err)
		}
	}
}

func TestBadRangeCrossesTheWire(t *testing.T) {
	d := newHookDisk()
	want := fill('g', 2*maxPiece-100)
	must(t, d.Write(t.Context(), want, 100))
	d.set(func(_ context.Context, _ int, off int64) error {
		if off == 100 {
			return &disk.Error{Class: disk.ErrCorrupt, Off: 8192, Len: 4096}
		}
		return nil
	})
	got := make([]byte, len(want))
	err := connect(t, serve(t, ServerOptions{}, d).uri(), ClientOptions{}).Read(t.Context(), got, 100)
	if e, ok := errors.AsType[*disk.Error](err); !ok || !errors.Is(e, disk.ErrCorrupt) || e.Off != 8192 || e.Len != 4096 {
		t.Fatalf("got %v", err)
	}
	if clear(want[8092:][:4096]); !bytes.Equal(got, want) {
		t.Fatal("the bytes outside the range are wrong, or those inside it were sent")
	}
}

func TestFUAFlushesBeforeReplying(t *testing.T) {
	d := newHookDisk()
	d.set(func(_ context.Context, command int, _ int64) error {
		if command == wire.CmdFlush {
			return disk.ErrMedium
		}
		return nil
	})
	p := serve(t, ServerOptions{}, d).enter("d")
	for _, command := range []uint16{wire.CmdWrite, wire.CmdZero, wire.CmdTrim} {
		p.send(wire.Request{Type: command, Flags: wire.FlagFUA, Length: 1})
		p.expect(0, wire.EIO)
		p.send(wire.Request{Type: command, Length: 1})
		p.expect(0, 0)
	}
}

// trustEverything makes the connection behind p serve the next small requests inline.
func (f *fixture) trustEverything(p peer) {
	p.send(wire.Request{Type: wire.CmdRead})
	p.expect(0, 0)
	f.conn().reads.mean.Store(-int64(time.Hour))
	f.conn().writes.mean.Store(-int64(time.Hour))
}

func TestSlowRequestBlocksNoOther(t *testing.T) {
	for _, inline := range []bool{false, true} {
		for _, command := range []uint16{wire.CmdRead, wire.CmdWrite, wire.CmdFlush} {
			d := newHookDisk()
			f := serve(t, ServerOptions{}, d)
			p := f.enter("d")
			if inline {
				f.trustEverything(p)
			}
			_, release := d.stall(t, int(command))
			// One packet, so that the first reply is being held when the second request stalls.
			slow := wire.Request{Type: command, Cookie: 2, Length: 1}.Append(wire.Request{Type: wire.CmdRead, Cookie: 1}.Append(nil))
			if command == wire.CmdWrite {
				slow = append(slow, 'w')
			}
			p.write(slow)
			p.expect(1, 0)
			for cookie := range uint64(3 * maxRequests) {
				p.send(wire.Request{Type: wire.CmdTrim, Cookie: 3 + cookie, Offset: 512, Length: 512})
				p.expect(3+cookie, 0)
			}
			if served := f.conn().turn.Load() > 0; served != (inline && command != wire.CmdFlush) {
				t.Errorf("command %d: served inline is %v", command, served)
			}
			release()
			p.expect(2, 0)
		}
	}
}

func TestGaugeFollowsTheDisk(t *testing.T) {
	var p pace
	p.setLimits(false)
	write := wire.Request{Type: wire.CmdWrite, Length: 4096}
	for _, step := range []struct {
		times int
		took  time.Duration
		quick bool
	}{{0, 0, false}, {200, 3 * time.Microsecond, true}, {1, time.Second, true}, {40, 30 * time.Microsecond, false}} {
		for range step.times {
			p.writes.observe(step.took)
		}
		if p.gauge(write).quick() != step.quick {
			t.Fatalf("after %+v, quick is %v", step, !step.quick)
		}
	}
}

func TestRequestsOverlapWithinLimits(t *testing.T) {
	for _, c := range []struct {
		n    uint32
		want [4]int32 // by connection
	}{
		{512, [...]int32{maxRequests, maxRequests, maxRequests, maxRequests}},
		{512 << 10, [...]int32{2 + 4, 2 + 2, 2 + 1, 2 + 1}}, // each newcomer's share is smaller
		{2 << 20, [...]int32{1, 1, 1, 1}},                   // all of the shared memory
	} {
		d := newHookDisk()
		var entered atomic.Int32
		gate := make(chan struct{})
		d.set(func(context.Context, int, int64) error {
			entered.Add(1)
			<-gate
			return nil
		})
		f := serve(t, ServerOptions{MaxInFlight: 8 << 20}, d)
		must(t, f.Add("well", Export{Disk: disk.NewMemory(testSize)}))
		var want int32
		for _, more := range c.want {
			want += more
			f.enter("d").write(bytes.Repeat(wire.Request{Type: wire.CmdRead, Length: c.n}.Append(nil), 2*maxRequests))
			testenv.Eventually(t, "the limit is reached", func() bool { return entered.Load() >= want })
		}
		// Whatever the hung export holds, another still works.
		wantBytes(t, connect(t, "nbd://"+f.addr+"/well", ClientOptions{}), fill(0, privateBytes), 0)
		if got := entered.Load(); got != want {
			t.Errorf("%d requests of %d bytes ran at once, want %d", got, c.n, want)
		}
		close(gate)
	}
}

func TestStalledClientYieldsMemory(t *testing.T) {
	f := serve(t, ServerOptions{MaxInFlight: 2 << 20}, disk.NewMemory(testSize))
	hog := f.enter("d")
	hog.write(wire.Request{Type: wire.CmdWrite, Length: 2 << 20}.Append(nil))
	c := f.conn()
	testenv.Eventually(t, "the payload is awaited", func() bool { return c.receivingSince.Load() != 0 })
	c.receivingSince.Store(-int64(stallLimit))
	wantBytes(t, connect(t, f.uri(), ClientOptions{}), fill(0, 4<<20), 0)
	hog.expectEnd()
}

func TestDisconnectFinishesRequests(t *testing.T) {
	d := newHookDisk()
	p := serve(t, ServerOptions{}, d).enter("d")
	entered, release := d.stall(t, wire.CmdWrite)
	p.send(wire.Request{Type: wire.CmdWrite, Cookie: 1, Length: 3})
	p.send(wire.Request{Type: wire.CmdDisconnect})
	receive(t, entered)
	release()
	p.expect(1, 0)
	p.expectEnd()
	wantBytes(t, d, []byte("www"), 0)
}

func TestRemoveDrains(t *testing.T) {
	d := newHookDisk()
	f := serve(t, ServerOptions{}, d)
	must(t, f.Add("other", Export{Disk: disk.NewMemory(9)}))
	if f.Add("d", Export{Disk: d}) == nil {
		t.Fatal("added a name twice")
	}
	p, other := f.enter("d"), f.enter("other")
	if n := f.Connections("d"); n != 1 {
		t.Fatalf("%d connections", n)
	}
	entered, release := d.stall(t, wire.CmdWrite)
	p.send(wire.Request{Type: wire.CmdWrite, Length: 3})
	receive(t, entered)
	wantErr(t, f.Remove(briefly(t), "d"), context.DeadlineExceeded)
	f.greet(wire.FixedNewstyle).option(wire.OptGo, goData("d"), wire.RepUnknown)
	release()
	must(t, f.Remove(t.Context(), "d"))
	wantBytes(t, d, []byte("www"), 0)
	other.send(wire.Request{Type: wire.CmdFlush})
	other.expect(0, 0)
	must(t, f.Add("d", Export{Disk: d}))
	f.enter("d")
}

func TestShutdownWithStalledClients(t *testing.T) {
	d := newHookDisk()
	var waiting sync.WaitGroup
	waiting.Add(2)
	d.set(func(ctx context.Context, command int, _ int64) error {
		if command != wire.CmdFlush {
			return nil
		}
		waiting.Done()
		<-ctx.Done()
		return disk.ErrAborted
	})
	f := serve(t, ServerOptions{HandshakeTimeout: time.Hour, Resolve: func(ctx context.Context, _ string, _ *Session) (Export, error) {
		waiting.Done()
		<-ctx.Done()
		return Export{}, ctx.Err()
	}}, d)
	must(t, f.Add("file", Export{Disk: newFile(t, testSize)}))
	f.socket()
	f.greet(wire.FixedNewstyle).write([]byte("IHAVE"))
	f.greet(wire.FixedNewstyle).write(wire.AppendOption(nil, wire.OptGo, goData("resolved")))
	f.enter("d").write([]byte{0x25, 0x60})
	f.enter("d").write(append(wire.Request{Type: wire.CmdWrite, Length: 4096}.Append(nil), "half"...))
	for _, export := range []string{"d", "file"} {
		deaf := f.enter(export)
		deaf.write(bytes.Repeat(wire.Request{Type: wire.CmdRead, Length: 1 << 20}.Append(nil), 64))
		deaf.read(1)
	}
	flusher := f.enter("d")
	flusher.send(wire.Request{Type: wire.CmdFlush})
	waiting.Wait()
	must(t, receive(t, async(func() error { return f.Shutdown(t.Context()) })))
	flusher.expectEnd() // and no EIO
	wantBytes(t, d, fill(0, 4), 0)
	if f.sharers.Load() != 0 || !f.shared.TryAcquire(f.opts.MaxInFlight) {
		t.Fatalf("memory or %d sharers are still held", f.sharers.Load())
	}
}

func TestErrDisconnectGivesNoReply(t *testing.T) {
	d := newHookDisk()
	d.set(func(context.Context, int, int64) error { return fmt.Errorf("lease: %w", ErrDisconnect) })
	p := serve(t, ServerOptions{}, d).enter("d")
	p.send(wire.Request{Type: wire.CmdRead, Length: 1})
	p.expectEnd()
}

func TestNewClientWaitsForOrphanedWrites(t *testing.T) {
	d := newHookDisk()
	f := serve(t, ServerOptions{}, d)
	p := f.enter("d")
	entered, release := d.stall(t, wire.CmdWrite)
	p.send(wire.Request{Type: wire.CmdWrite, Length: 1})
	receive(t, entered)
	must(t, p.Close())
	testenv.Eventually(t, "the server notices", f.conn().orphaned)
	_, err := Dial(briefly(t), f.uri(), ClientOptions{})
	wantErr(t, err, disk.ErrLink)
	release()
	wantBytes(t, connect(t, f.uri(), ClientOptions{}), []byte("w"), 0)
}

func TestNoAllocationPerRequest(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("under the race detector, pools drop buffers on purpose")
	}
	f := serve(t, ServerOptions{}, newFile(t, testSize))
	p := f.enter("d")
	for _, c := range []struct {
		command uint16
		n       int
	}{{wire.CmdWrite, 4096}, {wire.CmdRead, 4096}, {wire.CmdWrite, 256 << 10}, {wire.CmdRead, 256 << 10}, {wire.CmdFlush, 0}} {
		const depth = 8
		request := wire.Request{Type: c.command, Length: uint32(c.n)}.Append(nil)
		replies := make([]byte, depth*wire.SimpleSize)
		if c.command == wire.CmdRead {
			replies = make([]byte, depth*(wire.SimpleSize+c.n))
		} else {
			request = append(request, fill('w', c.n)...)
		}
		requests := bytes.Repeat(request, depth)
		for _, inline := range []bool{false, true} {
			var err error
			round := func() {
				if c := f.conn(); inline {
					c.reads.mean.Store(0)
					c.writes.mean.Store(0)
					c.bulk.mean.Store(0)
				} else {
					c.distrust()
				}
				if _, err = p.Write(requests); err == nil {
					_, err = io.ReadFull(p.Conn, replies)
				}
			}
			testing.AllocsPerRun(20, round)
			if n := testing.AllocsPerRun(100, round); n > 0 || err != nil {
				t.Errorf("command %d of %d bytes, inline %v: %v allocations for %d requests (%v)", c.command, c.n, inline, n, depth, err)
			}
		}
	}
}
