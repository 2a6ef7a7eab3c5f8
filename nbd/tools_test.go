package nbd

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/testcert"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func try(t *testing.T, tool string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, testenv.Tool(t, tool), args...)
	cmd.Dir = t.TempDir()
	out, err := cmd.CombinedOutput()
	must(t, ctx.Err())
	return string(out), err
}

func run(t *testing.T, tool string, args ...string) string {
	t.Helper()
	out, err := try(t, tool, args...)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", tool, args, err, out)
	}
	return out
}

// sparseImage makes a file with data in its first and sixth MiB.
func sparseImage(t *testing.T) (path string, content []byte) {
	content = make([]byte, testSize)
	random := rand.NewChaCha8([32]byte(append(u64(testenv.Seed(t)), make([]byte, 24)...)))
	_, _ = random.Read(content[:1<<20])
	_, _ = random.Read(content[5<<20 : 6<<20])
	path = filepath.Join(t.TempDir(), "image")
	must(t, os.WriteFile(path, content, 0o600))
	return path, content
}

func TestNBDInfo(t *testing.T) {
	d := disk.NewMemory(testSize)
	must(t, d.Write(t.Context(), fill(1, 1<<20), 1<<20))
	f := serve(t, ServerOptions{}, d)
	must(t, f.Add("é ro", Export{Disk: d, ReadOnly: true, Description: "a view"}))
	out := run(t, "nbdinfo", "--list", "nbd://"+f.addr)
	for _, want := range []string{
		"newstyle-fixed", `export="d"`, `export="é ro"`, "description: a view", "base:allocation", "is_read_only: true",
		"can_cache: true", "can_df: true", "can_fast_zero: true", "can_flush: true", "can_fua: true", "can_multi_conn: true",
		"can_trim: true", "can_zero: true", "block_size_minimum: 1\n", "block_size_maximum: 33554432",
	} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
	type extent struct{ Offset, Length, Type int }
	var got []extent
	must(t, json.Unmarshal([]byte(run(t, "nbdinfo", "--map", "--json", f.uri())), &got))
	if want := []extent{{0, 1 << 20, 3}, {1 << 20, 1 << 20, 0}, {2 << 20, 6 << 20, 3}}; !slices.Equal(got, want) {
		t.Fatalf("got %v", got)
	}
}

func TestNBDCopy(t *testing.T) {
	path, content := sparseImage(t)
	d := newFile(t, testSize)
	must(t, d.Write(t.Context(), fill('x', testSize), 0))
	uri := serve(t, ServerOptions{}, d).uri()
	run(t, "nbdcopy", "--flush", "--connections=4", path, uri)
	wantBytes(t, d, content, 0)
	run(t, "nbdcopy", uri, path+".back")
	if back, err := os.ReadFile(path + ".back"); err != nil || !bytes.Equal(back, content) {
		t.Fatalf("the copy differs (%v)", err)
	}
}

func TestNBDShell(t *testing.T) {
	const python = "/usr/bin/python3" // the one for which Debian installs the module
	if _, err := try(t, python, "-c", "import nbd"); err != nil {
		testenv.Skip(t, "python3-libnbd is not installed")
	}
	d := newHookDisk()
	d.set(func(_ context.Context, _ int, off int64) error {
		if off == 7<<20 {
			return &disk.Error{Class: disk.ErrMedium, Off: off + 512, Len: 512}
		}
		return nil
	})
	uri := serve(t, ServerOptions{}, d).uri()
	script, err := filepath.Abs("testdata/session.py")
	must(t, err)
	for _, mode := range []string{"structured", "simple", "unfixed"} {
		run(t, python, script, uri, mode)
	}
}

func TestQEMU(t *testing.T) {
	path, content := sparseImage(t)
	d := newFile(t, testSize)
	uri := serve(t, ServerOptions{}, d).uri()
	run(t, "qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", path, uri)
	wantBytes(t, d, content, 0)
	run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", path, uri)
	args := []string{"-f", "raw", "--discard=unmap", uri}
	for _, c := range []string{
		"write -f -P 7 3 70001", "read -P 7 3 70001", "write -z 5 9", "read -P 0 5 9", "aio_write -P 8 2M 3M", "aio_flush",
		"read -P 8 2M 3M", "write -z -u -n 2M 1M", "discard 3M 1M", "read -P 0 2M 2M", "flush",
	} {
		args = append(args, "-c", c)
	}
	if out := run(t, "qemu-io", args...); strings.Contains(out, "failed") {
		t.Fatal(out)
	}
	wantBytes(t, d, fill(8, 1<<20), 4<<20)
}

func TestFio(t *testing.T) {
	uri := serve(t, ServerOptions{}, newFile(t, 32<<20)).uri()
	for _, sizes := range []string{"512-16k", "4k-1m"} {
		run(t, "fio", "--name=verify", "--ioengine=nbd", "--uri="+uri, "--rw=randwrite", "--bsrange="+sizes, "--iodepth=32",
			"--numjobs=2", "--size=16m", "--offset_increment=16m", "--verify=crc32c", "--verify_fatal=1", "--end_fsync=1")
	}
}

