// Package e2e runs the real vlsd and vlsdctl for tests, and holds the tests of a standalone server.
package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
)

// limit bounds every step, so that a hang fails its test with the daemon's log.
const limit = 2 * time.Minute

// A Daemon is one vlsd, which may be stopped and started. Its methods fail the test on error.
type Daemon struct {
	// Dir holds its state, socket, log and YAML, and is every command's working directory.
	Dir string
	// NBD and HTTP are its host:port addresses.
	NBD, HTTP string
	// Args are added to vlsd's command line at each Start.
	Args []string
	// Program is the vlsd to run, and Prefix a command that executes it, if any.
	Program string
	Prefix  []string

	t       testing.TB
	vlsdctl string
	cmd     *exec.Cmd
	exited  chan struct{}
}

// New prepares a daemon without starting it. It is killed when the test ends.
func New(t testing.TB) *Daemon {
	t.Helper()
	d := &Daemon{t: t, NBD: FreeAddr(t), HTTP: FreeAddr(t)}
	d.Program, d.vlsdctl = testenv.Binaries(t)
	var err error
	d.Dir, err = os.MkdirTemp("", "vlsd") // t.TempDir can be too long for a socket
	d.check(err)
	t.Cleanup(func() {
		d.Kill()
		if log := d.Log(); t.Failed() {
			t.Logf("the end of vlsd's log:\n%s", log[max(0, len(log)-8000):])
		}
		d.check(os.RemoveAll(d.Dir))
	})
	return d
}

// Start runs a new daemon with --config vlsd.yaml, a file that holds yaml.
func Start(t testing.TB, yaml string) *Daemon {
	t.Helper()
	d := New(t)
	d.Args = []string{"--config", d.WriteFile("vlsd.yaml", yaml)}
	d.Start()
	return d
}

// FreeAddr returns an unused port on a random loopback address, where no other
// test will take it while a daemon restarts.
func FreeAddr(t testing.TB) string {
	t.Helper()
	l, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.N(254), rand.N(256), 1+rand.N(254)))
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().String()
}

func (d *Daemon) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// Path returns the path of a file in Dir.
func (d *Daemon) Path(name string) string { return filepath.Join(d.Dir, name) }

// WriteFile writes a file in Dir, and returns its path.
func (d *Daemon) WriteFile(name, text string) string {
	d.t.Helper()
	d.check(os.WriteFile(d.Path(name), []byte(text), 0o600))
	return d.Path(name)
}

// Log returns all that vlsd has printed, over all its runs.
func (d *Daemon) Log() string {
	data, _ := os.ReadFile(d.Path("vlsd.log")) // there is none before the first run
	return string(data)
}

// PID returns the id of the running process.
func (d *Daemon) PID() int { return d.cmd.Process.Pid }

// Client returns the control API.
func (d *Daemon) Client() *api.Client { return api.NewSocketClient(d.Path("control.sock")) }

// Start runs vlsd, and waits until it tells systemd's socket that it is ready.
func (d *Daemon) Start() {
	d.t.Helper()
	d.check(d.TryStart())
}

