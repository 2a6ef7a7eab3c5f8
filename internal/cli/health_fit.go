package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/lifetime"
	"github.com/vlsd-storage/vlsd/internal/survivalplot"
)

const maxPlotPanels = 24

// lifeFit is one drive model's entry in health fit --json.
type lifeFit struct {
	Model    string `json:"model"`
	Drives   int    `json:"drives"`
	Failures int    `json:"failures"`
	// Excluded counts the drives that were watched for no time at all.
	Excluded     int                                     `json:"excluded"`
	Unit         string                                  `json:"unit"`
	AFR          *float64                                `json:"afr"`
	AFRInterval  *lifetime.Interval                      `json:"afr_interval,omitempty"`
	Best         *lifetime.Family                        `json:"best"`
	Phase        string                                  `json:"phase,omitempty"`
	Weibull      *lifetime.Fit                           `json:"weibull,omitempty"`
	Exponential  *lifetime.Fit                           `json:"exponential,omitempty"`
	LogNormal    *lifetime.Fit                           `json:"lognormal,omitempty"`
	FailuresOnly *lifetime.Fit                           `json:"weibull_failures_only,omitempty"`
	Regression   map[lifetime.Family]lifetime.Regression `json:"regression,omitempty"`
	Notes        []string                                `json:"notes,omitempty"`

	data *lifetime.Data
	fits []lifetime.Fit
}

func healthFitCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fit FILE...",
		Short: "Fit survival curves to each drive model",
		Long: `Fit exponential, Weibull and log-normal curves to each drive model, by maximum likelihood.

A FILE has a row per drive, with power_on_hours (or age_days) and failure, and
optionally entry_hours (or entry_days) and model; or daily rows with smart_9_raw.
Results are in the unit of the input, and intervals are 95%.`,
		Example: "  vlsdctl health fit lifetimes.csv --plot survival.png\n  vlsdctl health fit --fleet",
	}
	ignoreEntry := cmd.Flags().Bool("ignore-entry", false, "treat every drive as watched from new")
	plotPath := cmd.Flags().String("plot", "", "draw the fits over the Kaplan-Meier curve in this .png, .svg or .pdf `file`")
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		format := strings.ToLower(strings.TrimPrefix(filepath.Ext(*plotPath), "."))
		if *plotPath != "" && !slices.Contains([]string{"png", "svg", "pdf"}, format) {
			return usageErrorf("--plot %s must end in .png, .svg or .pdf", *plotPath)
		}
		in.options.Keep = noAttrs
		byModel, perDay, err := in.lifetimes(ctx, files)
		if err != nil {
			return err
		}
		var fits []lifeFit
		for _, model := range slices.Sorted(maps.Keys(byModel)) {
			fits = append(fits, fitDriveModel(model, byModel[model], perDay, *ignoreEntry))
		}
		err = report(a, fits, func(w io.Writer) {
			for _, f := range fits {
				f.print(w)
			}
		})
		if err != nil || *plotPath == "" {
			return err
		}
		return plotFits(a, *plotPath, format, fits, 365*perDay)
	})
	in.allowFleet(cmd)
	return cmd
}

func fitDriveModel(model string, drives []health.Lifetime, perDay float64, ignoreEntry bool) lifeFit {
	var failed []health.Lifetime
	for i, d := range drives {
		if ignoreEntry {
			drives[i].Entry = 0
		}
		if d.Failed {
			failed = append(failed, health.Lifetime{Exit: d.Exit, Failed: true})
		}
	}
	data := lifetime.Prepare(drives)
	out := lifeFit{Model: model, Drives: data.Drives, Failures: data.Failures, Excluded: data.Excluded, Unit: "hours", data: data}
	if perDay == 1 {
		out.Unit = "days"
	}
	if data.Exposure > 0 {
		rate, interval := data.Rate()
		year := 365 * perDay
		out.AFR, out.AFRInterval = new(rate*year), &lifetime.Interval{interval[0] * year, interval[1] * year}
	}
	best, err := data.Best()
	if err != nil {
		out.Notes = []string{err.Error()}
		return out
	}
	out.Best, out.Regression = &best.Family, map[lifetime.Family]lifetime.Regression{}
	steps := data.KaplanMeier(0)
	slots := map[lifetime.Family]**lifetime.Fit{lifetime.Exponential: &out.Exponential, lifetime.Weibull: &out.Weibull, lifetime.LogNormal: &out.LogNormal}
	for _, family := range lifetime.Families() {
		if fit, err := data.Fit(family); err != nil {
			out.Notes = append(out.Notes, fmt.Sprintf("%s: %v", family, err))
		} else {
			*slots[family], out.fits = &fit, append(out.fits, fit)
		}
		if r, err := lifetime.Regress(family, steps); err == nil {
			out.Regression[family] = r
		}
	}
	if out.Weibull != nil {
		out.Phase = out.Weibull.Phase()
	}
	if fit, err := lifetime.Prepare(failed).Fit(lifetime.Weibull); err == nil {
		out.FailuresOnly = &fit
	}
	return out
}

