package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// A cell is one job on the two sides of a comparison.
type cell struct {
	names  [2]string
	job    job
	target float64
	rounds [][2]sample
}

// over returns the least, the median and the greatest of f over the rounds.
func (c cell) over(f func(pair [2]sample) float64) (lo, median, hi float64) {
	var values []float64
	for _, pair := range c.rounds {
		values = append(values, f(pair))
	}
	slices.Sort(values)
	n := len(values)
	return values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1]
}

func (c cell) median(side int, f func(sample) float64) float64 {
	_, m, _ := c.over(func(pair [2]sample) float64 { return f(pair[side]) })
	return m
}

// Beyond this share of stolen time, a cell says more about the hypervisor than the servers.
const noisy = 0.1

// ratio compares the two runs of each round, which were next to each other in time.
func (c cell) ratio() string {
	lo, median, hi := c.over(func(pair [2]sample) float64 { return pair[0].rate() / pair[1].rate() })
	verdict := fmt.Sprintf("≥ %g", c.target)
	if median < c.target {
		verdict = fmt.Sprintf("**misses %g**", c.target)
	}
	if _, stolen, _ := c.over(func(pair [2]sample) float64 { return max(pair[0].stolen, pair[1].stolen) }); stolen > noisy {
		verdict += fmt.Sprintf(", *%.0f%% stolen*", 100*stolen)
	}
	return fmt.Sprintf("%.2f× (%.2f–%.2f) %s", median, lo, hi, verdict)
}

func (c cell) speed(side int) string {
	rate := c.median(side, sample.rate)
	if c.job.block == mib {
		return humanize.Comma(int64(rate)) + " MiB/s"
	}
	return humanize.Comma(int64(rate)) + "/s"
}

func (c cell) cpu(side int) string {
	return fmt.Sprintf("%.1f", c.median(side, func(s sample) float64 { return float64(s.cpu.Microseconds()) / float64(s.requests) }))
}

func (c cell) memory(side int) string {
	return fmt.Sprint(c.rounds[len(c.rounds)-1][side].peakRSS / mib)
}

func column(j job) int { return slices.Index(columns, j) }

type report struct {
	cells    []cell
	scalings []scaling
}

func (r *report) print(w io.Writer, b *bench) {
	if len(r.cells)+len(r.scalings) == 0 {
		return
	}
	fmt.Fprintf(w, "\n%s\n\n%s of data; %d rounds of %v.\n", machine(b), humanize.IBytes(uint64(b.size)), b.rounds, b.runtime)
	r.printRatios(w)
	r.printDetails(w)

	head := []string{"RAID6 members, 5 ms a call", "4 KiB requests a second"}
	for _, depth := range latencyDepths {
		head = append(head, fmt.Sprint("depth ", depth))
	}
	var rows [][]string
	for _, s := range r.scalings {
		row := []string{s.members, strings.Replace(s.job.name, "rand", "random ", 1)}
		for _, rate := range s.rates {
			row = append(row, humanize.Comma(int64(rate)))
		}
		rows = append(rows, row)
	}
	table(w, head, rows)
}

func (r *report) printRatios(w io.Writer) {
	head := []string{"vlsd", "Against"}
	for _, j := range columns {
		head = append(head, j.title)
	}
	var rows, fills [][]string
	for _, c := range r.cells {
		if c.job == firstFill {
			fills = append(fills, []string{c.names[0], c.names[1], c.ratio()})
			continue
		}
		if len(rows) == 0 || [2]string(rows[len(rows)-1]) != c.names {
			rows = append(rows, append(c.names[:], make([]string, len(columns))...))
		}
		rows[len(rows)-1][2+column(c.job)] = c.ratio()
	}
	table(w, head, rows)
	table(w, []string{"vlsd", "Against", firstFill.title}, fills)
}

func (r *report) printDetails(w io.Writer) {
	var rows [][]string
	for _, c := range r.cells {
		both := func(f func(int) string) string { return f(0) + " : " + f(1) }
		mallocs := ""
		if n := c.median(0, func(s sample) float64 { return float64(s.mallocs) / float64(s.requests) }); n >= 0 {
			mallocs = fmt.Sprintf("%.2f", n)
		}
		rows = append(rows, []string{c.names[0], c.job.title, both(c.speed), both(c.cpu), both(c.memory), mallocs})
	}
	table(w, []string{"vlsd", "Job", "Speed, vlsd : other", "CPU µs a request", "Peak MiB resident", "Allocations a request"}, rows)
}

// table prints nothing if there are no rows.
func table(w io.Writer, head []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(w, "\n| %s |\n|%s\n", strings.Join(head, " | "), strings.Repeat("---|", len(head)))
	for _, row := range rows {
		fmt.Fprintf(w, "| %s |\n", strings.Join(row, " | "))
	}
}
