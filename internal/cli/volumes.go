package cli

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

func init() { register(groupVolumes, applyCommand, deleteCommand, growCommand) }

func applyCommand(a *app) *cobra.Command {
	var req api.ApplyRequest
	var file string
	cmd := &cobra.Command{
		Use:   "apply -f FILE",
		Short: "Create or update the volumes in a YAML file",
		Long: `Create or update the volumes in a YAML file. Applying it again changes nothing.
A volume that the file leaves out is kept, and a change that would destroy data is refused.`,
		Example: `  vlsdctl apply -f tank.yaml --dry-run
  vlsdctl apply -f tank.yaml`,
		Args: positional(),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if req.File, req.Source, err = readSource(file, cmd.InOrStdin()); err != nil {
				return err
			}
			res, err := a.client().Apply(cmd.Context(), req)
			if err != nil {
				return err
			}
			return a.reportApply(res, req.DryRun)
		},
	}
	cmd.Flags().StringVarP(&file, "file", "f", "", "the YAML `file`, or - for standard input")
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say what would change, and change nothing")
	cmd.Flags().BoolVar(&req.Force, "force", false, "go ahead even if that destroys data on the members")
	_ = cmd.MarkFlagRequired("file") // fails only for an unknown flag
	return cmd
}

// readSource returns a file's absolute path and contents.
func readSource(name string, stdin io.Reader) (path string, data []byte, err error) {
	r := stdin
	if name == "-" {
		name = "(standard input)"
	} else {
		f, err := os.Open(name)
		if err != nil {
			return "", nil, usageErrorf("%v", err).WithHint("`vlsdctl init TYPE DEVICE...` prints a file to start from")
		}
		defer f.Close()
		r = f
	}
	if data, err = io.ReadAll(io.LimitReader(r, api.MaxFile+1)); err != nil {
		return "", nil, usageErrorf("%v", err)
	}
	if len(data) > api.MaxFile {
		return "", nil, usageErrorf("%s is larger than %s, so it is not a configuration file", name, byteSize(api.MaxFile))
	}
	path, err = filepath.Abs(name)
	return path, data, err
}

func (a *app) reportApply(res api.ApplyResult, dryRun bool) error {
	a.warn(res.Warnings...)
	err := report(a, res, func(w io.Writer) {
		for _, c := range res.Changes {
			name, action := oneLine(c.Volume), strings.ReplaceAll(string(c.Action), "_", " ")
			if name == "" {
				name, c.Detail = oneLine(cmp.Or(c.Detail, "settings")), ""
			}
			if dryRun && c.Action != api.Unchanged && c.Action != api.NotApplied {
				action = "would be " + action
			}
			fmt.Fprintf(w, "%s: %s\n", name, action)
			for line := range strings.Lines(c.Detail) {
				fmt.Fprintf(w, "  %s\n", strings.TrimSuffix(line, "\n"))
			}
		}
	})
	for _, c := range res.Changes {
		if c.Action == api.NotApplied {
			return api.Errorf(cmp.Or(c.Code, api.Failed), "%s was not applied: %s", c.Volume, c.Detail).
				WithHint("mend that and apply the file again; what was applied stays as it is")
		}
	}
	return err
}

// done reports a change that has no result of its own: `{"volume": ..., "result": ...}` as JSON.
func (a *app) done(volume, result, advice string) error {
	type outcome struct {
		Volume string `json:"volume"`
		Result string `json:"result"`
	}
	return report(a, outcome{volume, result}, func(w io.Writer) {
		fmt.Fprintln(w, oneLine(volume+": "+result+advice))
	})
}

func deleteCommand(a *app) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "delete VOLUME",
		Short: "Stop serving a volume and forget it",
		Long: `Stop serving a volume and forget it. Its members are not wiped or removed, so
applying its YAML again brings it back. Only memory disks lose their contents.`,
		Example: "  vlsdctl delete tank",
		Args:    positional("VOLUME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.client().Delete(cmd.Context(), api.DeleteRequest{Volume: args[0], Force: force}); err != nil {
				return err
			}
			return a.done(args[0], "deleted", "; its members were left as they are")
		},
		ValidArgsFunction: a.completeNames(1),
	}
	cmd.Flags().BoolVar(&force, "force", false, "delete it even though clients are connected")
	return cmd
}

func growCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "grow VOLUME SIZE",
		Short: "Enlarge a volume while it is in use",
		Long: `Enlarge a volume while it is in use, to at least SIZE in all, or with "max" to all the
room that its members have. For a SIZE, files that have a size in the YAML are extended;
enlarge any other members first. Clients see the new size when they next connect.`,
		Example: `  vlsdctl grow tank max
  vlsdctl grow thin 2PiB`,
		Args: positional("VOLUME", "SIZE"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			req := api.GrowRequest{Volume: args[0]}
			if !strings.EqualFold(args[1], "max") {
				if req.Size, err = config.ParseSize(args[1]); err != nil || req.Size == 0 || args[1][0] == '+' {
					return usageErrorf("%q is not a size", args[1]).WithHint("give the whole new size, such as 8TiB, or max")
				}
			}
			res, err := a.client().Grow(cmd.Context(), req)
			if err != nil {
				return err
			}
			return report(a, res, func(w io.Writer) {
				if res.Size == res.Before {
					fmt.Fprintf(w, "%s: still %s\n", oneLine(req.Volume), byteSize(res.Size))
				} else {
					fmt.Fprintf(w, "%s: grown from %s to %s\n", oneLine(req.Volume), byteSize(res.Before), byteSize(res.Size))
				}
				// A thin disk may have gained room and kept its size.
				v, _ := a.volume(cmd.Context(), req.Volume) // an error only loses that line
				for n := range v.Graph.All() {
					if n.Thin != nil {
						fmt.Fprintf(w, "  its backing disk now holds %s\n", describe.Share(n.Thin.Used, n.Thin.Capacity))
					}
				}
			})
		},
		ValidArgsFunction: a.completeNames(1),
	}
}
