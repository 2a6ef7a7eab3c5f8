// Package packaging_test builds the packages, and uses them as an admin would.
package packaging_test

import (
	"debug/elf"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const version = "1.2.3~test"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return string(out)
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func TestPackages(t *testing.T) {
	for _, tool := range []string{"make", "dpkg", "dpkg-deb", "man", "systemd-analyze"} {
		testenv.Tool(t, tool)
	}
	// Another architecture, or -trimpath, compiles every dependency again.
	dist, arches := t.TempDir(), []string{runtime.GOARCH}
	args := []string{"package", "VERSION=" + version, "DIST=" + dist}
	if testenv.IsLong() {
		arches = []string{"amd64", "arm64"}
	} else {
		args = append(args, "ARCHES="+runtime.GOARCH, "RELEASE_FLAGS=")
	}
	run(t, "..", "make", args...)
	run(t, dist, "sha256sum", "--check", "SHA256SUMS")

	for _, arch := range arches {
		deb, name := "vlsd_"+version+"_"+arch+".deb", "vlsd-"+version+"-linux-"+arch
		root, tarball := filepath.Join(dist, arch), filepath.Join(dist, name)
		contains(t, run(t, dist, "dpkg-deb", "--field", deb), "Version: "+version+"\n", "Architecture: "+arch+"\n")
		run(t, dist, "dpkg-deb", "--raw-extract", deb, root)
		run(t, root, "md5sum", "--check", "DEBIAN/md5sums")
		run(t, dist, "tar", "-xf", name+".tar.gz")
		contains(t, read(t, tarball+"/lib/systemd/system/vlsd.service"), "\nExecStart=/usr/local/bin/vlsd ")
		contains(t, read(t, root+"/usr/share/doc/vlsd/THIRD-PARTY"), "github.com/hashicorp/raft v", "Mozilla Public License")

		for _, program := range []string{root + "/usr/bin/vlsd", root + "/usr/bin/vlsdctl", tarball + "/bin/vlsd", tarball + "/bin/vlsdctl"} {
			wantStatic(t, program, map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64}[arch])
			if arch == runtime.GOARCH {
				contains(t, run(t, dist, program, "--version"), filepath.Base(program)+" "+version+"\n")
			}
		}
	}

	root := filepath.Join(dist, runtime.GOARCH)
	t.Run("manual", func(t *testing.T) { checkManual(t, root) })
	t.Run("units", func(t *testing.T) { checkUnits(t, root) })
	t.Run("service", func(t *testing.T) { checkService(t, root) })
	t.Run("dpkg", func(t *testing.T) { checkPurge(t, filepath.Join(dist, "vlsd_"+version+"_"+runtime.GOARCH+".deb")) })
}

// checkPurge installs the package under a scratch root, scripts and all, and purges it.
func checkPurge(t *testing.T, deb string) {
	root := t.TempDir()
	run(t, root, "mkdir", "-p", "var/lib/dpkg/updates", "var/lib/vlsd")
	run(t, root, "touch", "var/lib/dpkg/status", "var/lib/vlsd/state")
	dpkg := []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "dpkg", "--root", root, "--log", root + "/log", "--force-not-root", "--force-script-chrootless"}
	run(t, root, "env", append(dpkg, "--install", deb)...)
	contains(t, run(t, root, "usr/bin/vlsd", "--version"), version)
	run(t, root, "env", append(dpkg, "--purge", "vlsd")...)
	if left := run(t, root, "find", "-type", "f", "-path", "*vlsd*"); left != "./var/lib/vlsd/state\n" {
		t.Errorf("after a purge, want only the state:\n%s", left)
	}
}

func wantStatic(t *testing.T, path string, machine elf.Machine) {
	f, err := elf.Open(path)
	must(t, err)
	defer f.Close()
	if f.Machine != machine || f.Section(".interp") != nil {
		t.Errorf("%s is not a static program for %v", path, machine)
	}
}

func checkManual(t *testing.T, root string) {
	man := func(page string) string { return run(t, root, "man", "--warnings", "-M", root+"/usr/share/man", page) }
	contains(t, man("vlsd"), "--listen address", "vlsdctl(8)")
	contains(t, man("vlsdctl"), "vlsdctl-apply(8)", "Exit codes:")
	contains(t, man("vlsdctl-health-fit"), "EXAMPLES", "--json")
	if page := man("vlsdctl-attach"); strings.Contains(page, "warning:") {
		t.Error(page)
	}

	// The completion script asks the program itself. The function stands in for
	// the one of Debian's bash-completion that splits the command line.
	const tab = `_get_comp_words_by_ref() { cur=sta prev=vlsdctl words=(usr/bin/vlsdctl sta) cword=1; }
		. usr/share/bash-completion/completions/vlsdctl; __start_vlsdctl 2>/dev/null; echo "<${COMPREPLY[*]}>"`
	contains(t, run(t, root, "bash", "-c", tab), "<status>")
	contains(t, read(t, root+"/usr/share/zsh/vendor-completions/_vlsdctl"), "#compdef vlsdctl")
	contains(t, read(t, root+"/usr/share/fish/vendor_completions.d/vlsdctl.fish"), "complete -c vlsdctl")
}

