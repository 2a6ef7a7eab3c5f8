package e2e

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func rounds(n int) int {
	if testenv.IsLong() {
		return 20 * n
	}
	return n
}

func killUnderLoad(d *Daemon, w *Workload, rng *rand.Rand) {
	d.t.Helper()
	load := w.Start(d.Dial("tank"))
	load.Advance(1 + rng.Int64N(600))
	d.Kill()
	_ = load.End() // the calls in flight fail
}

func TestKillLosesNoAcknowledgedWrite(t *testing.T) {
	const file = "{type: file, path: %s.img, size: 32MiB}"
	for name, yaml := range map[string]string{
		"raid6":    raid6("16MiB"),
		"thin":     fmt.Sprintf("volumes: {tank: {type: variable, size: 1TiB, disk: "+file+"}}", "a"),
		"checksum": fmt.Sprintf("volumes: {tank: {type: checksum, disk: "+file+"}}", "a"),
		"vote":     fmt.Sprintf("volumes: {tank: {type: vote, members: ["+file+", "+file+", "+file+"]}}", "a", "b", "c"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d, w, rng := Start(t, yaml), NewWorkload(t, loadSize), rand.New(rand.NewPCG(testenv.Seed(t), 1))
			for range rounds(4) {
				killUnderLoad(d, w, rng)
				d.Start()
				w.Verify(d.Dial("tank"))
				d.expect(api.Healthy)
			}
		})
	}
}

func TestKillThenLoseTwoMembers(t *testing.T) {
	t.Parallel()
	d, w, rng := Start(t, raid6("16MiB")), NewWorkload(t, loadSize), rand.New(rand.NewPCG(testenv.Seed(t), 1))
	for range rounds(3) {
		killUnderLoad(d, w, rng)
		i := rng.IntN(5)
		a, b := fmt.Sprint("d", i), fmt.Sprint("d", i+1+rng.IntN(5-i))
		d.remove(a+".img", b+".img")
		for range 2 { // the second kill finds the array already degraded
			d.Start()
			d.expect(api.Degraded, a+"=missing", b+"=missing")
			w.Verify(d.Dial("tank"))
			killUnderLoad(d, w, rng)
		}
		d.Start()
		for _, m := range []string{a, b} {
			if _, err := os.Stat(d.Path(m + ".img")); err == nil {
				t.Fatalf("vlsd made %s again", m)
			}
			must(t, os.Truncate(d.WriteFile(m+".img", ""), 16<<20))
			d.Ctl("readd", "tank", m, "--wait")
		}
		d.expect(api.Healthy)
	}
	w.Verify(d.Dial("tank"))
}

// Members of this size have vacant sites, so these overwrites move slabs and bypass the log.
func TestKillDuringLargeOverwrites(t *testing.T) {
	t.Parallel()
	const slab, writers, each = 1 << 20, 4, 6
	d, model, seed := Start(t, raid6("64MiB")), disktest.NewModel(writers*each*slab), testenv.Seed(t)
	for round := range uint64(rounds(4)) {
		c := d.Dial("tank")
		var acknowledged atomic.Uint64
		var wg sync.WaitGroup
		for w := range int64(writers) {
			noise := rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed, round, w)))
			wg.Go(func() {
				p := make([]byte, slab)
				for i := range int64(1000) {
					_, _ = noise.Read(p) // it cannot fail
					if model.Write(t.Context(), c, p, (i%each*writers+w)*slab) != nil {
						return
					}
					acknowledged.Add(1)
				}
			})
		}
		testenv.Eventually(t, "every slab has been overwritten", func() bool { return acknowledged.Load() > 2*writers*each+(seed+round)%16 })
		d.Kill()
		wg.Wait()
		if round == 2 {
			d.remove("d1.img", "d4.img")
		}
		d.Start()
		must(t, model.Verify(t.Context(), d.Dial("tank")))
	}
}

func TestShutdownWithStalledClients(t *testing.T) {
	t.Parallel()
	d, w := filled(t)
	const (
		hello   = "\x00\x00\x00\x03"
		open    = hello + "IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x04tank"
		request = "\x25\x60\x95\x13\x00\x00"
		oneMiB  = "cookie!!\x00\x00\x00\x00\x00\x00\x00\x00\x00\x10\x00\x00"
	)
	unread := open
	for range 64 {
		unread += request + "\x00\x00" + oneMiB
	}
	for _, c := range []struct{ network, addr, sent string }{
		{"tcp", d.NBD, ""},
		{"tcp", d.NBD, hello + "IHAVE"},
		{"tcp", d.NBD, open + request},
		{"tcp", d.NBD, open + request + "\x00\x01" + oneMiB + "the start of a write"},
		{"tcp", d.NBD, unread},
		{"tcp", d.HTTP, "GET / HT"},
		{"unix", d.Path("control.sock"), "POST /v1/status HTTP/1.1\r\nHost: vlsd\r\nContent-Length: 9\r\n\r\n{"},
	} {
		conn, err := net.Dial(c.network, c.addr)
		must(t, err)
		defer conn.Close()
		_, err = conn.Write([]byte(c.sent))
		must(t, err)
	}
	testenv.Eventually(t, "the three that finish the handshake", func() bool { return d.Volume("tank").Clients == 3 })
	load := w.Start(d.Dial("tank"))
	load.Advance(100)
	d.Stop() // the stalled clients never go, so it must not wait for them
	_ = load.End()
	d.Start()
	d.expect(api.Healthy)
	w.Verify(d.Dial("tank"))
}
