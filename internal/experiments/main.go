// Experiments reruns the VLSD paper's experiments on intermittent faults, and
// prints the tables of docs/experiments.md.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"strings"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
)

const (
	block = 4096
	bits  = 8 * block
	// batch is the length of the paper's benchmark. Each batch has a new volume.
	batch = 400
)

var rates = []float64{1e-8, 1e-7, 1e-6, 1e-5, 1e-4}

func main() {
	var e experiment
	flag.IntVar(&e.batches, "batches", 10, "batches of 400 reads in each cell")
	flag.Uint64Var(&e.seed, "seed", 1, "seed of the bit errors")
	flag.Parse()
	if err := e.print(context.Background(), os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

type experiment struct {
	batches int
	seed    uint64
}

// A subject is a graph, and the chance in theory that it reads a block rightly.
type subject struct {
	label, graph string
	theory       func(ber float64) float64
}

// An outcome counts reads. Those that are neither right nor wrong gave an error.
type outcome struct{ reads, right, wrong int }

func (o outcome) rate() float64 { return float64(o.right) / float64(o.reads) }

const faulty = "{type: fault, disk: {type: memory, size: 8MiB}}"

// clean is the chance that a block is read with no bit flipped.
func clean(ber float64) float64 { return math.Pow(1-ber, bits) }

// majority is the chance that most of n trials succeed, if each does with chance p.
func majority(n int, p float64) float64 {
	return distuv.Binomial{N: float64(n), P: p}.Survival(float64(n / 2))
}

func retried(retries int) subject {
	return subject{
		fmt.Sprint(retries),
		fmt.Sprintf("{type: retry, retries: %d, backoff: 0s, disk: {type: checksum, disk: %s}}", retries, faulty),
		func(ber float64) float64 { return 1 - math.Pow(1-clean(ber), float64(retries+1)) },
	}
}

func voted(copies int, by string) subject {
	s := subject{
		fmt.Sprintf("%d, by %s", copies, by),
		fmt.Sprintf("{type: vote, by: %s, members: [%s]}", by, strings.Repeat(faulty+", ", copies)),
		func(ber float64) float64 { return majority(copies, clean(ber)) },
	}
	if by == "bit" {
		s.theory = func(ber float64) float64 { return clean(majority(copies, ber)) }
	}
	return s
}

func (e experiment) print(ctx context.Context, w io.Writer) error {
	var retries, votes []subject
	for _, n := range []int{0, 1, 3, 15, 63, 256} {
		retries = append(retries, retried(n))
	}
	for _, by := range []string{"block", "bit"} {
		for _, n := range []int{3, 5, 7} {
			votes = append(votes, voted(n, by))
		}
	}
	fmt.Fprintf(w, "Right reads in %%, of %d in each cell, with theory in brackets.\n", e.batches*batch)
	return errors.Join(e.table(ctx, w, "Retries", retries), e.table(ctx, w, "Copies", votes))
}

func (e experiment) table(ctx context.Context, w io.Writer, title string, subjects []subject) error {
	fmt.Fprintf(w, "\n| %s |", title)
	for _, ber := range rates {
		fmt.Fprintf(w, " BER 1e%.0f |", math.Log10(ber))
	}
	fmt.Fprintf(w, " Wrong reads |\n|%s\n", strings.Repeat("---|", len(rates)+2))
	for _, s := range subjects {
		fmt.Fprintf(w, "| %s |", s.label)
		wrong := 0
		for _, ber := range rates {
			o, err := e.measure(ctx, s, ber)
			if err != nil {
				return fmt.Errorf("%s at %g: %w", s.graph, ber, err)
			}
			wrong += o.wrong
			fmt.Fprintf(w, " %.2f (%.2f) |", 100*o.rate(), 100*s.theory(ber))
		}
		fmt.Fprintf(w, " %d |\n", wrong)
	}
	return nil
}

func (e experiment) measure(ctx context.Context, s subject, ber float64) (o outcome, err error) {
	f, err := config.Parse([]byte("volumes: {v: "+s.graph+"}"), s.label, "/")
	rng := rand.New(rand.NewPCG(e.seed, math.Float64bits(ber)))
	for i := 0; i < e.batches && err == nil; i++ {
		err = o.addBatch(ctx, f.Volumes[0], ber, rng)
	}
	return o, err
}

// addBatch writes blocks to a new volume, and reads each back once through bit errors.
func (o *outcome) addBatch(ctx context.Context, spec *config.Volume, ber float64, rng *rand.Rand) error {
	v, err := graph.Create(ctx, spec, graph.Options{})
	if err != nil {
		return err
	}
	defer v.Close()
	data, got := make([]byte, batch*block), make([]byte, block)
	for i := range data {
		data[i] = byte(rng.Uint32())
	}
	// Reopening leaves nothing in a cache or a log, so every read meets the faults.
	if err := errors.Join(v.Disk().Write(ctx, data, 0), v.Reopen(ctx)); err != nil {
		return err
	}
	for _, l := range spec.Leaves() {
		if _, err := v.Fault(ctx, l.Member, []string{fmt.Sprint("ber=", ber), fmt.Sprint("seed=", rng.Uint64())}); err != nil {
			return err
		}
	}
	for off := 0; off < len(data); off += block {
		o.reads++
		if v.Disk().Read(ctx, got, int64(off)) != nil {
			continue
		}
		if bytes.Equal(got, data[off:off+block]) {
			o.right++
		} else {
			o.wrong++
		}
	}
	return nil
}
