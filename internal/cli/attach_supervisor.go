package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"log/syslog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/api"
)

// supervisorEnv marks the copy of vlsdctl that attach leaves in the background.
// It writes one attachOutcome to descriptor 3.
const supervisorEnv = "VLSD_ATTACH_SUPERVISOR"

type attachOutcome struct {
	Attachment attachment
	Error      *api.Error
}

// startSupervisor repeats cmd in the background, and waits until it has attached the device.
func startSupervisor(cmd *cobra.Command, args []string) (attachment, error) {
	self, err := os.Executable()
	if err != nil {
		return attachment{}, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return attachment{}, err
	}
	defer r.Close()
	line := []string{cmd.Name()}
	cmd.Flags().Visit(func(f *pflag.Flag) { line = append(line, "--"+f.Name+"="+f.Value.String()) })
	child := exec.Command(self, append(line, args...)...)
	child.Env = append(os.Environ(), supervisorEnv+"=1")
	child.ExtraFiles = []*os.File{w}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = child.Start()
	_ = w.Close()
	if err != nil {
		return attachment{}, err
	}
	defer context.AfterFunc(cmd.Context(), func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	var outcome attachOutcome
	if json.NewDecoder(r).Decode(&outcome) != nil {
		return attachment{}, fmt.Errorf("the background process ended early (%v); --foreground will show why", child.Wait())
	}
	if outcome.Error != nil {
		_ = child.Wait() // it has said why it failed
		return attachment{}, outcome.Error
	}
	return outcome.Attachment, nil
}

func runSupervisor(ctx context.Context, r *attachRequest, args []string) error {
	parent := os.NewFile(3, "parent")
	syscall.CloseOnExec(3)
	tell := func(o attachOutcome) {
		_ = json.NewEncoder(parent).Encode(o) // it may have gone, or been told already
		_ = parent.Close()
	}
	sink := io.Discard
	if w, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, "vlsdctl"); err == nil {
		sink = w
	}
	log := slog.New(slog.NewTextHandler(sink, nil))
	err := r.check(args)
	if err == nil {
		err = r.run(ctx, log, func(at attachment) {
			// Leave the caller's directory free to be unmounted, unless a URI may name a path in it.
			if !slices.ContainsFunc(r.uris, func(uri string) bool { return strings.Contains(uri, "?") }) {
				_ = os.Chdir("/")
			}
			tell(attachOutcome{Attachment: at})
		})
	}
	if err != nil {
		log.Error(err.Error())
		tell(attachOutcome{Error: api.AsError(err)})
	}
	return err
}

// protectFromReclaim tells the kernel that writing dirty pages depends on this
// process, so that a shortage of memory neither kills it nor waits on it. Each
// step needs a privilege that may be lacking.
func protectFromReclaim() {
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)
	_, _, _ = syscall.AllThreadsSyscall(syscall.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0)
}
