package fault_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"math"
	"math/bits"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const size = 1 << 20

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func build(t *testing.T, s fault.Settings) (*fault.Injector, *fault.Disk, *disk.Memory) {
	t.Helper()
	in, err := fault.NewInjector(s)
	is(t, err, nil)
	below := disk.NewMemory(size)
	return in, in.Wrap(below), below
}

func contents(t *testing.T, d disk.Disk) []byte {
	t.Helper()
	p := make([]byte, size)
	is(t, d.Read(t.Context(), p, 0), nil)
	return p
}

func setBits(p []byte) (n int) {
	for _, b := range p {
		n += bits.OnesCount8(b)
	}
	return n
}

func nonzero(p []byte) int { return len(p) - bytes.Count(p, []byte{0}) }

func TestConforms(t *testing.T) {
	disktest.Run(t, func(t *testing.T) disk.Disk {
		_, d, _ := build(t, fault.Settings{})
		return d
	})
	in, _, _ := build(t, fault.Settings{})
	disktest.Crash(t, testenv.Seed(t), disktest.Layer{Sizes: []int64{4 * size}, Create: func(_ context.Context, d []disk.Disk) (disk.Disk, error) {
		return in.Wrap(d[0]), nil
	}})
}

func TestBitErrorRates(t *testing.T) {
	seed := testenv.Seed(t) | 1
	for _, ber := range []float64{1e-300, 1e-4, 0.01, 1} {
		_, reads, clean := build(t, fault.Settings{Seed: seed, BER: ber})
		_, writes, stored := build(t, fault.Settings{Seed: seed, WriteBER: ber})
		p := make([]byte, size)
		is(t, writes.Write(t.Context(), p, 0), nil)
		got, mean := contents(t, reads), ber*8*size
		if n := float64(setBits(got)); math.Abs(n-mean) > 6*math.Sqrt(mean*(1-ber)) {
			t.Errorf("BER %v flipped %v bits, not about %v", ber, n, mean)
		}
		if !bytes.Equal(got, contents(t, stored)) {
			t.Errorf("BER %v: one seed gave two patterns", ber)
		}
		if nonzero(p)+nonzero(contents(t, clean)) != 0 {
			t.Errorf("BER %v changed the caller's buffer, or a read changed the disk", ber)
		}
	}
	_, a, _ := build(t, fault.Settings{BER: 1e-4})
	_, b, _ := build(t, fault.Settings{BER: 1e-4})
	if bytes.Equal(contents(t, a), contents(t, b)) {
		t.Error("two disks with no seed fail alike")
	}
}

func TestBadRangesHealAcrossReopening(t *testing.T) {
	ctx, p := t.Context(), make([]byte, 9000)
	in, d, below := build(t, fault.Settings{Bad: []fault.Range{{Offset: 5000, Length: 10, Permanent: true}, {Offset: 100, Length: 900}}})
	wantRange := func(off, n int64) {
		t.Helper()
		err := d.Read(ctx, p, 0)
		if e, ok := errors.AsType[*disk.Error](err); !ok || !errors.Is(e, disk.ErrMedium) || e.Off != off || e.Len != n {
			t.Fatalf("got %v, want %d bad bytes at %d", err, n, off)
		}
		if nonzero(p[:off])+nonzero(p[off+n:]) != 0 {
			t.Fatal("bytes outside the range are wrong")
		}
	}
	wantRange(100, 4910)
	is(t, d.Write(ctx, make([]byte, 100), 200), nil)
	is(t, d.Read(ctx, p[:100], 200), nil)
	is(t, errors.Join(d.Zero(ctx, 0, 250, 0), d.Close()), nil)
	d = in.Wrap(below)
	wantRange(300, 4710)
	is(t, d.Write(ctx, make([]byte, 9000), 0), nil)
	if wantRange(5000, 10); len(in.Settings().Bad) != 1 {
		t.Fatalf("left: %v", in.Settings().Bad)
	}
}

func TestRot(t *testing.T) {
	_, d, _ := build(t, fault.Settings{Rot: []fault.Range{{Offset: 10, Length: 100}, {Offset: 50, Length: 100}}})
	got := contents(t, d)
	if nonzero(got) != 140 || nonzero(got[10:150]) != 140 || !bytes.Equal(got, contents(t, d)) {
		t.Fatalf("read %x", got[:160])
	}
	if is(t, d.Write(t.Context(), make([]byte, 100), 0), nil); nonzero(contents(t, d)) != 50 {
		t.Fatal("a write did not heal its range")
	}
}

