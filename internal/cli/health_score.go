package cli

import (
	"bufio"
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// loadModels reads a model file, or the starter for the path "".
func loadModels(path string) (orf.Set, error) {
	if path == "" {
		return orf.Starter()
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, usageErrorf("--model: %v", err)
	}
	defer f.Close()
	set, err := orf.Read(f)
	if err != nil {
		return nil, usageErrorf("%s: %v", path, err)
	}
	return set, nil
}

func healthScoreCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "score FILE...",
		Short: "Score daily rows for the risk of failure",
		Long: `Score daily rows, each from that drive's rows up to that day, and write
date,serial_number,score,alarm in date order. It neither learns nor reads "failure".

With --json it writes one object per line.`,
		Example: "  vlsdctl health score this-month/ --model fleet.orf --explain > scores.csv",
	}
	path := cmd.Flags().String("model", "", "the model `file` (default: the built-in one)")
	explain := cmd.Flags().Bool("explain", false, "add the day's own risk, and the values behind each alarm")
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		set, err := loadModels(*path)
		if err != nil {
			return err
		}
		in.options.NoLabels, in.options.Keep = true, set.Tracks
		return in.daily(ctx, files, func(rows *drivestats.Daily) error {
			if err := checkScorable(a, set, rows); err != nil {
				return err
			}
			if a.json {
				return scoreJSON(a.out, set, rows)
			}
			return scoreCSV(a.rawOut, set, rows, *explain)
		})
	})
	return cmd
}

// checkScorable refuses rows that have nothing for the models to go on, and warns of unknown drive models.
func checkScorable(a *app, set orf.Set, rows *drivestats.Daily) error {
	var unknown, blind, needed []string
	for _, name := range rows.Models() {
		m, exact := set.For(name)
		if !slices.ContainsFunc(rows.Attrs(name), m.Knows) {
			blind, needed = append(blind, driveModelName(name)), m.Info().Attributes
		} else if !exact {
			unknown = append(unknown, driveModelName(name))
		}
	}
	if len(blind) > 0 && len(blind) == len(rows.Models()) {
		return usageErrorf("missing column: the model needs values in at least one of %s", strings.Join(needed, ", "))
	}
	if len(blind) > 0 {
		a.warn("these report nothing that the model uses, so their scores mean nothing: " + strings.Join(blind, ", "))
	}
	if len(unknown) > 0 {
		a.warn("the model never saw these, so their scores are only advice: " + strings.Join(unknown, ", "))
	}
	return nil
}

func scoreCSV(w io.Writer, set orf.Set, rows *drivestats.Daily, explain bool) error {
	out, scorer := csv.NewWriter(bufio.NewWriterSize(w, 64<<10)), orf.NewScorer(set)
	record := []string{"date", "serial_number", "score", "alarm"}
	if explain {
		record = append(record, "risk", "reason")
	}
	if err := out.Write(record); err != nil {
		return err
	}
	var day health.Day
	err := rows.Replay(func(s *health.Sample) error {
		p := scorer.Score(s)
		if s.Day != day {
			day, record[0] = s.Day, s.Day.String()
		}
		record[1], record[2], record[3] = csvText(s.Serial), strconv.FormatFloat(float64(p.Score), 'f', -1, 32), csvFlag(p.Alarm)
		if explain {
			record[4], record[5] = strconv.FormatFloat(float64(p.Risk), 'f', -1, 32), p.Reason
		}
		return out.Write(record)
	})
	if out.Flush(); err != nil {
		return err
	}
	return out.Error()
}

func scoreJSON(w io.Writer, set orf.Set, rows *drivestats.Daily) error {
	type line struct {
		Date   string  `json:"date"`
		Serial string  `json:"serial_number"`
		Score  float32 `json:"score"`
		Alarm  bool    `json:"alarm"`
		Risk   float32 `json:"risk"`
		Reason string  `json:"reason,omitempty"`
	}
	buffered := bufio.NewWriter(w)
	out, scorer := json.NewEncoder(buffered), orf.NewScorer(set)
	err := rows.Replay(func(s *health.Sample) error {
		p := scorer.Score(s)
		return out.Encode(line{s.Day.String(), s.Serial, p.Score, p.Alarm, p.Risk, p.Reason})
	})
	if err != nil {
		return err
	}
	return buffered.Flush()
}

func healthEvaluateCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "evaluate FILE...",
		Short: "Measure detection and false alarms on drives that the model never saw",
		Long: `Train on some of the drives and test on the rest, or test a given --model on all.

Detection is the share of failed drives with an alarm in their last 7 days. False
alarms are the share of healthy drives with any alarm before their last 7 days.`,
		Example: "  vlsdctl health evaluate drive-stats/ --monthly\n  vlsdctl health evaluate other-drives.csv --model fleet.orf",
	}
	config := forestFlags(cmd)
	o := orf.EvalOptions{}
	path := cmd.Flags().String("model", "", "test this model `file` instead of training one")
	cmd.Flags().Float64Var(&o.TestShare, "test-share", 0.3, "the `share` of drives to test on, chosen by --seed")
	cmd.Flags().IntVar(&o.Streak, "alarm-days", healthapi.Settings{}.WithDefaults().AlarmDays, "days in a row that make an alarm persistent")
	cmd.Flags().BoolVar(&o.Monthly, "monthly", false, "also compare, month by month, online learning with a model frozen after three months")
	cmd.MarkFlagsMutuallyExclusive("model", "monthly")
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		cfg, err := config()
		if err != nil {
			return err
		}
		if !(o.TestShare > 0 && o.TestShare < 1) || o.Streak < 1 {
			return usageErrorf("--test-share must be between 0 and 1, and --alarm-days at least 1")
		}
		if *path != "" {
			if o.Set, err = loadModels(*path); err != nil {
				return err
			}
		}
		in.options.Keep = func(a health.Attr) bool { return a.CountsErrors() || cfg.Uses(a) || o.Set.Tracks(a) }
		return in.daily(ctx, files, func(rows *drivestats.Daily) error {
			evaluations, err := orf.Evaluate(ctx, rows, cfg, o)
			if err != nil {
				return learningError(err)
			}
			return report(a, evaluations, func(w io.Writer) {
				for _, e := range evaluations {
					printEvaluation(w, e, o)
				}
			})
		})
	})
	return cmd
}

func printEvaluation(w io.Writer, e orf.Evaluation, o orf.EvalOptions) {
	fmt.Fprintf(w, "%s: tested on %d failed and %d healthy drives\n", driveModelName(e.DriveModel), e.Failed, e.Healthy)
	rows := [][]string{{"", "ALARM BY", "THRESHOLD FROM", "DETECTED", "FALSE ALARMS", "DAYS AHEAD (QUARTILES)"}}
	share := func(v float64, of int) string {
		if of == 0 {
			return "-"
		}
		return percentOf(v)
	}
	add := func(name, threshold string, r orf.Result) {
		lead := "-"
		if r.LeadDays != nil {
			lead = fmt.Sprintf("%d, %d, %d", r.LeadDays[0], r.LeadDays[1], r.LeadDays[2])
		}
		rows = append(rows, []string{"", name, threshold, share(r.Detection, e.Failed), share(r.FalseAlarms, e.Healthy), lead})
	}
	if e.Healthy > 0 {
		add("forest's score", "test drives", e.Score)
		add("forest, each day's own risk", "test drives", e.Risk)
		add("largest of SMART 5, 187, 197, 198", "test drives", e.Counters)
	}
	add("forest's own alarm", "training", e.Alarm)
	add(fmt.Sprintf("the same, %d days in a row", o.Streak), "training", e.Persistent)
	table(w, rows)
	fmt.Fprintln(w)
	if len(e.Months) == 0 {
		if o.Monthly {
			fmt.Fprint(w, "  The data covers too little time to compare months.\n\n")
		}
		return
	}
	rows = [][]string{{"", "MONTH", "FAILED", "ONLINE", "FROZEN", "ONLINE, OWN ALARM", "FROZEN, OWN ALARM"}}
	for _, m := range e.Months {
		own := func(r orf.Result) string {
			return fmt.Sprintf("%s at %.2f%% false", share(r.Detection, m.Failed), 100*r.FalseAlarms)
		}
		rows = append(rows, []string{"", m.Month, fmt.Sprint(m.Failed), share(m.Online, m.Failed), share(m.Frozen, m.Failed), own(m.OnlineAlarm), own(m.FrozenAlarm)})
	}
	table(w, rows)
	fmt.Fprintln(w)
}
