package orf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"hash/crc32"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/health/internal/wire"
)

var update = flag.Bool("update", false, "rewrite the golden files, which must then be a new version")

func fileOf(t testing.TB, m *Model) []byte {
	t.Helper()
	var b bytes.Buffer
	if err := (Set{m}).Write(&b); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func tiny(t testing.TB) *Model {
	t.Helper()
	cfg := small()
	cfg.Trees = 4
	set, _, err := Train(t.Context(), simulated{1, 60, 20}, cfg)
	if err != nil {
		t.Fatal(err)
	}
	return set[0]
}

func TestGoldenFile(t *testing.T) {
	const path = "testdata/v1.orf"
	if *update {
		if err := os.WriteFile(path, fileOf(t, tiny(t)), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	set, err := Read(bytes.NewReader(data))
	if err != nil {
		t.Fatal(err)
	}
	m, d := set[0], new(Drive)
	quiet, rising := m.Score(d, sampleOf(0, 0)), m.Score(d, sampleOf(1, 90))
	if info := m.Info(); info.DriveModel != "SIM1000" || info.Failures != 6 || quiet.Alarm || !rising.Alarm || math.Abs(float64(rising.Score)-0.73932) > 1e-5 {
		t.Errorf("%+v gives %+v, then %+v", info, quiet, rising)
	}
}

func TestQueuesAndModelSurviveARestart(t *testing.T) {
	m, d := trained(t, small()), new(Drive)
	for day := range 10 {
		m.Learn(d, sampleOf(day, float64(day*day)))
	}
	set, err := Read(bytes.NewReader(fileOf(t, m)))
	if err != nil {
		t.Fatal(err)
	}
	saved, err := d.MarshalBinary()
	restored := new(Drive)
	if err != nil || restored.UnmarshalBinary(saved) != nil {
		t.Fatal("the drive did not come back", err)
	}
	if !bytes.Equal(fileOf(t, set[0]), fileOf(t, m)) {
		t.Error("the model changed on the way")
	}
	last, before := sampleOf(10, 200), m.Info()
	last.Failed = true
	if got, want := set[0].Learn(restored, last), m.Learn(d, last); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if after := set[0].Info(); after.Samples != before.Samples+8 || after.Failures != before.Failures+1 {
		t.Errorf("from %+v to %+v", before, after)
	}
}

func TestDamage(t *testing.T) {
	good := fileOf(t, tiny(t))
	flip := func(offsets ...int) []byte {
		data := slices.Clone(good)
		for _, at := range offsets {
			data[at] ^= 1
		}
		return data
	}
	feature := func(at int) []byte {
		data := flip(at)
		binary.LittleEndian.PutUint32(data[32:], crc32.Checksum(data[:32], castagnoli))
		return data
	}
	for _, c := range []struct {
		data []byte
		want string
	}{
		{flip(3), ""},
		{flip(len(good) - 1), ""},
		{feature(12), ""},
		{feature(16), "needs a newer vlsd"},
		{feature(9), "needs a newer vlsd"},
		{flip(3, len(good)-1), "both of its headers"},
		{flip(100), "wrong checksum"},
		{good[:200], "cut short"},
		{nil, "not a vlsd model"},
	} {
		if _, err := Read(bytes.NewReader(c.data)); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		} else if errors.Is(err, ErrVersion) != strings.Contains(c.want, "newer") {
			t.Errorf("%v: only what is too new should match ErrVersion", err)
		}
	}
}

func FuzzRead(f *testing.F) {
	m, d := tiny(f), new(Drive)
	m.Compact()
	m.Learn(d, sampleOf(0, 8))
	set := Set{m}
	body, _ := wire.Encode(set.code)
	drive, _ := d.MarshalBinary()
	f.Add(fileOf(f, m), body, drive)
	f.Fuzz(func(t *testing.T, file, body, drive []byte) {
		_, _ = Read(bytes.NewReader(file))
		// The body is also fuzzed bare, since no mutation gets past the checksum.
		var set Set
		d := new(Drive)
		if wire.Decode(body, set.code) != nil || d.UnmarshalBinary(drive) != nil {
			return
		}
		for day := range 3 {
			s := sampleOf(5*day, float64(50*day))
			s.Failed = day == 2
			set[0].Learn(d, s)
		}
		if risk := set[0].Score(new(Drive), sampleOf(0, 1)).Risk; !(risk >= 0) {
			t.Errorf("risk %v", risk)
		}
	})
}
