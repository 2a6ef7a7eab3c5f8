// Command demo shows a volume healing itself and replacing a worn drive. It
// runs the real vlsd and vlsdctl on temporary files, and needs no root.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
)

func main() {
	d := new(demo)
	flag.StringVar(&d.bin, "bin", "bin", "the `folder` that holds vlsd and vlsdctl")
	flag.DurationVar(&d.pause, "pause", 3*time.Second, "time to read each step")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := d.run(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

type demo struct {
	bin, dir string
	pause    time.Duration
	client   *api.Client
	sum      []byte
}

func (d *demo) path(name string) string { return filepath.Join(d.dir, name) }

func (d *demo) run(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute+20*d.pause)
	defer cancel()
	if d.bin, err = filepath.Abs(d.bin); err != nil {
		return err
	}
	if d.dir, err = os.MkdirTemp("", "vlsd-demo"); err != nil {
		return err
	}
	defer os.RemoveAll(d.dir)
	for name, text := range map[string]string{"tank.yaml": tankYAML, "d4.json": smartReport} {
		if err := os.WriteFile(d.path(name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	stop, err := d.startDaemon(ctx)
	if err != nil {
		return err
	}
	defer stop()
	for _, step := range []func(context.Context) error{d.create, d.rot, d.wear, d.verify} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) startDaemon(ctx context.Context) (stop func(), err error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	page := l.Addr().String()
	_ = l.Close() // it was only to find a free port

	var log strings.Builder
	cmd := exec.Command(filepath.Join(d.bin, "vlsd"), "--state", d.path("state"), "--socket", d.path("control.sock"),
		"--listen", "unix:"+d.path("nbd.sock"), "--http", page)
	cmd.Env = append(os.Environ(), "VLSD_WEBHOOK=") // a real one must not hear of made-up faults
	cmd.Stderr = &log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	alive, exited := context.WithCancel(context.Background())
	go func() {
		_ = cmd.Wait() // its log says why
		exited()
	}()
	stop = func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have gone already
		<-alive.Done()
	}

	d.client = api.NewSocketClient(d.path("control.sock"))
	if err := until(ctx, func() (bool, error) {
		c, err := d.client.ClusterStatus(ctx)
		return err == nil && c.Quorum, alive.Err()
	}); err != nil {
		stop()
		return nil, errors.New("vlsd did not start:\n" + log.String())
	}
	fmt.Printf("vlsd is running in %s. Watch it at http://%s/\n", d.dir, page)
	return stop, nil
}

func until(ctx context.Context, done func() (bool, error)) error {
	for ctx.Err() == nil {
		if ok, err := done(); ok || err != nil {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
	return ctx.Err()
}

// show prints and runs each vlsdctl command line, leaving time to read the last.
func (d *demo) show(ctx context.Context, lines ...string) error {
	for _, line := range lines {
		fmt.Printf("\n$ vlsdctl %s\n", line)
		cmd := exec.CommandContext(ctx, filepath.Join(d.bin, "vlsdctl"), strings.Fields(line)...)
		cmd.Dir, cmd.Stdout, cmd.Stderr = d.dir, os.Stdout, os.Stderr
		cmd.Env = append(os.Environ(), "VLSD_SOCKET="+d.path("control.sock"))
		if err := cmd.Run(); err != nil {
			return fmt.Errorf("vlsdctl %s: %w", line, err)
		}
	}
	select {
	case <-time.After(d.pause):
	case <-ctx.Done():
	}
	return ctx.Err()
}
