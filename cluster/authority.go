package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"sync"
	"time"
)

const (
	caLifetime   = 100 * 365 * 24 * time.Hour
	certLifetime = 30 * 24 * time.Hour
	// clockSkew is how far apart the nodes' clocks may be.
	clockSkew = 24 * time.Hour
)

// authority is the cluster's CA. Every node has its key and signs its own
// certificates, which live only in memory. So none can expire, however long
// the node was off or cut off.
type authority struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
	pool *x509.CertPool
	node string // the id that certificates name
	now  func() time.Time

	mu   sync.Mutex
	leaf *tls.Certificate
}

func pinOf(caCert []byte) []byte {
	sum := sha256.Sum256(caCert)
	return sum[:]
}

// newCA returns a certificate and its key, in DER.
func newCA() (cert, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "vlsd cluster " + newID()},
		NotBefore: time.Unix(0, 0), NotAfter: time.Now().Add(caLifetime),
		KeyUsage: x509.KeyUsageCertSign, IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}
	if cert, err = x509.CreateCertificate(rand.Reader, template, template, private.Public(), private); err != nil {
		return nil, nil, err
	}
	key, err = x509.MarshalECPrivateKey(private)
	return cert, key, err
}

func newAuthority(id *identity) (*authority, error) {
	a := &authority{pool: x509.NewCertPool(), node: id.ID, now: time.Now}
	var err error
	if a.cert, err = x509.ParseCertificate(id.CACert); err != nil {
		return nil, fmt.Errorf("the cluster's CA: %w", err)
	}
	if a.key, err = x509.ParseECPrivateKey(id.CAKey); err != nil {
		return nil, fmt.Errorf("the cluster's CA: %w", err)
	}
	a.pool.AddCert(a.cert)
	return a, nil
}

// certificate returns this node's, with a new key once half its life is gone.
func (a *authority) certificate() (*tls.Certificate, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := a.now()
	if a.leaf != nil && now.After(a.leaf.Leaf.NotBefore) && a.leaf.Leaf.NotAfter.Sub(now) > certLifetime/2 {
		return a.leaf, nil
	}
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject: pkix.Name{CommonName: a.node}, DNSNames: []string{hostOf(a.node)},
		NotBefore: now.Add(-clockSkew), NotAfter: now.Add(certLifetime),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, a.cert, private.Public(), a.key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	// The CA goes along so that a joining node can check it against its token.
	a.leaf = &tls.Certificate{Certificate: [][]byte{der, a.cert.Raw}, PrivateKey: private, Leaf: leaf}
	return a.leaf, nil
}

func hostOf(id string) string { return id + ".vlsd.invalid" }

// serverConfig demands a certificate of the cluster's for every protocol but joining.
func (a *authority) serverConfig() *tls.Config {
	config := func(auth tls.ClientAuthType, protocols ...string) *tls.Config {
		return &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: protocols, ClientAuth: auth, ClientCAs: a.pool, Time: a.now,
			SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return a.certificate() },
		}
	}
	joining := config(tls.NoClientCert, protoJoin)
	members := config(tls.RequireAndVerifyClientCert, protoRaft, protoCall, protoStream)
	members.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if len(hello.SupportedProtos) == 1 && hello.SupportedProtos[0] == protoJoin {
			return joining, nil
		}
		return nil, nil
	}
	return members
}

func (a *authority) clientConfig(id, protocol string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protocol}, RootCAs: a.pool, ServerName: hostOf(id), Time: a.now,
		DynamicRecordSizingDisabled: true,
		GetClientCertificate:        func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return a.certificate() },
	}
}
