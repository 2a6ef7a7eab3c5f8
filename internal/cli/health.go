package cli

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

func init() { register(groupFleet, healthCommand) }

func healthCommand(a *app) *cobra.Command {
	status := func(cmd *cobra.Command, _ []string) error {
		r, err := a.client().Health(cmd.Context())
		if err != nil {
			return err
		}
		return report(a, r, func(w io.Writer) { printDriveHealth(w, r) })
	}
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Show and predict the drives' health",
		Long: `Show and predict the drives' health. Alone, it is "health status".

Only status, ingest and export need a running vlsd. The others work on CSV files,
which may be plain, gzip or zip, or folders of those; "-" is standard input.`,
		Example: "  vlsdctl health\n  vlsdctl health life --medium-errors 10 --age 150d",
		Args:    cobra.NoArgs,
		RunE:    status,
	}
	cmd.AddCommand(&cobra.Command{
		Use:     "status",
		Short:   "Show each member's age, counters, remaining life, risk and planned action",
		Example: "  vlsdctl health status --json",
		Args:    positional(),
		RunE:    status,
	},
		healthIngestCommand(a), healthExportCommand(a),
		healthFitCommand(a), healthForecastCommand(a), healthRateCommand(a), healthLifeCommand(a),
		healthFeaturesCommand(a), healthTrainCommand(a), healthScoreCommand(a), healthEvaluateCommand(a))
	return cmd
}

func printDriveHealth(w io.Writer, r healthapi.Report) {
	fmt.Fprintf(w, "Mode %s, horizon %g days.\n\n", r.Mode, r.HorizonDays)
	if len(r.Members) == 0 {
		fmt.Fprintln(w, "No volume has an array, so there are no members to watch.")
		return
	}
	rows := [][]string{{"VOLUME", "MEMBER", "STATE", "SERIAL", "AGE", "SMART", "LIFE LEFT", "RISK", "ACTION", "ERRORS"}}
	var reasons strings.Builder
	for _, m := range r.Members {
		left, risk := "-", "-"
		if m.RemainingDays != nil {
			left = fmt.Sprintf("%.0fd", max(0, *m.RemainingDays))
		}
		if m.Risk != nil {
			risk = strconv.FormatFloat(*m.Risk, 'f', 2, 64)
		}
		if m.Alarm {
			risk += " ALARM"
		}
		rows = append(rows, []string{
			m.Volume, m.Name, m.State, cmp.Or(m.Serial, "-"), fmt.Sprintf("%.0fd", m.AgeDays),
			m.SMART, left, risk, string(m.Action), driveErrors(m.Counters),
		})
		for i, reason := range m.Reasons {
			if i == 0 {
				fmt.Fprintf(&reasons, "\n%s:\n", oneLine(m.Volume+" "+m.Name))
			}
			fmt.Fprintf(&reasons, "  %s\n", oneLine(reason))
		}
	}
	table(w, rows)
	fmt.Fprint(w, reasons.String())
}

func driveErrors(c disk.Counters) string {
	var parts []string
	for _, v := range healthapi.CounterValues(c) {
		if v.Value > 0 {
			parts = append(parts, fmt.Sprintf("%s %.0f", v.Attr, v.Value))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}
