package e2e

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testcert"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
)

const tlsVolumes = `volumes:
  tank: {type: file, path: tank.img, size: 4MiB}
  private: {type: memory, size: 1MiB, allow: [web1]}
`

// withTLS prepares a daemon whose certificate ca signed, and returns the directory of its PEM files too.
func withTLS(t *testing.T, ca *testcert.Authority) (d *Daemon, dir string) {
	t.Helper()
	d = New(t)
	host, _, err := net.SplitHostPort(d.NBD)
	must(t, err)
	dir = ca.Dir(ca, "store", net.ParseIP(host))
	d.Args = []string{
		"--config", d.WriteFile("vlsd.yaml", tlsVolumes),
		"--tls-cert", filepath.Join(dir, "server-cert.pem"), "--tls-key", filepath.Join(dir, "server-key.pem"),
	}
	return d, dir
}

// uriWith is a volume's address for a client with the certificates in dir, or without TLS if dir is empty.
func (d *Daemon) uriWith(dir, volume string) string {
	if dir == "" {
		return d.URI(volume)
	}
	return "nbds://" + d.NBD + "/" + volume + "?tls-certificates=" + url.PathEscape(dir)
}

func TestCopyInAndOutOverTLS(t *testing.T) {
	t.Parallel()
	nbdcopy, ca := testenv.Tool(t, "nbdcopy"), testcert.New(t)
	d, dir := withTLS(t, ca)
	d.Args = append(d.Args, "--tls-ca", filepath.Join(dir, "ca-cert.pem"))
	d.Start()
	data := string(random(rand.New(rand.NewPCG(testenv.Seed(t), 0)), d.Volume("tank").Size))
	uri := d.uriWith(ca.Dir(ca, "web1"), "tank")
	d.Run(nbdcopy, "--flush", "--connections=4", "--threads=4", d.WriteFile("in.raw", data), uri)
	if d.read("tank.img") != data {
		t.Error("what was stored is not what went in")
	}
	d.Run(nbdcopy, uri, "out.raw")
	if d.read("out.raw") != data {
		t.Error("what came out is not what went in")
	}
	d.Stop()
}

func TestTLSFlagsDecideWhoIsServed(t *testing.T) {
	t.Parallel()
	nbdinfo, ca, other := testenv.Tool(t, "nbdinfo"), testcert.New(t), testcert.New(t)
	clients := map[string]string{
		"plain":     "",
		"anonymous": ca.Dir(nil, ""),
		"web1":      ca.Dir(ca, "web1"),
		"web2":      ca.Dir(ca, "web2"),
		"foreign":   ca.Dir(other, "web1"), // an allowed name, from another authority
	}
	verify := "--tls-ca=" + filepath.Join(clients["anonymous"], "ca-cert.pem")
	for name, c := range map[string]struct {
		flags []string
		// volumes has those that each client may use.
		volumes map[string]string
	}{
		"required":          {nil, map[string]string{"anonymous": "tank", "web1": "tank", "web2": "tank", "foreign": "tank"}},
		"optional":          {[]string{"--tls-optional"}, map[string]string{"plain": "tank", "anonymous": "tank", "web1": "tank", "web2": "tank", "foreign": "tank"}},
		"verified":          {[]string{verify}, map[string]string{"web1": "tank private", "web2": "tank"}},
		"optional verified": {[]string{verify, "--tls-optional"}, map[string]string{"plain": "tank", "web1": "tank private", "web2": "tank"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d, _ := withTLS(t, ca)
			d.Args = append(d.Args, c.flags...)
			d.Start()
			for client, dir := range clients {
				list := d.exec(nbdinfo, "--list", d.uriWith(dir, ""))
				for _, volume := range []string{"tank", "private"} {
					want := strings.Contains(c.volumes[client], volume)
					if r := d.exec(nbdinfo, "--size", d.uriWith(dir, volume)); (r.Code == 0) != want {
						t.Errorf("%s opens %s: want %v, got %+v", client, volume, want, r)
					}
					if strings.Contains(list.Stdout, `export="`+volume+`"`) != want {
						t.Errorf("%s sees %s: want %v, got %+v", client, volume, want, list)
					}
				}
			}
			d.Stop() // so no refusal was a crash
		})
	}
}

func TestTheLogSaysWhyClientsAreShutOut(t *testing.T) {
	t.Parallel()
	d, _ := withTLS(t, testcert.New(t))
	d.Start()
	if c, err := nbd.Dial(t.Context(), d.URI("tank"), nbd.ClientOptions{}); err == nil {
		_ = c.Close()
		t.Fatal("a client without TLS was served")
	}
	for _, why := range []string{"TLS is required", "without --tls-ca"} {
		testenv.Eventually(t, "the log says "+why, func() bool { return strings.Contains(d.Log(), why) })
	}
	r := d.Try("apply", "-f", d.Path("vlsd.yaml"))
	contains(t, r.Stdout+r.Stderr, "volume private: `allow` admits no client")
	d.Stop()
}

func TestBadTLSFilesStopTheStart(t *testing.T) {
	t.Parallel()
	ca := testcert.New(t)
	d, dir := withTLS(t, ca)
	good, absent, junk := d.Args, d.Path("absent.pem"), d.WriteFile("junk.pem", "not PEM\n")
	for _, c := range []struct{ flag, path, why string }{
		{"--tls-cert", absent, "no such file"},
		{"--tls-key", absent, "no such file"},
		{"--tls-ca", absent, "no such file"},
		{"--tls-cert", dir, "is a directory"},
		{"--tls-cert", junk, "PEM"},
		{"--tls-key", junk, "PEM"},
		{"--tls-ca", junk, "PEM"},
		{"--tls-key", filepath.Join(ca.Dir(ca, "other"), "server-key.pem"), "does not match"},
	} {
		d.Args = slices.Concat(good, []string{c.flag, c.path}) // the last of a repeated flag counts
		err := d.TryStart()
		if err == nil {
			t.Fatalf("vlsd started with %s %s", c.flag, c.path)
		}
		contains(t, err.Error(), "exit status 1", "TLS", c.path, c.why)
	}
	if _, err := os.Stat(d.Path("tank.img")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a start that failed made the volume: %v", err)
	}
}
