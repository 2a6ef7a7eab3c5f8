package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"
)

var layoutNames = []string{"file", "variable", "vote", "raid6"}

// rivals gives each layout's peer, and the ratios to reach in the order of columns.
var rivals = map[string]struct {
	name    string
	setup   setup
	targets [5]float64
}{
	"file":     {"nbdkit file", nbdkitFile, [...]float64{1.2, 1.2, 1, 1, 1}},
	"variable": {"qemu-nbd, qcow2", qcow2, [...]float64{1.5, 1.5, 3, 3, 1}},
	"vote":     {"qemu-nbd, quorum of 3", quorum, [...]float64{2.5, 1.5, 10, 1.5, 1}},
	"raid6":    {"nbdkit on btrfs RAID6", btrfs, [...]float64{1.1, 1, 0.8, 0.6, 3}},
}

// A side is one of the two servers that a row compares.
type side struct {
	name  string
	size  int64
	setup setup
	after setup // once it is filled; may be nil
}

// A comparison is one row of the table. A job whose target is 0 is not run.
type comparison struct {
	sides   [2]side
	targets [5]float64
}

func (b *bench) comparison(row string) comparison {
	vlsd := func(layout, note string, size int64, after setup) side {
		return side{"`" + layout + "`" + note, size, b.volume(graph(layout, size)), after}
	}
	within20 := [...]float64{0.8, 0.8, 0.8, 0.8, 0}
	switch row {
	case "degraded":
		return comparison{
			[2]side{vlsd("raid6", ", two members lost", b.size, b.loseTwo), vlsd("raid6", ", healthy", b.size, nil)},
			[...]float64{0.5, 0, 0.5, 0, 0},
		}
	case "data":
		return comparison{[2]side{vlsd(b.layout, ", ten times the data", 10*b.size, nil), vlsd(b.layout, "", b.size, nil)}, within20}
	case "connections", "shallow", "control":
		name := ", 64 connections"
		if row == "shallow" {
			name += " of depth 1"
		}
		many := func(_ context.Context, s *server) error {
			s.connections, s.shallow = int(min(64, s.size/mib)), row == "shallow"
			return nil
		}
		if row == "control" { // what the client's 64 threads cost any server
			peer := rivals["file"]
			return comparison{[2]side{{peer.name + name, b.size, peer.setup, many}, {peer.name + ", one connection", b.size, peer.setup, nil}}, within20}
		}
		return comparison{[2]side{vlsd(b.layout, name, b.size, many), vlsd(b.layout, ", one connection", b.size, nil)}, within20}
	}
	rival := rivals[row]
	return comparison{[2]side{vlsd(row, "", b.size, nil), {rival.name, b.size, rival.setup, nil}}, rival.targets}
}

func (b *bench) runRow(ctx context.Context, row string, r *report) error {
	switch row {
	case "fill":
		return b.runFill(ctx, r)
	case "latency":
		return b.runLatency(ctx, r)
	}
	c := b.comparison(row)
	var servers [2]*server
	for i, side := range c.sides {
		s, err := b.start(ctx, side.name, side.size, side.setup)
		if err != nil {
			return err
		}
		defer s.close()
		if _, err = s.measure(ctx, firstFill, 0, 0); err == nil && side.after != nil {
			err = side.after(ctx, s)
		}
		if err != nil {
			return err
		}
		servers[i] = s
	}

	for _, j := range jobs {
		target := c.targets[column(j)]
		if target == 0 || !b.wants(j) {
			continue
		}
		err := b.alternate(r, c, j, target, func(side, round int) (sample, error) {
			return servers[side].measure(ctx, j, b.runtime, round)
		})
		if err == nil && servers[0].control != "" {
			err = b.profile(ctx, servers[0], row, j, b.runtime)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// runFill times the first pass over a new RAID6.
func (b *bench) runFill(ctx context.Context, r *report) error {
	c := b.comparison("raid6")
	fresh := func(side side, f func(*server) error) error {
		s, err := b.start(ctx, side.name, side.size, side.setup)
		if err != nil {
			return err
		}
		defer s.close()
		return f(s)
	}
	err := b.alternate(r, c, firstFill, 1, func(side, round int) (result sample, err error) {
		err = fresh(c.sides[side], func(s *server) error {
			result, err = s.measure(ctx, firstFill, 0, round)
			return err
		})
		return result, err
	})
	if err != nil || b.profiles == "" {
		return err
	}
	return fresh(c.sides[0], func(s *server) error { return b.profile(ctx, s, "raid6", firstFill, 0) })
}

// alternate measures one cell. The sides take turns to go first, so that a drift
// in the machine's speed favours neither.
func (b *bench) alternate(r *report, c comparison, j job, target float64, measure func(side, round int) (sample, error)) error {
	cell := cell{names: [2]string{c.sides[0].name, c.sides[1].name}, job: j, target: target}
	for round := range b.rounds {
		var pair [2]sample
		for turn := range pair {
			side := (round + turn) % 2
			var err error
			if pair[side], err = measure(side, round); err != nil {
				return err
			}
		}
		cell.rounds = append(cell.rounds, pair)
	}
	r.cells = append(r.cells, cell)
	fmt.Fprintf(b.progress, "%s, %s: %s\n", cell.names[0], j.title, cell.ratio())
	return nil
}

// measure runs j once.
func (s *server) measure(ctx context.Context, j job, d time.Duration, round int) (result sample, err error) {
	mallocs, err := s.countMallocs(ctx, func() error {
		cpu, machine := s.cpu(), readTicks()
		result, err = fio(ctx, s, j, d, round)
		result.cpu, result.stolen = s.cpu()-cpu, machine.stolenSince()
		return err
	})
	result.mallocs, result.peakRSS = mallocs, s.peakRSS()
	if err == nil && j.writes() {
		err = s.settle(ctx)
	}
	return result, err
}

// profile runs j once more, if profiles are wanted, and saves vlsd's.
func (b *bench) profile(ctx context.Context, s *server, row string, j job, d time.Duration) error {
	if b.profiles == "" {
		return nil
	}
	if err := os.MkdirAll(b.profiles, 0o755); err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error {
		_, err := s.measure(ctx, j, d, b.rounds)
		return err
	})
	g.Go(func() error {
		data, err := s.pprof(ctx, fmt.Sprint("profile?seconds=", math.Ceil(b.runtime.Seconds())+1))
		if err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(b.profiles, row+"-"+j.name+".prof"), data, 0o644)
	})
	return g.Wait()
}
