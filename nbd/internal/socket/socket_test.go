package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"golang.org/x/net/nettest"
	"golang.org/x/sync/errgroup"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// pair returns an adopted end of a loopback connection, and a plain one.
func pair() (*Conn, net.Conn, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	plain, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		return nil, nil, err
	}
	accepted, err := l.Accept()
	if err != nil {
		return nil, nil, err
	}
	c, ok := Adopt(accepted).(*Conn)
	if !ok {
		return nil, nil, errors.New("it was not adopted")
	}
	c.MayLinger = func() bool { return true }
	return c, plain, nil
}

func TestIsAConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		c, plain, err := pair()
		other := Adopt(plain)
		return c, other, func() { _, _ = c.Close(), other.Close() }, err
	})
}

func TestWritevSurvivesAFullSocket(t *testing.T) {
	c, plain, err := pair()
	if err != nil {
		t.Fatal(err)
	}
	defer plain.Close()
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	var buffers [][]byte
	for i := range 3000 {
		buffers = append(buffers, bytes.Repeat([]byte{byte(i), byte(i >> 8), 7}, rng.IntN(2)*rng.IntN(10_000)))
	}
	want := slices.Concat(buffers...)
	var g errgroup.Group
	var sent int
	g.Go(func() (err error) {
		sent, err = c.Writev(buffers)
		return errors.Join(err, c.Close())
	})
	got, err := io.ReadAll(plain)
	if err = errors.Join(err, g.Wait()); err != nil || sent != len(want) || !bytes.Equal(got, want) {
		t.Errorf("sent %d and got %d of %d bytes, or wrong ones: %v", sent, len(got), len(want), err)
	}
}

func TestNoWakeUpIsLost(t *testing.T) {
	for _, linger := range []bool{false, true} {
		c, plain, err := pair()
		if err != nil {
			t.Fatal(err)
		}
		c.MayLinger = func() bool { return linger }
		var g errgroup.Group
		g.Go(func() error {
			_, err := io.CopyBuffer(c, c, make([]byte, 2))
			return errors.Join(err, c.Close())
		})
		rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
		for i := 0; i < 3000 && err == nil; i++ {
			p := make([]byte, 1+rng.IntN(3))
			if _, err = plain.Write(p); err == nil {
				_, err = io.ReadFull(plain, p)
			}
		}
		if err := errors.Join(err, plain.Close(), g.Wait()); err != nil {
			t.Error(err)
		}
	}
}
