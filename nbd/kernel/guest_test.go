package kernel

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testcert"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// TestGuest runs each script with the real programs, on Debian's kernel under QEMU.
func TestGuest(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		testenv.Skip(t, "the guest runs amd64 programs")
	}
	// With all of these present, in-guest installs nothing.
	for _, tool := range []string{"qemu-system-x86_64", "busybox", "cpio", "depmod", "e2fsck", "apt-get"} {
		testenv.Tool(t, tool)
	}
	vlsd, vlsdctl := testenv.Binaries(t)
	ca := testcert.New(t)
	certs := filepath.Join(t.TempDir(), "certs")
	if err := os.Rename(ca.Dir(ca, "guest"), certs); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"filesystem", "options", "cluster"} {
		t.Run(name, func(t *testing.T) {
			if name == "options" {
				testenv.Long(t)
			}
			cmd := exec.Command("../../tools/in-guest", "--steady", "--timeout", "540", "--bin", vlsd, "--bin", vlsdctl,
				"--file", "testdata/common.sh", "--file", certs, "testdata/"+name+".sh")
			out, err := cmd.CombinedOutput()
			t.Logf("%s", out)
			if err != nil && !haveKernel() {
				testenv.Skip(t, "the guest's kernel could not be downloaded")
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

func haveKernel() bool {
	cache, _ := os.UserCacheDir()
	_, err := os.Stat(filepath.Join(cache, "in-guest", "tree"))
	return !errors.Is(err, os.ErrNotExist)
}
