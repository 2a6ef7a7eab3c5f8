package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/health/orf"
)

func bindForestFlags(f *pflag.FlagSet, c *orf.Config) {
	f.Float64Var(&c.FalseAlarms, "false-alarms", c.FalseAlarms, "the `share` of healthy drives that may ever alarm")
	f.IntVar(&c.Days, "days", c.Days, "predict failure within this many days")
	f.Int64Var(&c.Seed, "seed", c.Seed, "seed of all that is random")
	f.IntVar(&c.Trees, "trees", c.Trees, "trees in the forest")
	f.IntVar(&c.MaxDepth, "max-depth", c.MaxDepth, "levels in a tree")
	f.IntVar(&c.Tests, "tests", c.Tests, "random tests tried for each split")
	f.Float64Var(&c.LambdaP, "lambda-p", c.LambdaP, "mean times that a tree takes a sample from before a failure")
	f.Float64Var(&c.LambdaN, "lambda-n", c.LambdaN, "mean times that a tree takes any other sample")
	f.Float64Var(&c.MinSamples, "min-samples", c.MinSamples, "samples that a leaf takes before it tries to split")
	f.Float64Var(&c.MinGain, "min-gain", c.MinGain, "Gini gain that a split must exceed")
	f.Float64Var(&c.MinLeaf, "min-leaf", c.MinLeaf, "samples needed on each side of a split")
	f.Float64Var(&c.MinAge, "min-age", c.MinAge, "samples that a tree takes before it may be replaced")
	f.Float64Var(&c.MaxOOBError, "max-oob-error", c.MaxOOBError, "out-of-bag error above which a tree is replaced")
	f.Float64Var(&c.DriveShare, "drive-share", c.DriveShare, "`share` of the drives that each tree learns from")
	f.BoolVar(&c.Trends, "trends", c.Trends, "add features for how fast the error counts rise")
	f.BoolVar(&c.Focus, "focus", c.Focus, "weight the days on which a healthy drive has new errors")
	f.BoolVar(&c.Replay, "replay", c.Replay, "regrow trees from a bounded sample of the past")
	f.BoolVar(&c.Latch, "latch", c.Latch, "score a drive by the highest risk that it has had")
}

// forestFlags adds the forest's flags, and returns the function that reads them.
func forestFlags(cmd *cobra.Command) func() (orf.Config, error) {
	flags := cmd.Flags()
	bindForestFlags(flags, new(orf.Default()))
	paper := flags.Bool("paper", false, "start from the published settings instead of the tuned ones")
	names := flags.StringSlice("attributes", nil, "the `columns` to learn from")
	return func() (orf.Config, error) {
		cfg := orf.Default()
		if *paper {
			cfg = orf.Paper()
		}
		// Only the flags that were given apply, on top of either start.
		given := pflag.NewFlagSet("", pflag.ContinueOnError)
		bindForestFlags(given, &cfg)
		attrs, err := parseAttrs("--attributes", *names)
		if len(attrs) > 0 {
			cfg.Attrs = attrs
		}
		flags.Visit(func(f *pflag.Flag) {
			if given.Lookup(f.Name) != nil {
				err = errors.Join(err, given.Set(f.Name, f.Value.String()))
			}
		})
		if err = errors.Join(err, cfg.Check()); err != nil {
			return cfg, usageErrorf("%v", err)
		}
		return cfg, nil
	}
}

func (a *app) warnUntrained(untrained []orf.Untrained) {
	for _, u := range untrained {
		a.warn(fmt.Sprintf("nothing learnt for %s: %s", driveModelName(u.DriveModel), u.Reason))
	}
}

// learningError gives data with nothing to learn the exit code of bad input.
func learningError(err error) error {
	if errors.Is(err, orf.ErrNothingToLearn) {
		return usageErrorf("%v", err)
	}
	return err
}

func healthTrainCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "train FILE... --model OUT",
		Short: "Train a failure predictor for each drive model",
		Long: `Train an online random forest for each drive model, and set its alarm to a false alarm rate per drive.

A FILE has daily rows as Backblaze publishes them: date, serial_number, model,
failure, and columns such as smart_5_raw. Rows may come in any order.`,
		Example: "  vlsdctl health train data_Q1_2018.zip data_Q2_2018.zip --model fleet.orf",
	}
	config := forestFlags(cmd)
	path := cmd.Flags().String("model", "", "the model `file` to write (required)")
	compact := cmd.Flags().Bool("compact", false, "leave out the kept samples, from which vlsd would regrow trees")
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		cfg, err := config()
		if err != nil {
			return err
		}
		if err := checkModelPath(*path, files); err != nil {
			return err
		}
		in.options.Keep = cfg.Uses
		return in.daily(ctx, files, func(rows *drivestats.Daily) error {
			set, untrained, err := orf.Train(ctx, rows, cfg)
			if err != nil {
				return learningError(err)
			}
			a.warnUntrained(untrained)
			return saveModels(a, set, *path, *compact)
		})
	})
	return cmd
}

