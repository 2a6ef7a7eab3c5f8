package testenv

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Binaries returns the paths of vlsd and vlsdctl, built from this checkout.
func Binaries(t testing.TB) (vlsd, vlsdctl string) {
	t.Helper()
	dir, err := built()
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, "vlsd"), filepath.Join(dir, "vlsdctl")
}

// built builds into bin/test, where go build leaves a current binary alone, so
// that all test packages share one link step. The lock orders their builds.
var built = sync.OnceValues(func() (string, error) {
	mod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(mod)))
	dir := filepath.Join(root, "bin", "test")
	noteSources(root)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", dir, err)
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", dir+"/", "./cmd/vlsd", "./cmd/vlsdctl")
	cmd.Dir = root
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return dir, nil
})

// noteSources lists the source folders, so that go test's cache, which cannot
// see what go build reads, runs the test again after any of their files changes.
func noteSources(root string) {
	_ = filepath.WalkDir(root, func(_ string, e fs.DirEntry, err error) error { // at worst a result is reused
		if err == nil && e.IsDir() && slices.Contains([]string{".git", "bin", "dist", "run"}, e.Name()) {
			return fs.SkipDir
		}
		return nil
	})
}
