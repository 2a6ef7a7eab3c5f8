package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/api"
)

// loadSize is the part of a volume that most tests use.
const loadSize = 12 << 20

// raid6 is the YAML of a volume "tank" over d0.img to d5.img, with extra keys.
func raid6(size string, keys ...string) string {
	s := "volumes:\n  tank:\n    type: raid6\n    members:\n"
	for i := range 6 {
		s += fmt.Sprintf("      - {name: d%d, type: file, path: d%[1]d.img, size: %s}\n", i, size)
	}
	for _, k := range keys {
		s += "    " + k + "\n"
	}
	return s
}

const (
	withSpare  = "spares: [{name: s0, type: file, path: s0.img, size: 16MiB}]"
	withFaults = "each: [retry, checksum, fault]"
)

// filled starts a RAID6 that holds data.
func filled(t *testing.T, keys ...string) (*Daemon, *Workload) {
	t.Helper()
	d, w := Start(t, raid6("16MiB", keys...)), NewWorkload(t, loadSize)
	c := d.Dial("tank")
	w.Fill(c)
	must(t, c.Close())
	return d, w
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (d *Daemon) read(name string) string {
	d.t.Helper()
	data, err := os.ReadFile(d.Path(name))
	d.check(err)
	return string(data)
}

func (d *Daemon) remove(names ...string) {
	d.t.Helper()
	for _, name := range names {
		d.check(os.RemoveAll(d.Path(name)))
	}
}

// untouched returns a check that the files are still as they are now.
func (d *Daemon) untouched(names ...string) func() {
	sums := map[string][32]byte{}
	for _, name := range names {
		sums[name] = sha256.Sum256([]byte(d.read(name)))
	}
	return func() {
		d.t.Helper()
		for name, sum := range sums {
			if sha256.Sum256([]byte(d.read(name))) != sum {
				d.t.Errorf("%s was changed", name)
			}
		}
	}
}

// expect demands tank's state, and "member=state" for each member that is not active.
func (d *Daemon) expect(state api.State, members ...string) {
	d.t.Helper()
	v := d.Volume("tank")
	var got []string
	for _, m := range v.Members {
		if m.State != api.MemberActive {
			got = append(got, m.Name+"="+string(m.State))
		}
	}
	if v.State != state || fmt.Sprint(got) != fmt.Sprint(members) {
		d.t.Fatalf("want %s with %v, got:\n%s", state, members, d.Ctl("status"))
	}
}

// refuses demands that vlsdctl exits with code, names the cause and gives a hint.
func (d *Daemon) refuses(code int, cause string, args ...string) {
	d.t.Helper()
	if r := d.Try(args...); r.Code != code || !strings.Contains(r.Stderr, cause) || !strings.Contains(r.Stderr, "\nhint: ") {
		d.t.Errorf("vlsdctl %q: want exit %d with %q and a hint, got %+v", args, code, cause, r)
	}
}

// verifyWithout restarts vlsd without two members, so that all the others must be right.
func (d *Daemon) verifyWithout(w *Workload, a, b string) {
	d.t.Helper()
	d.Stop()
	d.remove(a+".img", b+".img")
	d.Start()
	w.Verify(d.Dial("tank"))
}

func contains(t testing.TB, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%.3000s", want, text)
		}
	}
}
