package cli

import (
	"bufio"
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const ingestBatch = 250

// ingestion sends readings in batches, and adds up what became of them.
type ingestion struct {
	ctx    context.Context
	client *api.Client
	batch  []healthapi.Reading
	total  healthapi.IngestResult
}

func healthIngestCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ingest FILE...",
		Short: "Give vlsd SMART readings, as smartctl JSON or daily CSV rows",
		Long: `Give vlsd SMART readings, as the output of smartctl --json or as daily CSV rows.

Each goes to the member with its serial number: the one that vlsd found, or the
"serial" in the YAML. A failure column is not read. "-" reads JSON from standard input.`,
		Example: "  smartctl --json --all --device=megaraid,3 /dev/bus/0 | vlsdctl health ingest -\n  vlsdctl health ingest history.csv",
	}
	var in *driveInput
	in = newDriveInput(a, cmd, func(ctx context.Context, files []string) error {
		// Everything is read before anything is sent, so a bad file changes nothing.
		readings, tables, err := readSMARTFiles(cmd.InOrStdin(), files)
		if err != nil {
			return usageErrorf("%v", err)
		}
		g := &ingestion{ctx: ctx, client: a.client(), total: healthapi.IngestResult{Skipped: map[string]int{}}}
		in.options.NoLabels = true
		if err := in.daily(ctx, tables, g.sendRows); err != nil {
			return err
		}
		for _, r := range readings {
			if err := g.send(r); err != nil {
				return err
			}
		}
		if err := g.flush(); err != nil {
			return err
		}
		return g.finish(a)
	})
	return cmd
}

// readSMARTFiles parses the files that are JSON, oldest first, and returns the paths of the others.
func readSMARTFiles(stdin io.Reader, paths []string) (readings []healthapi.Reading, tables []string, err error) {
	for _, path := range paths {
		files := []string{path}
		if entries, err := os.ReadDir(path); err == nil {
			var found []string
			hasTables := false
			for _, e := range entries {
				ext := strings.ToLower(filepath.Ext(e.Name()))
				if hasTables = hasTables || ext == ".csv" || ext == ".gz" || ext == ".zip"; ext == ".json" {
					found = append(found, filepath.Join(path, e.Name()))
				}
			}
			if files = found; hasTables || len(found) == 0 {
				tables = append(tables, path)
			}
		}
		for _, file := range files {
			switch r, err := readSMARTFile(stdin, file); {
			case errors.Is(err, errNotJSON):
				tables = append(tables, file)
			case err != nil:
				return nil, nil, fmt.Errorf("%s: %w", file, err)
			default:
				readings = append(readings, healthapi.SMARTReading(r))
			}
		}
	}
	slices.SortStableFunc(readings, func(a, b healthapi.Reading) int {
		if a.Time.IsZero() || b.Time.IsZero() { // zero means now, which is last
			return b.Time.Compare(a.Time)
		}
		return a.Time.Compare(b.Time)
	})
	return readings, tables, nil
}

var errNotJSON = errors.New("not JSON")

func readSMARTFile(stdin io.Reader, path string) (smart.Report, error) {
	if path == "-" {
		return smart.Parse(stdin)
	}
	f, err := os.Open(path)
	if err != nil {
		return smart.Report{}, errors.Unwrap(err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return smart.Report{}, err
	}
	r := bufio.NewReader(f)
	head, _ := r.Peek(64) // a short file gives what it has
	brace := bytes.HasPrefix(bytes.TrimLeft(head, "\x00\t\r\n \xef\xbb\xbf\xff\xfe"), []byte("{"))
	// A pipe can't be opened again, so it must be JSON.
	if !brace && info.Mode().IsRegular() && !strings.EqualFold(filepath.Ext(path), ".json") {
		return smart.Report{}, errNotJSON
	}
	return smart.Parse(r)
}

// sendRows sends the rows of the members' drives. A fleet's file may hold millions of others.
func (g *ingestion) sendRows(rows *drivestats.Daily) error {
	if len(rows.Models()) == 0 {
		return nil
	}
	status, err := g.client.Health(g.ctx)
	if err != nil {
		return err
	}
	serials := map[string]bool{}
	for _, m := range status.Members {
		serials[strings.ToUpper(strings.TrimSpace(m.Serial))] = true
	}
	return rows.Replay(func(s *health.Sample) error {
		if !serials[strings.ToUpper(s.Serial)] {
			g.total.Skipped[healthapi.NoSuchSerial]++
			return nil
		}
		return g.send(healthapi.NewReading(s.Serial, s.Model, s.Day.Time(), s.Values))
	})
}

func (g *ingestion) send(r healthapi.Reading) error {
	if g.batch = append(g.batch, r); len(g.batch) < ingestBatch {
		return nil
	}
	return g.flush()
}

func (g *ingestion) flush() error {
	if len(g.batch) == 0 {
		return nil
	}
	result, err := g.client.HealthIngest(g.ctx, healthapi.IngestRequest{Readings: g.batch})
	g.batch, g.total.Accepted = g.batch[:0], g.total.Accepted+result.Accepted
	for reason, n := range result.Skipped {
		g.total.Skipped[reason] += n
	}
	return err
}

func (g *ingestion) finish(a *app) error {
	err := report(a, g.total, func(w io.Writer) {
		fmt.Fprintf(w, "Readings accepted: %d\n", g.total.Accepted)
		for _, reason := range slices.Sorted(maps.Keys(g.total.Skipped)) {
			fmt.Fprintf(w, "Skipped %d: %s\n", g.total.Skipped[reason], oneLine(reason))
		}
	})
	if err == nil && g.total.Accepted == 0 && g.total.Skipped[healthapi.NoSuchSerial] > 0 {
		return api.Errorf(api.NotFound, "no reading was accepted").
			WithHint("`vlsdctl health` shows the members' serial numbers; give a member its own with `serial:` in the YAML")
	}
	return err
}

func healthExportCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "export",
		Short:   "Write every drive that vlsd has or had as a lifetime table",
		Example: "  vlsdctl health export > fleet.csv\n  vlsdctl health rate fleet.csv",
		Args:    positional(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			fleet, err := a.fleet(cmd.Context())
			if err != nil {
				return err
			}
			return report(a, fleet.Drives, func(w io.Writer) {
				rows := [][]string{{"serial_number", "model", "entry_hours", "power_on_hours", "failure", "removed"}}
				for _, v := range healthapi.CounterValues(disk.Counters{}) {
					rows[0] = append(rows[0], v.Attr.String())
				}
				for _, d := range fleet.Drives {
					row := []string{
						csvText(d.Serial), csvText(d.Model), strconv.FormatFloat(d.EntryHours, 'f', 4, 64),
						strconv.FormatFloat(d.Hours, 'f', 4, 64), csvFlag(d.Failed), csvFlag(d.Removed),
					}
					for _, v := range healthapi.CounterValues(d.Counters) {
						row = append(row, strconv.FormatFloat(v.Value, 'f', 0, 64))
					}
					rows = append(rows, row)
				}
				_ = csv.NewWriter(w).WriteAll(rows) // w is a buffer
			})
		},
	}
}

func csvFlag(set bool) string {
	if set {
		return "1"
	}
	return "0"
}
