package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// driveInput is the flags of a command that reads drive statistics.
type driveInput struct {
	app     *app
	options drivestats.Options
	order   string
	fleet   bool
}

// newDriveInput gives cmd its FILE arguments and their flags, and runs it so that an interrupt ends it at once.
func newDriveInput(a *app, cmd *cobra.Command, run func(ctx context.Context, files []string) error) *driveInput {
	in := &driveInput{app: a}
	cmd.Flags().StringVar(&in.options.DriveModel, "drive-model", "", "read only this drive `model`, and give it to rows that have none")
	cmd.Flags().StringVar(&in.order, "date-order", "", "the `order` in dates such as 01/02/2024: dmy or mdy")
	cmd.Args = func(_ *cobra.Command, files []string) error {
		switch in.options.DateOrder = drivestats.DateOrder(strings.ToLower(in.order)); {
		case in.order != "" && in.options.DateOrder != drivestats.DayFirst && in.options.DateOrder != drivestats.MonthFirst:
			return fmt.Errorf("--date-order is %q, and must be dmy or mdy", in.order)
		case in.fleet && len(files) > 0:
			return errors.New("give FILE or --fleet, not both")
		case !in.fleet && len(files) == 0:
			return errors.New("FILE is missing")
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		done := make(chan error, 1)
		go func() { done <- run(cmd.Context(), files) }()
		select {
		case err := <-done:
			return err
		case <-cmd.Context().Done():
			return cmd.Context().Err()
		}
	}
	return in
}

func (in *driveInput) allowFleet(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&in.fleet, "fleet", false, "use vlsd's own drives instead of files")
}

// explain says what was left out of the input.
func (in *driveInput) explain(stats drivestats.Stats) {
	for _, n := range stats.Skipped {
		in.app.warn(oneLine(fmt.Sprintf("skipped %d of %d rows: %s (first: %s)", n.Count, stats.Rows, n.Reason, n.First)))
	}
	for _, n := range stats.Ignored {
		in.app.warn(oneLine(fmt.Sprintf("took %d values as missing: %s (first: %s)", n.Count, n.Reason, n.First)))
	}
}

func (in *driveInput) noRows() error {
	if in.options.DriveModel != "" {
		return usageErrorf("there are no usable rows for drive model %q", in.options.DriveModel)
	}
	return usageErrorf("there are no usable rows")
}

// daily calls use with the files' rows, and then says what was skipped.
func (in *driveInput) daily(ctx context.Context, files []string, use func(*drivestats.Daily) error) error {
	rows, err := drivestats.ReadDaily(ctx, files, in.options)
	if err != nil {
		return cmp.Or[error](ctx.Err(), usageErrorf("%v", err))
	}
	defer rows.Close()
	defer func() { in.explain(rows.Stats()) }()
	if len(rows.Models()) == 0 && rows.Stats().Rows > 0 {
		return in.noRows()
	}
	return use(rows)
}

// lifetimes returns the drives by model, and the number of their age units in a day.
func (in *driveInput) lifetimes(ctx context.Context, files []string) (map[string][]health.Lifetime, float64, error) {
	fleet := &drivestats.Fleet{PerDay: 24}
	if in.fleet {
		own, err := in.app.fleet(ctx)
		if err != nil {
			return nil, 0, err
		}
		for _, l := range own.Drives {
			if want := in.options.DriveModel; want == "" || orf.Family(want) == l.Model {
				fleet.Drives = append(fleet.Drives, health.Lifetime{
					Model: l.Model, Entry: l.EntryHours, Exit: l.Hours, Failed: l.Failed, Removed: l.Removed,
					Values: healthapi.CounterValues(l.Counters),
				})
			}
		}
	} else {
		var err error
		if fleet, err = drivestats.ReadLifetimes(ctx, files, in.options); err != nil {
			return nil, 0, cmp.Or[error](ctx.Err(), usageErrorf("%v", err))
		}
	}
	if in.explain(fleet.Stats); len(fleet.Drives) == 0 {
		return nil, 0, in.noRows()
	}
	byModel := map[string][]health.Lifetime{}
	for _, l := range fleet.Drives {
		byModel[l.Model] = append(byModel[l.Model], l)
	}
	return byModel, fleet.PerDay, nil
}

// fleet returns vlsd's own drives, and says if some are missing.
func (a *app) fleet(ctx context.Context) (healthapi.Fleet, error) {
	fleet, err := a.client().HealthFleet(ctx)
	if fleet.TooNew > 0 {
		a.warn(fmt.Sprintf("drives left out, because their records need a newer vlsd: %d", fleet.TooNew))
	}
	return fleet, err
}

func noAttrs(health.Attr) bool { return false }

func driveModelName(model string) string { return oneLine(cmp.Or(model, "(no model)")) }

func percentOf(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// csvText keeps a spreadsheet from running users' text as a formula.
func csvText(s string) string {
	if strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' }) {
		s = oneLine(s)
	}
	if s != "" && strings.IndexByte("=+-@", s[0]) >= 0 {
		return "'" + s
	}
	return s
}

// replaceFile writes a file whole or not at all.
func replaceFile(path string, data []byte) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return usageErrorf("%s is not a regular file", path)
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".vlsdctl-")
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(0o644), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, errors.Join(err, os.Remove(f.Name())))
	}
	return nil
}
