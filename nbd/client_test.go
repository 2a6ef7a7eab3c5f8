package nbd

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testcert"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

func TestClientConforms(t *testing.T) {
	ca := testcert.New(t)
	dir := ca.Dir(ca, "client")
	for name, open := range map[string]func(t *testing.T) disk.Disk{
		"file": func(t *testing.T) disk.Disk {
			return connect(t, serve(t, ServerOptions{}, newFile(t, 2<<20)).uri(), ClientOptions{Resend: 256 << 10})
		},
		"TLS": func(t *testing.T) disk.Disk {
			f := serve(t, ServerOptions{TLS: serverTLS(t, dir)}, disk.NewMemory(2<<20))
			return connect(t, "nbds://"+f.addr+"/d", ClientOptions{TLS: clientTLS(t, dir), Reconnect: -1})
		},
		"minimal server": func(t *testing.T) disk.Disk {
			return connect(t, "nbd://mock", ClientOptions{Dial: newMinimalServer(t, 0).dial})
		},
	} {
		t.Run(name, func(t *testing.T) { disktest.Run(t, open) })
	}
}

func TestClientSurvivesCrashes(t *testing.T) {
	open := func(ctx context.Context, disks []disk.Disk) (disk.Disk, error) {
		s := NewServer(ServerOptions{})
		if err := s.Add("d", Export{Disk: disks[0]}); err != nil {
			return nil, err
		}
		t.Cleanup(func() { must(t, s.Shutdown(context.Background())) })
		return Dial(ctx, "nbd://pipe/d", ClientOptions{Reconnect: -1, Dial: func(context.Context) (net.Conn, error) {
			near, far := net.Pipe()
			go s.ServeConn(far)
			return near, nil
		}})
	}
	disktest.Crash(t, testenv.Seed(t), disktest.Layer{Sizes: []int64{1 << 20}, Create: open, Open: open, Runs: 2, Steps: 12})
}

// A machine runs a server on a disk that can lose power.
type machine struct {
	t     *testing.T
	power *disktest.Power
	mu    sync.Mutex
	srv   *Server
	conns []net.Conn
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t, power: disktest.NewPower()}
	m.power.NewDisk(1 << 20)
	m.boot()
	t.Cleanup(m.halt)
	return m
}

func (m *machine) boot() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.srv = NewServer(ServerOptions{})
	must(m.t, m.srv.Add("d", Export{Disk: m.power.Disks()[0]}))
}

func (m *machine) halt() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.conns {
		_ = c.Close()
	}
	m.conns = nil
	must(m.t, m.srv.Shutdown(context.Background()))
}

func (m *machine) crash(seed uint64) {
	m.halt()
	m.power = m.power.Restart(seed)
	m.boot()
}

func (m *machine) connect(o ClientOptions) *Client {
	o.Dial = func(context.Context) (net.Conn, error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		near, far := net.Pipe()
		m.conns = append(m.conns, far)
		go m.srv.ServeConn(far)
		return near, nil
	}
	return connect(m.t, "nbd://machine/d", o)
}

// The model is never told of the power cuts: the client must hide them.
func TestResendHidesServerPowerLoss(t *testing.T) {
	seed := testenv.Seed(t)
	m := newMachine(t)
	c := m.connect(ClientOptions{Resend: 512 << 10, Reconnect: patience})
	model := disktest.NewModel(c.Size())
	var stop atomic.Bool
	var steps atomic.Int64
	var workers sync.WaitGroup
	for worker := range int64(4) {
		rng := rand.New(rand.NewPCG(seed, uint64(worker)))
		workers.Go(func() {
			for ; !stop.Load(); steps.Add(1) {
				var err error
				off, p := worker<<16+rng.Int64N(32<<10), fill(byte(rng.Uint32()), 1+rng.IntN(32<<10))
				switch n := rng.IntN(100); {
				case n < 50:
					err = model.Write(t.Context(), c, p, off)
				case n < 60:
					err = model.Zero(t.Context(), c, off, int64(len(p)), 0)
				case n < 61:
					err = c.Flush(t.Context())
				default:
					err = model.Read(t.Context(), c, p, off)
				}
				if err != nil {
					t.Error(err)
					stop.Store(true)
				}
			}
		})
	}
	for i := range uint64(30) {
		target := steps.Load() + 50
		testenv.Eventually(t, "the load goes on", func() bool { return steps.Load() > target || stop.Load() })
		m.crash(seed + i)
		c.mu.Lock()
		if kept := c.journal.bytes; kept > 1<<20 {
			t.Errorf("the journal holds %d bytes", kept)
		}
		c.mu.Unlock()
	}
	stop.Store(true)
	workers.Wait()
	must(t, c.Close())
	must(t, model.Verify(t.Context(), m.power.Restart(seed).Disks()[0]))
}

