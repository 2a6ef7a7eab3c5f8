// Command bench measures vlsd beside other NBD servers with fio, and prints the
// ratios as Markdown. docs/performance.md describes the method.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
)

// A bench is one run of the command.
type bench struct {
	vlsd     string
	dir      string // scratch
	size     int64
	rounds   int
	runtime  time.Duration
	jobs     []string // empty: all
	layout   string
	profiles string
	progress io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) (err error) {
	b := &bench{progress: stderr}
	rows, err := b.parse(args)
	if err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp(b.dir, "vlsd-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()

	// One row's failure, such as a missing peer, does not cost the others.
	var r report
	for _, row := range rows {
		if ctx.Err() == nil {
			if e := b.runRow(ctx, row, &r); e != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", row, e))
			}
		}
	}
	r.print(stdout, b)
	return cmp.Or(context.Cause(ctx), err)
}

func (b *bench) parse(args []string) (rows []string, err error) {
	allRows := slices.Concat(layoutNames, []string{"fill", "degraded", "data", "connections", "shallow", "control", "latency"})
	var allJobs []string
	for _, j := range jobs {
		allJobs = append(allJobs, j.name)
	}

	f := flag.NewFlagSet("bench", flag.ContinueOnError)
	f.SetOutput(b.progress)
	list := func(name string, all []string, into *[]string) {
		f.Func(name, "comma-separated `list` from "+strings.Join(all, ",")+" (default all)", func(s string) error {
			*into = strings.Split(s, ",")
			for _, item := range *into {
				if !slices.Contains(all, item) {
					return fmt.Errorf("%q is not one of %s", item, strings.Join(all, ", "))
				}
			}
			return nil
		})
	}
	rows = allRows
	list("rows", allRows, &rows)
	list("jobs", allJobs, &b.jobs)
	f.IntVar(&b.rounds, "rounds", 3, "alternating rounds for each cell")
	f.DurationVar(&b.runtime, "time", 1500*time.Millisecond, "length of one run, before its closing flush")
	size := f.String("size", "1GiB", "data to fill and work on")
	f.StringVar(&b.layout, "layout", "raid6", "what the rows data, connections and shallow measure: "+strings.Join(layoutNames, ", "))
	f.StringVar(&b.dir, "dir", "/var/tmp", "where the scratch files go")
	f.StringVar(&b.vlsd, "vlsd", "bin/vlsd", "the program to measure")
	f.StringVar(&b.profiles, "profile", "", "write a CPU profile of vlsd for each cell to this `folder`, from a run of its own")
	if err := f.Parse(args); err != nil {
		return nil, err
	}

	n, err := humanize.ParseBytes(*size)
	b.size = int64(n)
	switch {
	case f.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q", f.Arg(0))
	case err != nil || n < 16*mib || n > 1<<40 || n%mib != 0:
		return nil, fmt.Errorf("-size %s: want whole MiB, from 16MiB to 1TiB", *size)
	case b.rounds < 1 || b.runtime < time.Millisecond:
		return nil, errors.New("-rounds and -time must be positive")
	case !slices.Contains(layoutNames, b.layout):
		return nil, fmt.Errorf("-layout %s: want one of %s", b.layout, strings.Join(layoutNames, ", "))
	}
	if b.dir, err = filepath.Abs(b.dir); err != nil {
		return nil, err
	}
	b.vlsd, err = filepath.Abs(b.vlsd)
	return rows, err
}

func (b *bench) wants(j job) bool { return len(b.jobs) == 0 || slices.Contains(b.jobs, j.name) }
