package nbd

import (
	"crypto/tls"
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
)

// Listen listens on "host:port" or "unix:PATH". It replaces a socket that a dead
// process left at PATH, and nothing else.
func Listen(addr string) (net.Listener, error) {
	path, unix := strings.CutPrefix(addr, "unix:")
	if !unix {
		return net.Listen("tcp", addr)
	}
	if path == "" {
		return nil, errors.New("listen: unix: needs a path")
	}
	l, err := net.Listen("unix", path)
	if errors.Is(err, syscall.EADDRINUSE) && staleSocket(path) && os.Remove(path) == nil {
		return net.Listen("unix", path)
	}
	return l, err
}

func staleSocket(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	c, err := net.Dial("unix", path)
	if err == nil {
		_ = c.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// TLSFiles are the paths of PEM files.
type TLSFiles struct {
	CA   string // the authority that must have signed the peer's certificate
	Cert string // our certificate
	Key  string // its private key
}

// Server returns a configuration for ServerOptions. With a CA, every TLS client
// must present a certificate that it signed.
func (f TLSFiles) Server() (*tls.Config, error) {
	if f.Cert == "" {
		return nil, errors.New("a TLS server needs a certificate and its key")
	}
	config, err := dial.LoadTLS(f.CA, f.Cert, f.Key)
	if err != nil {
		return nil, err
	}
	if f.CA != "" {
		config.ClientCAs, config.ClientAuth = config.RootCAs, tls.RequireAndVerifyClientCert
	}
	config.SessionTicketsDisabled = true // connections are long, so resumption buys nothing
	return config, nil
}

// Client returns a configuration for ClientOptions. Without a CA it trusts the
// system's authorities. Cert and Key are optional.
func (f TLSFiles) Client() (*tls.Config, error) { return dial.LoadTLS(f.CA, f.Cert, f.Key) }

// A URI says where an export is.
type URI struct {
	Network string // "tcp" or "unix"
	Address string // host:port, or the socket's path
	Export  string
	TLS     bool
}

// ParseURI checks an nbd://, nbds://, nbd+unix:// or nbds+unix:// URI. It does no I/O.
func ParseURI(s string) (URI, error) {
	t, err := dial.Parse(s)
	return URI{t.Network, t.Address, t.Export, t.TLS}, err
}