func TestLostWritesAreReported(t *testing.T) {
	m := newMachine(t)
	c := m.connect(ClientOptions{Resend: -1})
	must(t, c.Write(t.Context(), []byte("flushed"), 0))
	must(t, c.Flush(t.Context()))
	m.crash(1)
	wantBytes(t, c, []byte("flushed"), 0)
	must(t, c.Write(t.Context(), []byte("at risk"), 0))
	m.crash(2)
	for range 2 {
		wantErr(t, c.Flush(t.Context()), disk.ErrLink)
		wantErr(t, c.Read(t.Context(), make([]byte, 7), 0), disk.ErrLink)
	}
	wantErr(t, c.Close(), disk.ErrLink)
}

func TestFailedResendIsReported(t *testing.T) {
	d := newHookDisk()
	f := serve(t, ServerOptions{}, d)
	c := connect(t, f.uri(), ClientOptions{})
	must(t, c.Write(t.Context(), []byte("at risk"), 0))
	d.set(func(_ context.Context, command int, _ int64) error {
		if command == wire.CmdWrite {
			return disk.ErrNoSpace
		}
		return nil
	})
	old := f.conn()
	old.stop(0)
	receive(t, old.done)
	if c.Flush(t.Context()) == nil {
		t.Fatal("the flush succeeded")
	}
}

func TestFailedFlushStaysFailed(t *testing.T) {
	for _, shared := range []bool{false, true} {
		m := newMachine(t)
		c := m.connect(ClientOptions{Shared: shared})
		must(t, c.Write(t.Context(), []byte("dropped"), 0))
		m.power.Disks()[0].FailFlush()
		if first, second := c.Flush(t.Context()), c.Flush(t.Context()); first == nil || (second == nil) != shared {
			t.Fatalf("shared %v: got %v, then %v", shared, first, second)
		}
	}
}

func TestSharedResendsNothingAcknowledged(t *testing.T) {
	m := newMachine(t)
	c := m.connect(ClientOptions{Shared: true})
	must(t, c.Write(t.Context(), []byte("ours"), 0))
	m.halt()
	must(t, m.power.Disks()[0].Write(t.Context(), []byte("new!"), 0))
	m.boot()
	must(t, c.Flush(t.Context()))
	wantBytes(t, c, []byte("new!"), 0)
}

func TestOutageEndsWhenServerReturns(t *testing.T) {
	m := newMachine(t)
	c := m.connect(ClientOptions{Reconnect: 20 * time.Millisecond})
	must(t, c.Write(t.Context(), fill('k', 8192), 0))
	m.halt()
	wantErr(t, c.Flush(t.Context()), disk.ErrLink)
	m.crash(1)
	testenv.Eventually(t, "the client reconnects", func() bool { return c.Flush(t.Context()) == nil })
	wantBytes(t, m.power.Restart(2).Disks()[0], fill('k', 8192), 0)
}

func TestRequestThatBreaksEveryLinkFails(t *testing.T) {
	d := newHookDisk()
	d.set(func(context.Context, int, int64) error { return ErrDisconnect })
	c := connect(t, serve(t, ServerOptions{}, d).uri(), ClientOptions{Reconnect: 100 * time.Millisecond})
	wantErr(t, receive(t, async(func() error { return c.Write(t.Context(), []byte{1}, 0) })), disk.ErrLink)
}

func TestAnotherDiskIsNotAccepted(t *testing.T) {
	for uri, impostor := range map[string]string{"/d": "d", "/": "other"} {
		f := serve(t, ServerOptions{}, disk.NewMemory(testSize))
		c := connect(t, "nbd://"+f.addr+uri, ClientOptions{Reconnect: 100 * time.Millisecond})
		must(t, f.Remove(t.Context(), "d"))
		must(t, f.Add(impostor, Export{Disk: disk.NewMemory(map[string]int64{"d": testSize - 1, "other": testSize}[impostor])}))
		wantErr(t, c.Read(t.Context(), make([]byte, 1), 0), disk.ErrLink)
	}
}

// abandonWrite leaves "old" at offset 0 stuck in d.
func abandonWrite(t *testing.T, c *Client, d *hookDisk) (release func()) {
	entered, release := d.stall(t, wire.CmdWrite)
	ctx, cancel := context.WithCancel(t.Context())
	p := []byte("old")
	result := async(func() error { return c.Write(ctx, p, 0) })
	receive(t, entered)
	cancel()
	if err := receive(t, result); !errors.Is(err, disk.ErrAborted) && !errors.Is(err, disk.ErrLink) {
		t.Fatalf("got %v", err)
	}
	clear(p)
	return release
}