// checkModelPath fails early, and keeps a slip of the hand from overwriting the data.
func checkModelPath(path string, inputs []string) error {
	if path == "" {
		return usageErrorf("--model is missing")
	}
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return usageErrorf("--model: %v", err)
	}
	out, err := os.Stat(path)
	for _, input := range inputs {
		if in, inErr := os.Stat(input); err == nil && inErr == nil && os.SameFile(in, out) {
			return usageErrorf("--model %s is also an input", path)
		}
	}
	return nil
}

func saveModels(a *app, set orf.Set, path string, compact bool) error {
	var infos []orf.Info
	rows := [][]string{{"MODEL", "SAMPLES", "FAILED", "HEALTHY", "THRESHOLD", "IN VLSD IT WILL"}}
	for _, m := range set {
		if compact {
			m.Compact()
		}
		info, use := m.Info(), "only advise: too few drives"
		if info.Trusted {
			use = "act"
		}
		infos = append(infos, info)
		rows = append(rows, []string{
			driveModelName(info.DriveModel), fmt.Sprint(info.Samples), fmt.Sprint(info.Failures), fmt.Sprint(info.Healthy),
			fmt.Sprintf("%.4f", info.Threshold), use,
		})
	}
	var file bytes.Buffer
	if err := set.Write(&file); err != nil {
		return err
	}
	if err := replaceFile(path, file.Bytes()); err != nil {
		return err
	}
	return report(a, infos, func(w io.Writer) {
		table(w, rows)
		fmt.Fprintf(w, "Wrote %s (%s).\n", oneLine(path), byteSize(int64(file.Len())))
	})
}

func healthFeaturesCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "features FILE...",
		Short: "Choose the attributes that predict failure",
		Long: `Choose the attributes that predict failure, among all the columns of daily rows.

A rank-sum test at 1% drops those whose value and change are alike before a failure
and otherwise. The rest are left out one at a time, and stay out if detection holds.`,
		Example: "  vlsdctl health features drive-stats/ --drive-model ST4000DM000",
	}
	config := forestFlags(cmd)
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		cfg, err := config()
		if err != nil {
			return err
		}
		if !cmd.Flags().Changed("attributes") {
			cfg.Attrs = nil
			for a := range health.SMARTWarnings {
				cfg.Attrs = append(cfg.Attrs, a+1)
			}
		}
		in.options.Keep = cfg.Uses
		return in.daily(ctx, files, func(rows *drivestats.Daily) error {
			selections, untrained, err := orf.Select(ctx, rows, cfg)
			if err != nil {
				return learningError(err)
			}
			a.warnUntrained(untrained)
			return report(a, selections, func(w io.Writer) {
				for _, s := range selections {
					printSelection(w, s)
				}
			})
		})
	})
	return cmd
}

func printSelection(w io.Writer, s orf.Selection) {
	fmt.Fprintf(w, "%s: %s detected out of bag\n", driveModelName(s.DriveModel), percentOf(s.Detection))
	rows := [][]string{{"", "ATTRIBUTE", "P", "P OF CHANGE", "LOSS WITHOUT", "VERDICT"}}
	var kept []string
	for _, c := range s.Attributes {
		change, loss, verdict := "-", "-", "no difference"
		if c.ChangeP != nil {
			change = fmt.Sprintf("%.2g", *c.ChangeP)
		}
		if c.Loss != nil {
			loss, verdict = percentOf(*c.Loss), "redundant"
		}
		if c.Kept {
			verdict, kept = "kept", append(kept, c.Attribute)
		}
		rows = append(rows, []string{"", c.Attribute, fmt.Sprintf("%.2g", c.P), change, loss, verdict})
	}
	if table(w, rows); len(kept) > 0 {
		fmt.Fprintf(w, "Train with: --attributes %s\n", strings.Join(kept, ","))
	}
	fmt.Fprintln(w)
}
