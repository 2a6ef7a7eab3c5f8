package cluster

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"strings"
	"time"
)

const (
	tokenPrefix = "vlsd1-"
	secretSize  = 16
)

// A token tells a new node where the cluster is, how to know it, and how to be let in.
type token struct {
	pin    []byte // SHA-256 of the CA's certificate
	secret []byte
	addrs  []string
}

func (t token) String() string {
	b := bytes.Join([][]byte{t.pin, t.secret, []byte(strings.Join(t.addrs, ","))}, nil)
	b = binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(b)
}

func parseToken(s string) (token, error) {
	const fixed = sha256.Size + secretSize
	text, ok := strings.CutPrefix(strings.TrimSpace(s), tokenPrefix)
	b, err := base64.RawURLEncoding.DecodeString(text)
	end := len(b) - crc32.Size
	if !ok || err != nil || end <= fixed || binary.LittleEndian.Uint32(b[end:]) != crc32.Checksum(b[:end], castagnoli) {
		return token{}, errors.New("the join token is cut short or mistyped; copy the whole line that `vlsdctl cluster token` prints")
	}
	return token{b[:sha256.Size], b[sha256.Size:fixed], strings.Split(string(b[fixed:end]), ",")}, nil
}

// secretHash is what the cluster stores, so that a backup lets nobody in.
func secretHash(secret []byte) string {
	sum := sha256.Sum256(secret)
	return hex.EncodeToString(sum[:])
}

// tlsConfig trusts only a server that the pinned CA vouches for.
func (t token) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protoJoin},
		InsecureSkipVerify: true, // VerifyConnection takes its place
		VerifyConnection: func(cs tls.ConnectionState) error {
			chain := cs.PeerCertificates
			if len(chain) != 2 || !bytes.Equal(pinOf(chain[1].Raw), t.pin) {
				return errorf(ErrRefused, "it is not a node of the cluster that made the token")
			}
			roots := x509.NewCertPool()
			roots.AddCert(chain[1])
			_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots})
			return err
		},
	}
}

// Token returns a token with which any number of nodes can join until expires.
func (n *Node) Token(ctx context.Context, expires time.Time) (string, error) {
	if n.Standalone() {
		return "", errorf(ErrRefused, "this vlsd is standalone; restart it with --node NAME --cluster ADDR to found a cluster")
	}
	t := token{pin: pinOf(n.id.CACert), secret: make([]byte, secretSize), addrs: []string{n.id.Addr}}
	rand.Read(t.secret)
	for _, p := range n.Nodes() {
		if p.Up && p.Voter && p.Name != n.id.Name && len(t.addrs) < 3 {
			t.addrs = append(t.addrs, p.Addr)
		}
	}
	if _, err := n.propose(ctx, command{Op: opToken, Token: secretHash(t.secret), Expires: expires, Now: time.Now()}); err != nil {
		return "", err
	}
	return t.String(), nil
}