func TestLateWriteCannotOvertake(t *testing.T) {
	for name, o := range map[string]ClientOptions{
		"same link": {},
		"new link":  {Timeout: 50 * time.Millisecond},
		"successor": {Name: "member"},
	} {
		for _, fences := range []bool{true, false} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				o, d, uri := o, newHookDisk(), "nbd://mock"
				if fences {
					uri = serve(t, ServerOptions{}, d).uri()
				} else {
					m := newMinimalServer(t, wire.HasFlags|wire.SendFlush)
					m.disk, o.Dial = d, m.dial
				}
				var c *Client
				redial := func() bool {
					var err error
					c, err = Dial(briefly(t), uri, o)
					return err == nil
				}
				testenv.Eventually(t, "a client", redial)
				release := abandonWrite(t, c, d)
				if o.Name != "" {
					must(t, c.Close())
					if redial() {
						t.Fatal("a successor connected while the write could still land")
					}
				} else {
					for range 3 {
						if c.Write(briefly(t), []byte("new"), 2) == nil || c.Read(briefly(t), make([]byte, 1), 0) == nil {
							t.Fatal("a call overtook the stuck write")
						}
					}
				}
				if name == "same link" {
					must(t, c.Write(t.Context(), []byte("apart"), 3))
				}
				release()
				if o.Name != "" {
					testenv.Eventually(t, "a successor", redial)
				}
				testenv.Eventually(t, "the new write", func() bool { return c.Write(t.Context(), []byte("new"), 2) == nil })
				_ = c.Close() // with so short a timeout, the flush may fail
				wantBytes(t, d, []byte("olnew"), 0)
			})
		}
	}
}

func TestSuccessorShutsOutItsPredecessor(t *testing.T) {
	d := disk.NewMemory(testSize)
	uri, o := serve(t, ServerOptions{}, d).uri(), ClientOptions{Name: "member", Reconnect: 200 * time.Millisecond}
	old, stranger := connect(t, uri, o), connect(t, uri, ClientOptions{Reconnect: -1})
	must(t, old.Write(t.Context(), []byte("one"), 0))
	must(t, connect(t, uri, o).Write(t.Context(), []byte("two"), 0))
	wantErr(t, old.Write(t.Context(), []byte("one"), 0), disk.ErrLink)
	wantBytes(t, stranger, []byte("two"), 0)
}

func TestGrowAsksAgain(t *testing.T) {
	for _, o := range []ClientOptions{{}, {Reconnect: -1}} {
		d := disk.NewMemory(4096)
		c := connect(t, serve(t, ServerOptions{}, d).uri(), o)
		must(t, c.Write(t.Context(), []byte("kept"), 0))
		wantErr(t, c.Grow(t.Context(), 8192), disk.ErrUnsupported)
		must(t, disk.Grow(t.Context(), d, 8192))
		wantErr(t, c.Write(t.Context(), []byte("more"), 8188), disk.ErrOutOfRange)
		must(t, c.Grow(t.Context(), 0))
		must(t, c.Write(t.Context(), []byte("more"), 8188))
		wantBytes(t, c, []byte("kept"), 0)
		must(t, c.Close())
		wantErr(t, c.Grow(t.Context(), 0), disk.ErrLink)
	}
}

func TestReadOnlyExport(t *testing.T) {
	f := serve(t, ServerOptions{}, nil)
	must(t, f.Add("d", Export{Disk: disk.NewMemory(9), ReadOnly: true}))
	c := connect(t, f.uri(), ClientOptions{})
	wantErr(t, c.Write(t.Context(), []byte{1}, 0), disk.ErrReadOnly)
	wantErr(t, c.Zero(t.Context(), 0, 1, 0), disk.ErrReadOnly)
	_, err := Dial(t.Context(), f.uri()+"x", ClientOptions{})
	wantErr(t, err, ErrUnknownExport)
}

func TestLoudWithoutFlush(t *testing.T) {
	var log logBuffer
	c := connect(t, "nbd://mock", ClientOptions{Dial: newMinimalServer(t, 0).dial, Logger: log.logger()})
	if c.CanFlush() || !log.has(`level=ERROR msg="this NBD server offers no flush`) {
		t.Fatal("Dial said nothing")
	}
	if must(t, c.Flush(t.Context())); !log.has(`level=ERROR msg="a flush did nothing`) {
		t.Fatal("Flush said nothing")
	}
}

func TestRequestsMeetAtSectors(t *testing.T) {
	c := &Client{block: 1}
	for _, r := range [][3]int64{{100, 2 * maxPiece, maxPiece - 100}, {100, maxPiece, maxPiece}, {512, 2 * maxPiece, maxPiece}} {
		if _, n := c.piece(r[0], r[1], maxPiece); n != r[2] {
			t.Errorf("%d bytes at %d start with %d, want %d", r[1], r[0], n, r[2])
		}
	}
}
