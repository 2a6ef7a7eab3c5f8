package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/lifetime"
	"github.com/vlsd-storage/vlsd/health/rate"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// rateFits is one drive model's entry in health rate --json.
type rateFits struct {
	Model    string        `json:"model"`
	Shape    float64       `json:"shape,omitempty"`
	Counters []counterRate `json:"counters"`
	Note     string        `json:"note,omitempty"`
}

type counterRate struct {
	Counter string `json:"counter"`
	*rate.Fit
	Note string `json:"note,omitempty"`
}

func healthRateCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rate FILE...",
		Short: "Fit the rate-process constants, and test their significance",
		Long: `Fit ln(mean life in days) = m - n·ln(count) for each drive model and error counter.

A FILE is as for "health fit", with columns for vlsd's counters, such as
medium_errors, or for SMART error counts, such as smart_5_raw, in their place.`,
		Example: "  vlsdctl health rate --fleet\n  vlsdctl health rate drive-stats/ --counters smart_5_raw,smart_187_raw",
	}
	names := cmd.Flags().StringSlice("counters", nil, "the `columns` to try (default: every error count)")
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		chosen, err := parseAttrs("--counters", *names)
		if err != nil {
			return err
		}
		in.options.Keep = func(a health.Attr) bool { return slices.Contains(chosen, a) || len(chosen) == 0 && a.CountsErrors() }
		byModel, perDay, err := in.lifetimes(ctx, files)
		if err != nil {
			return err
		}
		var all []rateFits
		found := false
		for _, model := range slices.Sorted(maps.Keys(byModel)) {
			counters := countersOf(byModel[model], in.options.Keep)
			found = found || len(counters) > 0
			all = append(all, fitRates(model, byModel[model], counters, perDay))
		}
		if !found && len(chosen) > 0 {
			return usageErrorf("missing column: %s", strings.Join(*names, ", "))
		} else if !found {
			return usageErrorf("missing column: medium_errors, smart_5_raw or another error count")
		}
		return report(a, all, func(w io.Writer) { printRates(w, all) })
	})
	in.allowFleet(cmd)
	return cmd
}

func parseAttrs(flag string, names []string) (attrs []health.Attr, err error) {
	for _, name := range names {
		a, ok := health.ParseAttr(strings.ToLower(strings.TrimSpace(name)))
		if !ok {
			return nil, usageErrorf("%s: %q is not a column such as smart_5_raw, smart_5_normalized or medium_errors", flag, name)
		}
		attrs = append(attrs, a)
	}
	return attrs, nil
}

