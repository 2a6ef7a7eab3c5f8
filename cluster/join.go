package cluster

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	joinTimeout    = 30 * time.Second
	maxJoinRequest = 4 << 10
	maxJoinReply   = 1 << 20
)

type joinRequest struct {
	Secret []byte `json:"secret"`
	ID     string `json:"id"`
	Name   string `json:"name"`
	Addr   string `json:"addr"`
}

type joinReply struct {
	Error string `json:"error,omitempty"`
	// Final means that asking again will not help.
	Final  bool              `json:"final,omitempty"`
	CACert []byte            `json:"ca_cert,omitempty"`
	CAKey  []byte            `json:"ca_key,omitempty"`
	Seeds  map[string]string `json:"seeds,omitempty"`
}

// join asks the token's nodes, in turn, to let id in.
func join(ctx context.Context, t token, id *identity) error {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	var last error
	for {
		refusals := 0
		for _, addr := range t.addrs {
			rep, err := askToJoin(ctx, t, addr, joinRequest{t.secret, id.ID, id.Name, id.Addr})
			if err == nil {
				id.CACert, id.CAKey, id.Seeds = rep.CACert, rep.CAKey, rep.Seeds
				return nil
			}
			if last == nil || ctx.Err() == nil {
				last = fmt.Errorf("joining through %s: %w", addr, err)
			}
			if errors.Is(err, ErrRefused) {
				refusals++
			}
			if rep.Final {
				return last
			}
		}
		if refusals == len(t.addrs) || !pause(ctx, pingInterval) {
			return last
		}
	}
}

func askToJoin(ctx context.Context, t token, addr string, req joinRequest) (rep joinReply, err error) {
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: linkTimeout}, Config: t.tlsConfig()}
	c, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return rep, err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	if err = json.NewEncoder(c).Encode(req); err == nil {
		err = json.NewDecoder(io.LimitReader(c, maxJoinReply)).Decode(&rep)
	}
	if err == nil && rep.Error != "" {
		err = errors.New(rep.Error)
	}
	return rep, err
}

// serveJoin answers a peer that has shown no certificate.
func (n *Node) serveJoin(c net.Conn) {
	defer c.Close()
	defer context.AfterFunc(n.ctx, func() { c.Close() })()
	_ = c.SetReadDeadline(time.Now().Add(handshakeTimeout))
	var req joinRequest
	if json.NewDecoder(io.LimitReader(c, maxJoinRequest)).Decode(&req) != nil {
		return
	}
	var rep joinReply
	if err := n.letIn(req); err != nil {
		n.log.Warn("a node could not join", "from", c.RemoteAddr(), "error", err)
		rep = joinReply{Error: err.Error(), Final: errors.Is(err, ErrRefused)}
	} else {
		rep = joinReply{CACert: n.id.CACert, CAKey: n.id.CAKey, Seeds: map[string]string{}}
		for _, p := range n.peers() {
			rep.Seeds[p.ID] = p.Addr
		}
	}
	_ = c.SetWriteDeadline(time.Now().Add(handshakeTimeout))
	_ = json.NewEncoder(c).Encode(rep) // the node asks again if this is lost
}

func (n *Node) letIn(req joinRequest) error {
	c := command{Op: opJoin, Token: secretHash(req.Secret), Now: time.Now(), Node: peer{ID: req.ID, Name: req.Name, Addr: req.Addr}}
	// Checked here first, so that a stranger cannot fill the log.
	var err error
	n.read(func(s *state) { err = s.checkToken(c.Token, c.Now) })
	if err != nil {
		return err
	}
	if err := errors.Join(checkName(req.Name), checkName(req.ID), checkAddr(req.Addr)); err != nil {
		return errorf(ErrRefused, "%v", err)
	}
	_, err = n.propose(n.ctx, c)
	return err
}

func checkAddr(addr string) error {
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		return fmt.Errorf("bad cluster address %q: use HOST:PORT", addr)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		return fmt.Errorf("other nodes cannot dial %s; name this machine's address in --cluster, or add --advertise HOST:PORT", addr)
	}
	return nil
}