// TryStart is Start for a vlsd that may refuse to run. The error holds what it printed.
func (d *Daemon) TryStart() error {
	d.t.Helper()
	notify, err := net.ListenPacket("unixgram", d.Path("notify.sock"))
	d.check(err)
	defer os.Remove(d.Path("notify.sock"))
	defer notify.Close()
	log, err := os.OpenFile(d.Path("vlsd.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	d.check(err)
	defer log.Close()
	logged := len(d.Log())

	args := slices.Concat(d.Prefix, []string{
		d.Program, "--state", d.Path("state"), "--socket", d.Path("control.sock"), "--listen", d.NBD, "--http", d.HTTP,
	}, d.Args)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = d.Dir, log, log
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+d.Path("notify.sock"), "VLSD_WEBHOOK=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	d.check(cmd.Start())
	exited := make(chan struct{})
	d.cmd, d.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome
		close(exited)
		_ = notify.Close()
	}()

	_ = notify.SetReadDeadline(time.Now().Add(limit)) // it fails once vlsd has exited, as the read then does
	for buf := make([]byte, 4096); ; {
		n, _, err := notify.ReadFrom(buf)
		if err != nil {
			d.Kill()
			return fmt.Errorf("vlsd did not become ready (%v):\n%s", cmd.ProcessState, d.Log()[logged:])
		}
		if bytes.Contains(buf[:n], []byte("READY=1")) {
			return nil
		}
	}
}

// Kill sends SIGKILL, if vlsd is running, and waits for it to go.
func (d *Daemon) Kill() {
	if d.cmd != nil {
		_ = d.cmd.Process.Kill() // it may have gone already
		<-d.exited
	}
}

// Stop sends SIGTERM, and demands a clean exit.
func (d *Daemon) Stop() {
	d.t.Helper()
	d.check(d.cmd.Process.Signal(syscall.SIGTERM))
	if d.Wait() != 0 {
		d.t.Fatalf("vlsd stopped with %v", d.cmd.ProcessState)
	}
}

// Wait returns vlsd's exit code, once it has ended.
func (d *Daemon) Wait() int {
	d.t.Helper()
	select {
	case <-d.exited:
	case <-time.After(limit):
		d.t.Fatal("vlsd did not stop")
	}
	return d.cmd.ProcessState.ExitCode()
}

// A Result is how a command ended.
type Result struct {
	Code           int
	Stdout, Stderr string
}

func (d *Daemon) exec(program string, args ...string) Result {
	d.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = d.Dir, &stdout, &stderr
	cmd.Env = append(os.Environ(), "VLSD_SOCKET="+d.Path("control.sock"))
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		d.t.Fatalf("%s %q: %v\n%s%s", program, args, err, &stdout, &stderr)
	}
	return Result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// Run runs a program in Dir, demands success, and returns its standard output.
func (d *Daemon) Run(program string, args ...string) string {
	d.t.Helper()
	r := d.exec(program, args...)
	if r.Code != 0 {
		d.t.Fatalf("%s %q: exit %d\n%s%s", filepath.Base(program), args, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Ctl is Run for vlsdctl.
func (d *Daemon) Ctl(args ...string) string {
	d.t.Helper()
	return d.Run(d.vlsdctl, args...)
}

// Try runs vlsdctl, which may fail.
func (d *Daemon) Try(args ...string) Result {
	d.t.Helper()
	return d.exec(d.vlsdctl, args...)
}

// Volume returns a volume's status.
func (d *Daemon) Volume(name string) api.Volume {
	d.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	status, err := d.Client().Status(ctx, api.StatusRequest{Volume: name})
	d.check(err)
	return status.Volumes[0]
}

// Member returns the status of a volume's member.
func (d *Daemon) Member(volume, name string) api.Member {
	d.t.Helper()
	for _, m := range d.Volume(volume).Members {
		if m.Name == name {
			return m
		}
	}
	d.t.Fatalf("%s has no member %s", volume, name)
	return api.Member{}
}

// Await waits until a volume is in a state.
func (d *Daemon) Await(volume string, state api.State) {
	d.t.Helper()
	testenv.Eventually(d.t, volume+" to be "+string(state), func() bool { return d.Volume(volume).State == state })
}

// Get fetches a path from the HTTP port.
func (d *Daemon) Get(path string) (status int, body string) {
	d.t.Helper()
	client := http.Client{Timeout: limit, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get("http://" + d.HTTP + path)
	d.check(err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	d.check(err)
	return resp.StatusCode, string(data)
}

// URI returns a volume's NBD address.
func (d *Daemon) URI(volume string) string { return "nbd://" + d.NBD + "/" + url.PathEscape(volume) }

// Dial connects to a volume until the test ends. The client never reconnects or
// resends, so it cannot hide a write that the server lost.
func (d *Daemon) Dial(volume string) *nbd.Client {
	d.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	c, err := nbd.Dial(ctx, d.URI(volume), nbd.ClientOptions{Timeout: limit, Reconnect: -1, Resend: -1, Logger: slog.New(slog.DiscardHandler)})
	d.check(err)
	d.t.Cleanup(func() { _ = c.Close() }) // the test may have killed the server
	return c
}
