package smart

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// ProbeOptions adjusts Probe. The zero value suits a directly attached drive.
type ProbeOptions struct {
	// Smartctl is the program to run; by default, smartctl from PATH.
	Smartctl string
	// DeviceType is smartctl's --device, such as "sat" or "megaraid,3"; by default smartctl guesses.
	DeviceType string
}

// Probe runs smartctl on a device, without waking it from standby. When ctx ends
// it kills the program, but returns only once that has gone: a process that is stuck
// in the kernel can't be killed, and the caller should not then start another.
func Probe(ctx context.Context, device string, o ProbeOptions) (Report, error) {
	device, err := filepath.Abs(device) // so that it can't pass for an option
	if err != nil {
		return Report{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	args := []string{"--json", "--nocheck=standby", "--info", "--health", "--attributes", "--log=error"}
	if o.DeviceType != "" {
		args = append(args, "--device="+o.DeviceType)
	}
	cmd := exec.CommandContext(ctx, cmp.Or(o.Smartctl, "smartctl"), append(args, device)...)
	// The whole group, since smartctl may be a script around sudo or the real one.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second
	out, in := io.Pipe()
	cmd.Stdout = in
	if err := cmd.Start(); err != nil {
		return Report{}, fmt.Errorf("running smartctl: %w", err)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The exit status is a set of bits about the drive, and is in the output too.
		_ = cmd.Wait()
		_ = in.Close()
	}()
	report, err := Parse(out)
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("smartctl did not answer: %w", ctx.Err())
	}
	cancel()
	_ = out.Close()
	<-done
	return report, err
}
