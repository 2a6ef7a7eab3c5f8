package cli

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

// queryTimeout keeps a stopped vlsd from hanging a command that only reads.
const queryTimeout = 30 * time.Second

func init() { register(groupVolumes, statusCommand) }

func statusCommand(a *app) *cobra.Command {
	var check bool
	cmd := &cobra.Command{
		Use:   "status [VOLUME]",
		Short: "Show volumes, their members and their redundancy",
		Example: `  vlsdctl status
  vlsdctl status tank --json
  vlsdctl status --check >/dev/null || echo "vlsd needs attention"`,
		Args: positional("[VOLUME]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			status, err := a.status(cmd.Context(), strings.Join(args, ""))
			if err != nil {
				return err
			}
			a.warn(status.Warnings...)
			if err := report(a, status, func(w io.Writer) { printStatus(w, status) }); err != nil || !check {
				return err
			}
			problems := slices.Clone(status.Warnings)
			for _, v := range status.Volumes {
				for _, p := range describe.Problems(v) {
					problems = append(problems, p.What)
				}
			}
			if len(problems) > 0 {
				return troubleErrorf("%s", oneLine(strings.Join(problems, "; ")))
			}
			return nil
		},
		ValidArgsFunction: a.completeNames(1),
	}
	cmd.Flags().BoolVar(&check, "check", false, "exit with 6 if a volume needs attention")
	return cmd
}

func (a *app) status(ctx context.Context, volume string) (api.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return a.client().Status(ctx, api.StatusRequest{Volume: volume})
}

func (a *app) volume(ctx context.Context, name string) (api.Volume, error) {
	status, err := a.status(ctx, name)
	if err != nil {
		return api.Volume{}, err
	}
	if len(status.Volumes) != 1 {
		return api.Volume{}, api.Errorf(api.NotFound, "no volume %q", name)
	}
	return status.Volumes[0], nil
}

func printStatus(w io.Writer, status api.Status) {
	if len(status.Volumes) == 0 {
		fmt.Fprintln(w, "No volumes. `vlsdctl init TYPE DEVICE...` prints a YAML file to start from, and `vlsdctl apply -f FILE` applies it.")
	}
	for i, v := range status.Volumes {
		if i > 0 {
			fmt.Fprintln(w)
		}
		printVolume(w, v)
	}
}

func printVolume(w io.Writer, v api.Volume) {
	facts := []string{string(v.State), byteSize(v.Size)}
	if v.ReadOnly {
		facts = append(facts, "read-only")
	}
	facts = append(facts, describe.Count(v.Clients, "connection"))
	if v.Owner != "" {
		facts = append(facts, "owner "+v.Owner)
	}
	fmt.Fprintln(w, oneLine(v.Name+": "+strings.Join(facts, ", ")))

	rows := [][]string{{"  redundancy:", describe.Redundancy(v)}}
	for _, g := range describe.Gauges(v) {
		rows = append(rows, []string{"  " + g.Label + ":", g.String()})
	}
	if r := describe.Work(v).LastScrub; r != nil {
		rows = append(rows, []string{"  last scrub:", describe.Time(r.Finished) + ", " + describe.Scrub(*r)})
	}
	for _, p := range describe.Problems(v) {
		rows = append(rows, []string{"  problem:", p.What}, []string{"  next:", p.Next})
	}
	table(w, rows)
	if v.Graph != nil {
		fmt.Fprintln(w)
		header := [][]string{{"  NAME", "STATE", "LAYERS", "SIZE", "WHERE", "NOTES"}}
		table(w, treeRows(header, describe.Tree(v), "  ", "  "))
	}
}

// treeRows adds s after the prefix first, and its children after rest.
func treeRows(rows [][]string, s describe.Stack, first, rest string) [][]string {
	size := "-"
	if s.Size > 0 {
		size = byteSize(s.Size)
	}
	rows = append(rows, []string{
		first + s.Name, s.State, strings.Join(s.Layers, " > "), size, s.Where(), strings.Join(s.Notes, "; "),
	})
	for i, c := range s.Children {
		if i < len(s.Children)-1 {
			rows = treeRows(rows, c, rest+"├─ ", rest+"│  ")
		} else {
			rows = treeRows(rows, c, rest+"└─ ", rest+"   ")
		}
	}
	return rows
}

// completeNames completes the first n arguments: a volume, then one of its members.
func (a *app) completeNames(n int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		if len(args) >= n {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), 2*time.Second)
		defer cancel()
		status, _ := a.status(ctx, "") // with no daemon there is nothing to offer
		for _, v := range status.Volumes {
			if len(args) == 0 {
				names = append(names, oneLine(v.Name))
			} else if v.Name == args[0] {
				for _, m := range v.Members {
					names = append(names, oneLine(m.Name))
				}
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
