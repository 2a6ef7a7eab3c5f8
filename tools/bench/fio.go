package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
)

const mib = 1 << 20

// A job is one of fio's workloads.
type job struct {
	name, title string
	pattern     string // fio's rw
	block       int64
	depth       int
	flushEach   bool
}

var (
	randRead  = job{"randread", "4 KiB random read, depth 32", "randread", 4096, 32, false}
	randWrite = job{"randwrite", "4 KiB random write, depth 32", "randwrite", 4096, 32, false}
	seqRead   = job{"read", "1 MiB read, depth 8", "read", mib, 8, false}
	seqWrite  = job{"write", "1 MiB overwrite, depth 8", "write", mib, 8, false}
	flushed   = job{"flush", "4 KiB write + flush, depth 1", "randwrite", 4096, 1, true}
	firstFill = job{"fill", "first fill, 1 MiB, depth 8", "write", mib, 8, false}

	// jobs is in running order. Small writes come last, so that they do not
	// fragment a copy-on-write peer before its reads are measured.
	jobs = []job{randRead, seqRead, seqWrite, randWrite, flushed}
	// columns is in printing order.
	columns = []job{randRead, randWrite, seqRead, seqWrite, flushed}
)

func (j job) writes() bool { return strings.HasSuffix(j.pattern, "write") }

// A sample is one run of a job on one server.
type sample struct {
	requests int64
	elapsed  time.Duration // with the closing flush
	cpu      time.Duration // of the server's process
	mallocs  int64         // of vlsd; -1 for a peer
	peakRSS  int64
	stolen   float64 // share of the machine's time that its hypervisor gave to others
}

func (s sample) rate() float64 { return float64(s.requests) / s.elapsed.Seconds() }

// fio runs j for d, or once over the data if d is 0.
func fio(ctx context.Context, s *server, j job, d time.Duration, seed int) (sample, error) {
	// Each connection has a share of the data, so that sequential ones do not
	// follow each other through the processor's cache.
	share := max(s.size/int64(s.connections)/mib, 1) * mib
	if s.shallow {
		j.depth = 1
	}
	// fio touches its buffers before the clock starts only if a job may write. With
	// 64 connections they are 512 MiB, whose first touch would be most of a run.
	if j.pattern == "read" {
		j.pattern = "rw"
	}
	args := []string{
		"--name=bench", "--thread", "--ioengine=nbd", "--uri=" + s.uri, "--output-format=json", "--group_reporting",
		"--rw=" + j.pattern, fmt.Sprint("--bs=", j.block), fmt.Sprint("--iodepth=", j.depth),
		fmt.Sprint("--numjobs=", s.connections), fmt.Sprint("--size=", share), fmt.Sprint("--offset_increment=", share),
		"--rwmixread=100", "--norandommap", fmt.Sprint("--randseed=", seed+1), "--end_fsync=1",
		"--exitall", // so that connections which started late add nothing outside the timed span
	}
	if j.flushEach {
		args = append(args, "--fsync=1")
	}
	if d > 0 {
		args = append(args, "--time_based", fmt.Sprintf("--runtime=%dms", d.Milliseconds()))
	}
	ctx, cancel := context.WithTimeoutCause(ctx, d+10*time.Minute, errors.New("fio hung"))
	defer cancel()
	out, err := output(ctx, "fio", args...)
	if err != nil {
		return sample{}, fmt.Errorf("%s on %s: %w\n%s", j.name, s.name, err, s.logTail())
	}
	return parseFio(out)
}

func parseFio(out []byte) (sample, error) {
	type direction struct {
		Requests int64 `json:"total_ios"`
		Millis   int64 `json:"runtime"`
	}
	var result struct {
		Jobs []struct {
			Error       int
			Read, Write direction
		}
	}
	// The nbd engine prints a line for each connection first.
	if err := json.NewDecoder(bytes.NewReader(out[max(0, bytes.IndexByte(out, '{')):])).Decode(&result); err != nil {
		return sample{}, fmt.Errorf("fio's output: %w", err)
	}
	if len(result.Jobs) != 1 || result.Jobs[0].Error != 0 {
		return sample{}, fmt.Errorf("fio failed: %+v", result.Jobs)
	}
	r, w := result.Jobs[0].Read, result.Jobs[0].Write
	s := sample{requests: r.Requests + w.Requests, elapsed: time.Duration(max(r.Millis, w.Millis)) * time.Millisecond}
	if s.requests == 0 || s.elapsed == 0 {
		return sample{}, errors.New("fio did no I/O")
	}
	return s, nil
}
