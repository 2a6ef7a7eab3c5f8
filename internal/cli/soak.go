package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/soak"
)

func init() { register(groupTest, soakCommand) }

func soakCommand(a *app) *cobra.Command {
	var o soak.Options
	var path, duration string
	var verbose bool
	cmd := &cobra.Command{
		Use:   "soak -f FILE [VOLUME]",
		Short: "Test a layout under faults and crashes, on scratch disks",
		Long: `Build the volumes of a YAML file on small simulated drives, in memory, and run a
verified workload under a seeded schedule of faults, crashes and repairs. The
paths and URIs in the file are never opened, and vlsd is not needed.

While the faults are within a layout's redundancy, every call must succeed and
the volume must recover in full. Beyond it, errors are allowed but wrong bytes
are not. The exit code is 6 after any violation.`,
		Example: `  vlsdctl soak -f tank.yaml --duration 10m
  vlsdctl soak -f tank.yaml tank --seed 7 --rounds 10 --verbose`,
		Args: positional("[VOLUME]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			volumes, err := soakVolumes(cmd, path, args)
			if err != nil {
				return err
			}
			if o.Rounds < 0 || o.Rounds == 0 && cmd.Flags().Changed("rounds") {
				return usageErrorf("--rounds must be at least 1")
			}
			if o.Rounds == 0 || cmd.Flags().Changed("duration") {
				if o.Duration, err = config.ParseDuration(duration); err != nil || o.Duration == 0 {
					return usageErrorf("--duration: %q is not a length of time such as 30s or 20m", duration)
				}
			}
			if !cmd.Flags().Changed("seed") {
				o.Seed = uint64(rand.Uint32())
			}
			if verbose {
				o.Log = func(line string) { fmt.Fprintln(a.err, oneLine(line)) }
			}
			r, err := soak.Run(cmd.Context(), volumes, o)
			if err != nil && !errors.Is(err, context.Canceled) {
				return err
			}
			if err := report(a, r, func(w io.Writer) { printSoak(w, r) }); err != nil {
				return err
			}
			if len(r.Violations) > 0 {
				v := r.Violations[0]
				return troubleErrorf("%s", describe.Count(len(r.Violations), "violation")).WithHint("%s", "repeat the first one's schedule with "+
					describe.Command("soak", "-f", path, v.Volume, "--seed", strconv.FormatUint(v.Seed, 10), "--rounds", strconv.Itoa(v.Round), "--verbose"))
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&path, "file", "f", "", "the YAML `file`, or - for standard input")
	cmd.Flags().StringVar(&duration, "duration", "1m", "how long to run, unless only --rounds is given")
	cmd.Flags().IntVar(&o.Rounds, "rounds", 0, "stop after this many rounds of each volume")
	cmd.Flags().Uint64Var(&o.Seed, "seed", 0, "the same seed gives the same schedule (default random)")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "print each round's plan on standard error")
	return cmd
}

func soakVolumes(cmd *cobra.Command, path string, only []string) ([]*config.Volume, error) {
	f, err := loadSpec(cmd, path)
	switch {
	case err != nil:
		return nil, err
	case len(f.Volumes) == 0:
		return nil, usageErrorf("%s has no volumes", path)
	case len(only) == 0:
		return f.Volumes, nil
	}
	var names []string
	for _, v := range f.Volumes {
		if v.Name == only[0] {
			return []*config.Volume{v}, nil
		}
		names = append(names, v.Name)
	}
	return nil, api.Errorf(api.NotFound, "%s has no volume %q%s", path, only[0], config.Suggest(only[0], names)).
		WithHint("`vlsdctl check` lists a file's volumes")
}

func printSoak(w io.Writer, r soak.Report) {
	byKind := func(counts map[string]int64) string {
		var total int64
		var parts []string
		for _, kind := range slices.Sorted(maps.Keys(counts)) {
			total += counts[kind]
			parts = append(parts, fmt.Sprintf("%s %d", kind, counts[kind]))
		}
		if total == 0 {
			return "0"
		}
		return fmt.Sprintf("%d (%s)", total, strings.Join(parts, ", "))
	}
	table(w, [][]string{
		{"seed", strconv.FormatUint(r.Seed, 10)},
		{"time", time.Duration(r.Seconds * float64(time.Second)).Round(time.Second / 10).String()},
		{"rounds", fmt.Sprintf("%d (%d beyond the redundancy)", r.Rounds, r.Beyond)},
		{"operations", fmt.Sprintf("%d (%d failed where the promises allow it)", r.Operations, r.Errors)},
		{"verified", byteSize(r.Verified)},
		{"faults", byKind(r.Faults)},
		{"crashes", byKind(r.Crashes)},
		{"repairs", byKind(r.Repairs)},
		{"violations", strconv.Itoa(len(r.Violations))},
	})
	for _, v := range r.Violations {
		fmt.Fprintf(w, "\n%s\n", oneLine(v.String()))
	}
}
