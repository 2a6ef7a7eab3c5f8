// Package testenv gives tests their seeds, tools and data, and decides in one
// place whether a missing one skips the test or fails it.
package testenv

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Seed returns VLSD_SEED, or a random seed, and logs how to repeat the run.
func Seed(t testing.TB) uint64 {
	t.Helper()
	seed := rand.Uint64() >> 1
	if s := os.Getenv("VLSD_SEED"); s != "" {
		var err error
		if seed, err = strconv.ParseUint(s, 0, 64); err != nil {
			t.Fatalf("VLSD_SEED: %v", err)
		}
	}
	t.Logf("VLSD_SEED=%d", seed)
	return seed
}

// Skip skips a test that this machine cannot run, or fails it when VLSD_REQUIRE_TOOLS=1.
func Skip(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("VLSD_REQUIRE_TOOLS") == "1" {
		t.Fatalf("%s (and VLSD_REQUIRE_TOOLS=1)", why)
	}
	t.Skip(why)
}

// Tool returns the path of a program, or calls Skip. It looks in the sbin directories too.
func Tool(t testing.TB, name string) string {
	t.Helper()
	for _, try := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(try); err == nil {
			return path
		}
	}
	Skip(t, name+" is not installed")
	return ""
}

// Root calls Skip unless the test runs as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Skip(t, "the test needs root")
	}
}

// IsLong reports whether VLSD_LONG=1, for tests that scale their work.
func IsLong() bool { return os.Getenv("VLSD_LONG") == "1" }

// Long skips the test unless VLSD_LONG=1.
func Long(t testing.TB) {
	t.Helper()
	if !IsLong() {
		t.Skip("a long test: set VLSD_LONG=1")
	}
}

// Data returns the path of rel under VLSD_TEST_DATA, or calls Skip.
func Data(t testing.TB, rel string) string {
	t.Helper()
	dir := os.Getenv("VLSD_TEST_DATA")
	if dir == "" {
		Skip(t, "VLSD_TEST_DATA is not set")
	}
	path := filepath.Join(dir, rel)
	if _, err := os.Stat(path); err != nil {
		Skip(t, "test data: "+err.Error())
	}
	return path
}

// Eventually polls until done returns true, and fails the test after a minute.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(time.Minute)
	for pause := 200 * time.Microsecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
		time.Sleep(pause)
	}
}
