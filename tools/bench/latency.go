package main

import (
	"context"
	"fmt"
)

var latencyDepths = []int{1, 8, 32, 128}

// A scaling is the requests a second of one job on one slow array, by depth.
type scaling struct {
	members string
	job     job
	rates   []float64
}

// runLatency measures RAID6s whose members take 5 ms a call. The delay sets the
// pace, so one round is enough.
func (b *bench) runLatency(ctx context.Context, r *report) error {
	for _, n := range []int{6, 12, 24} {
		if err := b.slowArray(ctx, r, n, "one call at a time", func(ctx context.Context, s *server) error {
			var uris []string
			for range n {
				drive, err := b.start(ctx, "a slow drive", memberSize(0), slowDrive)
				if err != nil {
					return err
				}
				s.cleanups = append(s.cleanups, drive.close)
				uris = append(uris, fmt.Sprintf("%q", drive.uri))
			}
			return b.volume(arrayNode("raid6", n, func(i int) string { return uris[i] }))(ctx, s)
		}); err != nil {
			return err
		}
	}
	return b.slowArray(ctx, r, 6, "any number of calls", b.volume(arrayNode("raid6", 6, func(i int) string {
		return fmt.Sprintf("{type: fault, latency: 5ms, disk: %s}", fileNode(i, memberSize(0)))
	})))
}

func (b *bench) slowArray(ctx context.Context, r *report, n int, calls string, set setup) error {
	// Each member gets the same data, so that wide arrays have as many stripes to work
	// on at once. It is little, since no member's cache hides its delay anyway.
	const chunk = 64 << 10
	members, stripe := fmt.Sprint(n, ", ", calls), int64(n-2)*chunk
	fill := firstFill
	fill.block = 2 * stripe
	s, err := b.start(ctx, "`raid6` of "+members, max(min(b.size/32, 32*mib)/mib, 1)*mib*int64(n-2), set)
	if err != nil {
		return err
	}
	defer s.close()
	if _, err := s.measure(ctx, fill, 0, 0); err != nil {
		return err
	}
	for _, j := range []job{randRead, randWrite} {
		if !b.wants(j) {
			continue
		}
		line := scaling{members: members, job: j}
		for _, j.depth = range latencyDepths {
			result, err := s.measure(ctx, j, b.runtime, j.depth)
			if err != nil {
				return err
			}
			line.rates = append(line.rates, result.rate())
		}
		r.scalings = append(r.scalings, line)
		fmt.Fprintf(b.progress, "%s, %s: %.0f\n", s.name, j.name, line.rates)
	}
	return nil
}