func checkUnits(t *testing.T, root string) {
	dir := t.TempDir()
	for _, name := range []string{"vlsd.service", "vlsd-attach@.service"} {
		unit := strings.ReplaceAll(read(t, root+"/usr/lib/systemd/system/"+name), "=/usr/bin/", "="+root+"/usr/bin/")
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(unit), 0o644))
	}
	// It only warns of a key that it does not know, and also of the machine's own units.
	if out := run(t, dir, "systemd-analyze", "verify", "--man=no", "./vlsd.service", "./vlsd-attach@nbd0.service"); strings.Contains(out, "vlsd") {
		t.Error(out)
	}
	attach := execStart(t, root, "vlsd-attach@.service", "$OPTIONS", "--help", "$URIS", "nbd://127.0.0.1/tank")
	contains(t, run(t, dir, attach[0], attach[1:]...), "--foreground")
}

// execStart returns a unit's command, with each old string replaced by its new one.
func execStart(t *testing.T, root, unit string, oldNew ...string) []string {
	_, line, _ := strings.Cut(read(t, root+"/usr/lib/systemd/system/"+unit), "\nExecStart=")
	line, _, _ = strings.Cut(line, "\n")
	return strings.Fields(root + strings.NewReplacer(oldNew...).Replace(line))
}

// checkService runs the unit's command as systemd would, but in a scratch folder.
func checkService(t *testing.T, root string) {
	dir := t.TempDir()
	notify, err := net.ListenPacket("unixgram", dir+"/notify")
	must(t, err)
	defer notify.Close()
	await := func(state string) {
		must(t, notify.SetReadDeadline(time.Now().Add(time.Minute)))
		for buf := make([]byte, 1024); ; {
			n, _, err := notify.ReadFrom(buf)
			must(t, err)
			if strings.Contains(string(buf[:n]), state) {
				return
			}
		}
	}

	args := execStart(t, root, "vlsd.service",
		"/var/lib/vlsd", dir+"/state", "/run/vlsd", dir, "$VLSD_ARGS", "--listen 127.0.0.1:0 --http 127.0.0.1:0")
	vlsd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	vlsd.Dir, vlsd.Stderr, vlsd.Env = dir, t.Output(), []string{"NOTIFY_SOCKET=" + dir + "/notify"}
	must(t, vlsd.Start())
	t.Cleanup(func() { _ = vlsd.Wait() })
	await("READY=1")

	const config = "volumes:\n  thin: {type: variable, size: 1PiB, disk: {type: file, path: thin.img, size: 16MiB}}\n"
	must(t, os.WriteFile(dir+"/thin.yaml", []byte(config), 0o644))
	ctl := func(args ...string) string {
		return run(t, dir, root+"/usr/bin/vlsdctl", append([]string{"--socket", dir + "/control.sock"}, args...)...)
	}
	ctl("apply", "-f", "thin.yaml")
	contains(t, ctl("status"), "thin", "healthy")

	must(t, vlsd.Process.Signal(syscall.SIGTERM))
	await("STOPPING=1")
	must(t, vlsd.Wait())
}

func TestInstallAndUninstall(t *testing.T) {
	testenv.Tool(t, "make")
	dest := filepath.Join(t.TempDir(), "staging area")
	args := []string{"PREFIX=/opt/v", "DESTDIR=" + dest, "OUT=" + t.TempDir()}
	run(t, "..", "make", append(args, "install")...)
	contains(t, run(t, dest, "opt/v/bin/vlsdctl", "--version"), "vlsdctl ")
	contains(t, read(t, dest+"/opt/v/lib/systemd/system/vlsd-attach@.service"), "\nExecStart=/opt/v/bin/vlsdctl ")
	contains(t, run(t, dest, "find", "-type", "f"), "share/man/man8/vlsd.8.gz", "share/doc/vlsd/configs/alerts.yml")

	run(t, "..", "make", append(args, "uninstall")...)
	if left := run(t, dest, "find", "-type", "f"); left != "" {
		t.Errorf("left behind:\n%s", left)
	}
}