func TestLostAndMisdirectedWrites(t *testing.T) {
	in, d, below := build(t, fault.Settings{LostWrites: 1})
	if is(t, d.Write(t.Context(), []byte{1}, 4100), nil); nonzero(contents(t, below)) != 0 {
		t.Fatal("a lost write landed")
	}
	is(t, in.Set(fault.Settings{MisdirectedWrites: 1}), nil)
	is(t, d.Write(t.Context(), []byte{1}, 4100), nil)
	if at := bytes.IndexByte(contents(t, below), 1); at == 4100 || at%4096 != 4 {
		t.Fatalf("a misdirected write landed at %d", at)
	}
}

func TestStopAndFailedFlush(t *testing.T) {
	ctx := t.Context()
	in, d, _ := build(t, fault.Settings{Stop: true})
	_, err := d.Extents(ctx, 0, 1)
	for _, err := range []error{err, d.Read(ctx, []byte{1}, 0), d.Write(ctx, []byte{1}, 0), d.Zero(ctx, 0, 1, 0), d.Flush(ctx), d.Grow(ctx, 0)} {
		is(t, err, disk.ErrLink)
	}
	is(t, in.Set(fault.Settings{FailedFlushes: 1}), nil)
	var counters disk.Counters
	if counters.Add(d.Flush(ctx), 1); counters.HardwareErrors != 1 || nonzero(contents(t, d)) != 0 {
		t.Fatalf("%+v", counters)
	}
}

func TestNoSpace(t *testing.T) {
	ctx, p := t.Context(), make([]byte, 8192)
	file, err := disk.OpenFile(t.TempDir()+"/d", disk.FileOptions{Create: true, Size: 64 * size})
	is(t, err, nil)
	in, _, _ := build(t, fault.Settings{})
	d := in.Wrap(file)
	defer d.Close()
	is(t, errors.Join(d.Write(ctx, p, 0), d.Zero(ctx, 8*size, size, disk.ZeroKeep), in.Set(fault.Settings{NoSpace: true})), nil)
	is(t, errors.Join(d.Write(ctx, p, 0), d.Write(ctx, p, 8*size), d.Zero(ctx, 0, 4096, disk.ZeroKeep), d.Flush(ctx)), nil)
	is(t, d.Write(ctx, p, 4096), disk.ErrNoSpace)
	is(t, d.Zero(ctx, 32*size, 1, disk.ZeroKeep), disk.ErrNoSpace)
	is(t, d.Zero(ctx, 0, 64*size, 0), nil)
	is(t, d.Write(ctx, p, 8*size), disk.ErrNoSpace)
}

func TestLatencyAndHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, d, below := build(t, fault.Settings{Latency: fault.Duration(5 * time.Millisecond)})
		start := time.Now()
		if contents(t, d); time.Since(start) != 5*time.Millisecond {
			t.Fatalf("a read took %v", time.Since(start))
		}
		done := make(chan error, 1)
		hangWrite := func(b byte) {
			is(t, in.Set(fault.Settings{Hang: true}), nil)
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			go func() { done <- d.Write(ctx, []byte{b}, 0) }()
			is(t, d.Read(ctx, []byte{0}, 0), disk.ErrAborted)
			if synctest.Wait(); len(done) > 0 {
				t.Fatal("a hung write returned")
			}
		}
		hangWrite(1)
		is(t, in.Set(fault.Settings{}), nil)
		is(t, <-done, nil)
		hangWrite(2)
		is(t, d.Close(), nil)
		if is(t, <-done, disk.ErrLink); contents(t, below)[0] != 1 {
			t.Fatal("the released write did not land, or the abandoned one did")
		}
	})
}

func TestSettings(t *testing.T) {
	const text = `{"ber":0.5,"bad":[{"offset":1,"length":2}],"latency":"5ms"}`
	var s fault.Settings
	is(t, json.Unmarshal([]byte(text), &s), nil)
	in, _, _ := build(t, s)
	for name, invalid := range map[string]fault.Settings{
		"ber": {BER: math.NaN()}, "lost_writes": {LostWrites: 2}, "latency": {Latency: -1},
		"rot": {Rot: []fault.Range{{Offset: 1, Length: math.MaxInt64}}}, "bad": {Bad: []fault.Range{{Offset: 1}}},
	} {
		if err := in.Set(invalid); err == nil || !strings.HasPrefix(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if out, err := json.Marshal(in.Settings()); string(out) != text || !reflect.DeepEqual(in.Settings(), s) {
		t.Errorf("%s, %v", out, err)
	}
}
