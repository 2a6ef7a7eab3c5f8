package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestMakeRunFindsItsDataAgain(t *testing.T) {
	t.Parallel()
	d, w := New(t), NewWorkload(t, loadSize)
	for run := range 2 {
		out, err := os.Create(d.Path("vlsd.log"))
		must(t, err)
		cmd := exec.CommandContext(t.Context(), "../../tools/run")
		cmd.Env = append(os.Environ(), "RUN_DIR="+d.Dir, "LISTEN="+d.NBD, "HTTP="+d.HTTP, "BIN="+filepath.Dir(d.Program), "VLSD_WEBHOOK=")
		cmd.Stdout, cmd.Stderr = out, out
		must(t, cmd.Start())
		must(t, out.Close())
		testenv.Eventually(t, "the instructions", func() bool { return strings.Contains(d.Log(), "sudo mount") })
		contains(t, d.Log(), "tank: healthy", "spare", "attach "+d.URI("tank"))
		if run == 0 {
			w.Fill(d.Dial("tank"))
		} else {
			w.Verify(d.Dial("tank"))
		}
		must(t, cmd.Process.Signal(syscall.SIGINT))
		must(t, cmd.Wait())
	}
}

func TestMakeDemo(t *testing.T) {
	t.Parallel()
	d := New(t)
	out, err := exec.CommandContext(t.Context(), "go", "run", "../../tools/demo", "-pause", "0", "-bin", filepath.Dir(d.Program)).CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	contains(t, string(out), "block_repaired", "health_replace", "retired", "Verified")
}