func countersOf(drives []health.Lifetime, keep func(health.Attr) bool) []health.Attr {
	present := map[health.Attr]bool{}
	for _, d := range drives {
		for _, v := range d.Values {
			if keep(v.Attr) {
				present[v.Attr] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(present))
}

func fitRates(model string, drives []health.Lifetime, counters []health.Attr, perDay float64) rateFits {
	out := rateFits{Model: model, Counters: []counterRate{}}
	weibull, err := lifetime.Prepare(drives).Fit(lifetime.Weibull)
	if err != nil {
		out.Note = err.Error()
		return out
	}
	out.Shape = weibull.Shape
	for _, counter := range counters {
		c := counterRate{Counter: counter.String()}
		if fit, err := rate.FitFleet(drives, counter, weibull.Shape, perDay); err != nil {
			c.Note = err.Error()
		} else {
			c.Fit = &fit
		}
		out.Counters = append(out.Counters, c)
	}
	return out
}

func printRates(w io.Writer, all []rateFits) {
	for _, r := range all {
		if r.Note != "" {
			fmt.Fprintf(w, "%s: %s\n\n", driveModelName(r.Model), r.Note)
			continue
		}
		fmt.Fprintf(w, "%s: Weibull shape %.3f\n", driveModelName(r.Model), r.Shape)
		rows := [][]string{{"", "COUNTER", "n", "m", "BINS", "R", "t", "P", "SIGNIFICANT"}}
		for _, c := range r.Counters {
			if c.Fit == nil {
				rows = append(rows, []string{"", c.Counter, "-", "-", "-", "-", "-", "-", c.Note})
				continue
			}
			used := slices.DeleteFunc(slices.Clone(c.Bins), func(b rate.Bin) bool { return b.MeanLife == 0 })
			verdict := "no"
			if c.Significant {
				verdict = "yes"
			}
			rows = append(rows, []string{
				"", c.Counter, fmt.Sprintf("%.4f", c.N), fmt.Sprintf("%.3f", c.M), fmt.Sprint(len(used)),
				fmt.Sprintf("%.4f", c.R), fmt.Sprintf("%.3f", c.T), fmt.Sprintf("%.3g", c.P), verdict,
			})
		}
		table(w, rows)
		fmt.Fprintln(w)
	}
}

// remainingLife is health life --json.
type remainingLife struct {
	MeanLifeDays  float64 `json:"mean_life_days"`
	RemainingDays float64 `json:"remaining_days"`
	Replace       bool    `json:"replace"`
	Note          string  `json:"note,omitempty"`
}

func healthLifeCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "life --medium-errors N --age AGE",
		Short: "Estimate one drive's remaining life",
		Long: `Estimate one drive's remaining life from one error counter, by the rate-process model.

The constants are the published ones unless --n and --m give those of "health rate".`,
		Example: "  vlsdctl health life --medium-errors 10 --age 150d\n  vlsdctl health life --link-failures 40 --age 2y --n 0.31 --m 8.2",
		Args:    positional(),
	}
	flags := cmd.Flags()
	counts := map[health.Attr]*uint64{}
	var countFlags []string
	for counter := health.AbortedCommands; counter <= health.SMARTWarnings; counter++ {
		name := strings.ReplaceAll(counter.String(), "_", "-")
		counts[counter], countFlags = flags.Uint64(name, 0, "the drive's "+counter.String()), append(countFlags, name)
	}
	ageText := flags.String("age", "", "the drive's `age`, such as 150d or 3600h (required)")
	horizonText := flags.String("horizon", "60d", "replace a drive with no more than this `time` left")
	n, m := flags.Float64("n", 0, "the slope from health rate"), flags.Float64("m", 0, "the intercept from health rate")
	cmd.MarkFlagsOneRequired(countFlags...)
	cmd.MarkFlagsMutuallyExclusive(countFlags...)
	cmd.MarkFlagsRequiredTogether("n", "m")
	cmd.RunE = func(*cobra.Command, []string) error {
		if *ageText == "" {
			return usageErrorf("--age is missing")
		}
		age, err := healthapi.ParseDuration(*ageText)
		if err != nil {
			return usageErrorf("--age: %v", err)
		}
		horizon, err := healthapi.ParseDuration(*horizonText)
		if err != nil {
			return usageErrorf("--horizon: %v", err)
		}
		counter := health.AbortedCommands + health.Attr(slices.IndexFunc(countFlags, flags.Changed))
		model, published := rate.Paper(counter)
		switch fitted := flags.Changed("n"); {
		case fitted && !(math.Abs(*n) <= 10 && math.Abs(*m) <= 100):
			return usageErrorf("--n must be within 10 of zero, and --m within 100")
		case fitted:
			model = rate.Model{Counter: counter, N: *n, M: *m}
		case !published:
			return usageErrorf("there are no published constants for %s: give --n and --m from `vlsdctl health rate`", counter)
		}
		life := estimateLife(model, flags.Changed("n"), float64(*counts[counter]), healthapi.Duration(age).Days(), healthapi.Duration(horizon).Days())
		return report(a, life, life.print)
	}
	return cmd
}

func estimateLife(model rate.Model, fitted bool, count, ageDays, horizonDays float64) remainingLife {
	days, telling := model.Remaining(count, ageDays)
	life := remainingLife{MeanLifeDays: model.MeanLife(count), RemainingDays: days}
	switch {
	case !telling:
		life.Note = "A count of 0 or 1 says nothing, and age alone never condemns a drive."
	case !fitted && model.Counter != health.MediumErrors:
		life.Note = "This counter is acted on only with constants fitted to your own fleet."
	default:
		life.Replace = days <= horizonDays
	}
	return life
}

func (l remainingLife) print(w io.Writer) {
	verdict := "keep it"
	if l.Replace {
		verdict = "replace it"
	}
	fmt.Fprintf(w, "Mean life %.1f days, of which %.1f remain: %s.\n", l.MeanLifeDays, max(0, l.RemainingDays), verdict)
	if l.Note != "" {
		fmt.Fprintln(w, l.Note)
	}
}
