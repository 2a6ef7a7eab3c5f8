// Package dial parses NBD URIs and performs the client's side of the handshake,
// for both the client disk and the kernel's driver.
package dial

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// A Target is a parsed URI.
type Target struct {
	Network, Address, Export string
	TLS                      bool

	hostname     string
	certificates string
	skipVerify   bool
}

// Parse reads a URI as doc/uri.md in NetworkBlockDevice/nbd defines it.
func Parse(uri string) (Target, error) {
	t, err := parse(uri)
	if err != nil {
		return Target{}, fmt.Errorf("bad NBD URI %q: %w", uri, err)
	}
	return t, nil
}

func parse(uri string) (Target, error) {
	u, err := url.Parse(uri)
	if err != nil {
		return Target{}, errors.Unwrap(err)
	}
	scheme, unix := strings.CutSuffix(u.Scheme, "+unix")
	if scheme != "nbd" && scheme != "nbds" || u.Opaque != "" {
		return Target{}, errors.New("it must start with nbd://, nbds://, nbd+unix:// or nbds+unix://")
	}
	if strings.Contains(uri, "#") {
		return Target{}, errors.New("write # as %23")
	}
	t := Target{Network: "unix", Export: strings.TrimPrefix(u.Path, "/"), TLS: scheme == "nbds"}
	if len(t.Export) > wire.MaxString || strings.ContainsRune(t.Export, 0) {
		return t, errors.New("an export's name has at most 4096 bytes, and no NUL")
	}
	t.hostname = cmp.Or(u.Hostname(), "localhost")
	if !unix {
		port := cmp.Or(u.Port(), "10809")
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return t, fmt.Errorf("port %s is not between 1 and 65535", port)
		}
		t.Network, t.Address = "tcp", net.JoinHostPort(t.hostname, port)
	} else if u.Host != "" {
		return t, errors.New("a Unix socket has no host: write nbd+unix:///EXPORT?socket=PATH")
	}
	// Outside forms, a plus sign is not a space.
	query, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	if err != nil {
		return t, err
	}
	for key, values := range query {
		if len(values) > 1 {
			return t, fmt.Errorf("parameter %q is given twice", key)
		}
		if err := t.set(key, values[0]); err != nil {
			return t, err
		}
	}
	if t.Address == "" {
		return t, errors.New("it needs ?socket=PATH")
	}
	return t, nil
}

func (t *Target) set(key, value string) error {
	switch {
	case key == "socket" && t.Network == "unix":
		t.Address = value
		if name, abstract := strings.CutPrefix(value, "\x00"); abstract {
			t.Address = "@" + name
		}
	case key == "socket":
		return errors.New("socket= needs the scheme nbd+unix")
	case strings.HasPrefix(key, "tls-") && !t.TLS:
		return fmt.Errorf("%s= needs the scheme nbds", key)
	case key == "tls-hostname":
		t.hostname = value
	case key == "tls-certificates":
		t.certificates = value
	case key == "tls-verify-peer":
		verify, err := strconv.ParseBool(value)
		if err != nil {
			return errors.New("tls-verify-peer must be 0 or 1")
		}
		t.skipVerify = !verify
	case key == "tls-type":
		if value != "x509" {
			return errors.New("the only tls-type is x509")
		}
	case !strings.HasPrefix(key, "x-"):
		return fmt.Errorf("unknown parameter %q", key)
	}
	return nil
}

// tlsConfig completes base, which may be nil, from the URI.
func (t Target) tlsConfig(base *tls.Config) (*tls.Config, error) {
	config := base.Clone()
	if config == nil {
		var ca, cert, key string
		if dir := t.certificates; dir != "" {
			// These are the names that libnbd and QEMU use.
			ca = filepath.Join(dir, "ca-cert.pem")
			if _, err := os.Stat(filepath.Join(dir, "client-cert.pem")); err == nil {
				cert, key = filepath.Join(dir, "client-cert.pem"), filepath.Join(dir, "client-key.pem")
			}
		}
		var err error
		if config, err = LoadTLS(ca, cert, key); err != nil {
			return nil, err
		}
	}
	config.ServerName = cmp.Or(config.ServerName, t.hostname)
	config.InsecureSkipVerify = config.InsecureSkipVerify || t.skipVerify
	return config, nil
}

// LoadTLS reads PEM files into RootCAs and Certificates. Any path may be empty.
func LoadTLS(ca, cert, key string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if (cert == "") != (key == "") {
		return nil, errors.New("a TLS certificate and its key must be given together")
	}
	if cert != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("TLS certificate %s with key %s: %w", cert, key, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if ca != "" {
		pem, err := os.ReadFile(ca)
		if err != nil {
			return nil, fmt.Errorf("TLS authority: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("TLS authority: %s holds no PEM certificate", ca)
		}
	}
	return config, nil
}