func TestToolsOverTLS(t *testing.T) {
	ca, other := testcert.New(t), testcert.New(t)
	alice := ca.Dir(ca, "alice")
	path, content := sparseImage(t)
	d := disk.NewMemory(testSize)
	must(t, d.Write(t.Context(), content, 0))
	f := serve(t, ServerOptions{TLS: serverTLS(t, alice), RequireTLS: true}, nil)
	must(t, f.Add("d", Export{Disk: d, Allow: []string{"alice"}}))
	_, port, _ := net.SplitHostPort(f.addr)
	for who, dir := range map[string]string{
		"alice": alice, "bob": ca.Dir(ca, "bob"), "a stranger": ca.Dir(other, "alice"), "nobody": ca.Dir(nil, ""),
	} {
		out, err := try(t, "nbdcopy", "nbds://localhost:"+port+"/d?tls-certificates="+dir, "-")
		if ok := err == nil && out == string(content); ok != (who == "alice") {
			t.Errorf("libnbd as %s: %v: %.200q", who, err, out)
		}
		out, err = try(t, "qemu-img", "compare", "--object", "tls-creds-x509,id=t,endpoint=client,dir="+dir, "--image-opts",
			"driver=nbd,host=127.0.0.1,port="+port+",export=d,tls-creds=t", "driver=file,filename="+path)
		if (err == nil) != (who == "alice") {
			t.Errorf("QEMU as %s: %v: %s", who, err, out)
		}
	}
	if _, err := try(t, "nbdinfo", f.uri()); err == nil {
		t.Error("connected without TLS")
	}
}

// A foreignServer is nbdkit or qemu-nbd on a loopback socket that outlives it.
type foreignServer struct {
	t      *testing.T
	socket *os.File
	addr   string
	image  string
	stop   func()
}

func newForeignServer(t *testing.T) *foreignServer {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer l.Close()
	s := &foreignServer{t: t, addr: l.Addr().String(), image: filepath.Join(t.TempDir(), "image")}
	s.socket, err = l.File()
	must(t, err)
	t.Cleanup(func() { _ = s.socket.Close() })
	// qemu-nbd leaves this unset, and then waits 40 ms between a reply's chunks.
	must(t, syscall.SetsockoptInt(int(s.socket.Fd()), syscall.IPPROTO_TCP, syscall.TCP_NODELAY, 1))
	must(t, errors.Join(os.WriteFile(s.image, nil, 0o600), os.Truncate(s.image, 2<<20)))
	return s
}

// start hands over the socket as systemd would. IMAGE in an argument stands for the file.
func (s *foreignServer) start(tool string, args ...string) {
	line := []string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh", testenv.Tool(s.t, tool)}
	for _, arg := range args {
		line = append(line, strings.ReplaceAll(arg, "IMAGE", s.image))
	}
	cmd := exec.Command("sh", line...)
	cmd.ExtraFiles, cmd.Stderr = []*os.File{s.socket}, s.t.Output()
	must(s.t, cmd.Start())
	s.stop = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	s.t.Cleanup(s.stop)
}

func TestClientAgainstOtherServers(t *testing.T) {
	ca := testcert.New(t)
	dir := ca.Dir(ca, "peer")
	qemu := []string{"qemu-nbd", "--persistent", "--format=raw", "--discard=unmap", "IMAGE"}
	for name, line := range map[string][]string{
		"nbdkit":        {"nbdkit", "file", "IMAGE"},
		"nbdkit TLS":    {"nbdkit", "--tls=require", "--tls-verify-peer", "--tls-certificates=" + dir, "file", "IMAGE"},
		"nbdkit simple": {"nbdkit", "--mask-handshake=0", "--no-sr", "--filter=nozero", "file", "IMAGE"},
		"nbdkit blocks": {
			"nbdkit", "--filter=blocksize-policy", "file", "IMAGE",
			"blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=64K", "blocksize-error-policy=error",
		},
		"qemu-nbd":     qemu,
		"qemu-nbd TLS": append(slices.Clone(qemu), "--object", "tls-creds-x509,id=t,endpoint=server,dir="+dir, "--tls-creds=t"),
	} {
		t.Run(name, func(t *testing.T) {
			disktest.Run(t, func(t *testing.T) disk.Disk {
				s := newForeignServer(t)
				s.start(line[0], line[1:]...)
				if strings.HasSuffix(name, "TLS") {
					return connect(t, "nbds://"+s.addr+"?tls-certificates="+dir, ClientOptions{})
				}
				return connect(t, "nbd://"+s.addr, ClientOptions{})
			})
		})
	}
}

func TestResendToNBDKit(t *testing.T) {
	s := newForeignServer(t)
	line := []string{"--filter=cache", "file", "IMAGE", "cache=writeback"} // a cache that dies with the process
	s.start("nbdkit", line...)
	c := connect(t, "nbd://"+s.addr, ClientOptions{Reconnect: patience})
	must(t, c.Write(t.Context(), fill('a', 128<<10), 0))
	must(t, c.Write(t.Context(), fill('b', 64<<10), 0))
	s.stop()
	holds := func(want []byte) bool {
		image, err := os.ReadFile(s.image)
		must(t, err)
		return bytes.HasPrefix(image, want)
	}
	if !holds(fill(0, 128<<10)) {
		t.Fatal("nbdkit lost nothing, so this proves nothing")
	}
	s.start("nbdkit", line...)
	must(t, c.Flush(t.Context()))
	if !holds(append(fill('b', 64<<10), fill('a', 64<<10)...)) {
		t.Fatal("flushed writes are missing")
	}
}