func (f lifeFit) print(w io.Writer) {
	fmt.Fprintf(w, "%s: %d drives, %d failed", driveModelName(f.Model), f.Drives, f.Failures)
	if f.AFR != nil {
		fmt.Fprintf(w, ", AFR %.2f%% (%.2f to %.2f)", 100**f.AFR, 100*f.AFRInterval[0], 100*f.AFRInterval[1])
	}
	if f.Phase != "" {
		fmt.Fprintf(w, ", %s failures", f.Phase)
	}
	fmt.Fprintln(w)
	if f.Excluded > 0 {
		fmt.Fprintf(w, "  %d more are left out: their last age is no later than their first\n", f.Excluded)
	}
	rows := [][]string{{"", "CURVE", "SHAPE", "SCALE, " + f.Unit, "MTTF, " + f.Unit, "AIC"}}
	add := func(name string, fit lifetime.Fit, aic string) {
		shape := fmt.Sprintf("%.3f (%.3f to %.3f)", fit.Shape, fit.ShapeInterval[0], fit.ShapeInterval[1])
		if fit.Family == lifetime.Exponential {
			shape = "1"
		}
		scale := fmt.Sprintf("%s (%s to %s)", lifeSpan(fit.Scale), lifeSpan(fit.ScaleInterval[0]), lifeSpan(fit.ScaleInterval[1]))
		rows = append(rows, []string{"", name, shape, scale, lifeSpan(fit.MTTF), aic})
	}
	for _, fit := range f.fits {
		aic := fmt.Sprintf("%.1f", fit.AIC)
		if fit.Family == *f.Best {
			aic += " best"
		}
		add(string(fit.Family), fit, aic)
	}
	if f.FailuresOnly != nil {
		add("weibull, failures only (biased)", *f.FailuresOnly, "")
	}
	for _, family := range lifetime.Families() {
		if r, ok := f.Regression[family]; ok {
			rows = append(rows, []string{
				"", string(family) + ", by regression", fmt.Sprintf("%.3f", r.Shape), lifeSpan(r.Scale), lifeSpan(r.Mean()), fmt.Sprintf("%.1f", r.AIC),
			})
		}
	}
	if len(rows) > 1 {
		table(w, rows)
	}
	for _, note := range f.Notes {
		fmt.Fprintf(w, "  %s\n", note)
	}
	fmt.Fprintln(w)
}

func lifeSpan(t float64) string {
	if t < 100 || t >= 1e8 {
		return fmt.Sprintf("%.3g", t)
	}
	return fmt.Sprintf("%.0f", t)
}

func plotFits(a *app, path, format string, fits []lifeFit, perYear float64) error {
	slices.SortStableFunc(fits, func(a, b lifeFit) int { return cmp.Compare(b.Failures, a.Failures) })
	var panels []survivalplot.Panel
	for i, f := range fits {
		if len(f.fits) > 0 || i == 0 {
			panels = append(panels, survivalplot.Panel{Title: driveModelName(f.Model), Data: f.data, Fits: f.fits})
		}
	}
	if len(panels) > maxPlotPanels {
		panels = panels[:maxPlotPanels]
		a.warn(fmt.Sprintf("the plot shows the %d models with most failures; choose another with --drive-model", maxPlotPanels))
	}
	image, err := survivalplot.Draw(format, panels, perYear)
	if err != nil {
		return fmt.Errorf("drawing %s: %w", path, err)
	}
	return replaceFile(path, image)
}

// spareForecast is one drive model's entry in health forecast --json.
type spareForecast struct {
	Model   string          `json:"model"`
	Running int             `json:"running"`
	Days    float64         `json:"days"`
	Curve   lifetime.Family `json:"curve,omitempty"`
	*lifetime.Forecast
	Note string `json:"note,omitempty"`
}

func healthForecastCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "forecast FILE... --days N",
		Short: "Forecast the spares needed over a period",
		Long: `Forecast how many of the running drives will fail, each from its own age, by the best curve of "health fit".

The interval is 95%, and SPARES is the stock that suffices 19 times out of 20.
Failures of the spares themselves are not counted.`,
		Example: "  vlsdctl health forecast lifetimes.csv --days 180",
	}
	days := cmd.Flags().Float64("days", 0, "the length of the period (required)")
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		if !(*days > 0 && *days <= 36500) {
			return usageErrorf("--days must be above 0 and at most 36500")
		}
		in.options.Keep = noAttrs
		byModel, perDay, err := in.lifetimes(ctx, files)
		if err != nil {
			return err
		}
		var all []spareForecast
		rows := [][]string{{"MODEL", "RUNNING", "CURVE", "EXPECTED", "INTERVAL", "SPARES"}}
		for _, model := range slices.Sorted(maps.Keys(byModel)) {
			f := forecastDriveModel(model, byModel[model], *days, perDay)
			row := []string{driveModelName(model), fmt.Sprint(f.Running), "-", "-", "-", f.Note}
			if f.Forecast != nil {
				row = append(row[:2], string(f.Curve), fmt.Sprintf("%.1f", f.Expected), fmt.Sprintf("%d to %d", f.Low, f.High), fmt.Sprint(f.Spares))
			}
			all, rows = append(all, f), append(rows, row)
		}
		return report(a, all, func(w io.Writer) { table(w, rows) })
	})
	in.allowFleet(cmd)
	return cmd
}

func forecastDriveModel(model string, drives []health.Lifetime, days, perDay float64) spareForecast {
	var ages []float64
	for _, d := range drives {
		if !d.Failed && !d.Removed {
			ages = append(ages, d.Exit)
		}
	}
	out := spareForecast{Model: model, Running: len(ages), Days: days}
	if fit, err := lifetime.Prepare(drives).Best(); err != nil {
		out.Note = err.Error()
	} else {
		out.Curve, out.Forecast = fit.Family, new(fit.Forecast(ages, days*perDay))
	}
	return out
}
