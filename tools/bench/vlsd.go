package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
)

func fileNode(i int, size int64) string {
	return fmt.Sprintf("{type: file, path: d%d.img, size: %d}", i, size)
}

// arrayNode is an array whose members are made by member.
func arrayNode(kind string, n int, member func(i int) string) string {
	members := make([]string, n)
	for i := range members {
		members[i] = member(i)
	}
	return fmt.Sprintf("{type: %s, members: [%s]}", kind, strings.Join(members, ", "))
}

// memberSize leaves room beside the data for the log and other metadata.
func memberSize(data int64) int64 { return max(1<<30, (data+data/4)/mib*mib) }

// graph is the YAML of a layout that holds size bytes, with every default.
func graph(layout string, size int64) string {
	member := func(data int64) func(int) string {
		return func(i int) string { return fileNode(i, memberSize(data)) }
	}
	switch layout {
	case "variable":
		return fmt.Sprintf("{type: variable, size: %d, disk: %s}", size, member(size)(0))
	case "vote":
		return arrayNode("vote", 3, member(size))
	case "raid6":
		return arrayNode("raid6", 6, member(size/4))
	}
	return fileNode(0, size)
}

func (b *bench) volume(node string) setup {
	return func(ctx context.Context, s *server) error {
		s.uri += "/bench"
		s.control, s.defers = s.path("control.sock"), strings.Contains(node, "members:")
		if err := os.WriteFile(s.path("vlsd.yaml"), []byte("volumes:\n  bench: "+node+"\n"), 0o600); err != nil {
			return err
		}
		return b.launchVlsd(ctx, s, "--config", "vlsd.yaml")
	}
}

func (b *bench) launchVlsd(ctx context.Context, s *server, args ...string) error {
	args = append(args, "--state", "state", "--socket", s.control, "--listen", "127.0.0.1:"+s.port, "--http", "127.0.0.1:0")
	return s.launch(ctx, command(ctx, b.vlsd, args...))
}

// loseTwo restarts a RAID6 with two of its members deleted.
func (b *bench) loseTwo(ctx context.Context, s *server) error {
	s.stop()
	if err := errors.Join(os.Remove(s.path("d0.img")), os.Remove(s.path("d1.img"))); err != nil {
		return err
	}
	return b.launchVlsd(ctx, s)
}

// pprof fetches one of Go's profiles from vlsd's control socket.
func (s *server) pprof(ctx context.Context, what string) ([]byte, error) {
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", s.control)
		},
	}}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/debug/pprof/"+what, nil)
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", req.URL.Path, resp.Status)
	}
	return io.ReadAll(resp.Body)
}

// countMallocs returns how many heap objects vlsd allocates while f runs, or -1
// for a peer. Asking allocates too, so it asks twice first and takes that off.
func (s *server) countMallocs(ctx context.Context, f func() error) (int64, error) {
	if s.control == "" {
		return -1, f()
	}
	var counts [3]int64
	for i := range counts {
		if i == 2 {
			if err := f(); err != nil {
				return 0, err
			}
		}
		text, err := s.pprof(ctx, "heap?debug=1")
		if err != nil {
			return 0, err
		}
		if counts[i] = numberAfter(string(text), "# Mallocs ="); counts[i] == 0 {
			return 0, errors.New("the heap profile has no count of allocations")
		}
	}
	return max(0, counts[2]-counts[1]-(counts[1]-counts[0])), nil
}
