package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A server is vlsd or a peer, with a scratch folder of its own.
type server struct {
	name        string
	dir         string
	port        string
	uri         string
	size        int64 // of the data that fio works on
	connections int
	shallow     bool   // each connection has one request in flight, whatever the job's depth
	control     string // vlsd's socket; empty for a peer
	defers      bool   // it moves data from its log once it is idle

	cmd      *exec.Cmd
	exited   chan struct{}
	cleanups []func()
}

// A setup starts a server's process. What it leaves behind goes in s.cleanups.
type setup func(ctx context.Context, s *server) error

// start returns a server that is ready for clients. The caller closes it.
func (b *bench) start(ctx context.Context, name string, size int64, set setup) (*server, error) {
	dir, err := os.MkdirTemp(b.dir, "")
	if err != nil {
		return nil, err
	}
	s := &server{name: name, dir: dir, size: size, connections: 1}
	if s.port, err = freePort(); err == nil {
		s.uri = "nbd://127.0.0.1:" + s.port
		err = set(ctx, s)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("start %s: %w", name, err)
	}
	return s, nil
}

func freePort() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer l.Close()
	_, port, err := net.SplitHostPort(l.Addr().String())
	return port, err
}

// command returns a process that cannot outlive ours.
func command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	cmd.WaitDelay = time.Second
	return cmd
}

func output(ctx context.Context, name string, args ...string) ([]byte, error) {
	cmd := command(ctx, name, args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", name, cmp.Or(context.Cause(ctx), err), bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}

// launch runs cmd in the scratch folder, and waits until its export answers.
func (s *server) launch(ctx context.Context, cmd *exec.Cmd) error {
	if _, err := exec.LookPath("nbdinfo"); err != nil {
		return err
	}
	log, err := os.Create(s.path("log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()

	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		if _, err = output(ctx, "nbdinfo", "--size", s.uri); err == nil {
			return nil
		}
		select {
		case <-exited:
			return fmt.Errorf("%v\n%s", cmd.ProcessState, s.logTail())
		case <-ctx.Done():
			return fmt.Errorf("%w\n%s", err, s.logTail())
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func (s *server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *server) logTail() []byte {
	log, _ := os.ReadFile(s.path("log"))
	return log[max(0, len(log)-2000):]
}

// stop ends the process, and leaves its files.
func (s *server) stop() {
	if s.cmd == nil {
		return
	}
	_ = s.cmd.Process.Signal(syscall.SIGTERM)
	select {
	case <-s.exited:
	case <-time.After(30 * time.Second):
		_ = s.cmd.Process.Kill()
		<-s.exited
	}
	s.cmd = nil
}

func (s *server) close() {
	s.stop()
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
	_ = os.RemoveAll(s.dir) // run reports what is left
}

func (s *server) proc(name string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", s.cmd.Process.Pid, name))
	return string(text)
}

// cpu is the process's user and system time so far.
func (s *server) cpu() time.Duration {
	stat := s.proc("stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) < 13 {
		return 0
	}
	user, _ := strconv.Atoi(fields[11])
	system, _ := strconv.Atoi(fields[12])
	return time.Duration(user+system) * 10 * time.Millisecond // USER_HZ
}

func (s *server) peakRSS() int64 { return numberAfter(s.proc("status"), "VmHWM:") << 10 }

// idleWait is a little more than an array waits before it empties its log.
const idleWait = 1700 * time.Millisecond

// settle waits for the work that a write job has left behind, which would
// otherwise slow the next run, on the other server.
func (s *server) settle(ctx context.Context) error {
	const poll, trickle = 50 * time.Millisecond, 32 << 10
	written := numberAfter(s.proc("io"), "wchar:")
	for busy := time.Now(); s.defers && time.Since(busy) < idleWait; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(poll):
		}
		before := written
		if written = numberAfter(s.proc("io"), "wchar:"); written-before > trickle {
			busy = time.Now()
		}
	}
	// A mount of the server's own comes first, since it writes to the scratch folder.
	for _, path := range []string{fmt.Sprintf("/proc/%d/cwd/mnt", s.cmd.Process.Pid), s.dir} {
		dir, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		if err := errors.Join(unix.Syncfs(int(dir.Fd())), dir.Close()); err != nil {
			return err
		}
	}
	return nil
}

// numberAfter returns the integer that follows label in text, or 0.
func numberAfter(text, label string) (n int64) {
	_, rest, _ := strings.Cut(text, label)
	_, _ = fmt.Sscan(rest, &n)
	return n
}

// sparseFiles makes n empty files in the scratch folder, and returns their names.
func (s *server) sparseFiles(n int, size int64) (names []string, err error) {
	for i := range n {
		name := fmt.Sprintf("d%d.img", i)
		if err := os.WriteFile(s.path(name), nil, 0o600); err != nil {
			return nil, err
		}
		if err := os.Truncate(s.path(name), size); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}
