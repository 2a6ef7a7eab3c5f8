package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

func init() { register(groupVolumes, checkCommand, initCommand, inspectCommand) }

// loadSpec reads the YAML that -f names, where "-" is standard input.
func loadSpec(cmd *cobra.Command, path string) (f *config.File, err error) {
	switch path {
	case "":
		err = errors.New("-f FILE is missing")
	case "-":
		var data []byte
		if data, err = io.ReadAll(io.LimitReader(cmd.InOrStdin(), config.MaxFileSize+1)); err == nil {
			f, err = config.Parse(data, "stdin", ".")
		}
	default:
		f, err = config.Load(path)
	}
	if _, inFile := errors.AsType[*config.Error](err); inFile {
		return nil, usageErrorf("%v", err).WithHint("correct the file; `vlsdctl init TYPE DEVICE...` prints an example")
	} else if err != nil {
		return nil, usageErrorf("%v", err)
	}
	return f, nil
}

type checkReport struct {
	*config.File
	Warnings []string `json:"warnings"`
}

func checkCommand(a *app) *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "check -f FILE",
		Short: "Check a YAML file, without vlsd",
		Long: `Check a YAML file, without vlsd, and list its volumes and their members' names.

No disk is opened. To see what the disks hold, and what would be done to them,
use "apply --dry-run". With --json it prints the specs as vlsd would store them.`,
		Example: "  vlsdctl check -f tank.yaml",
		Args:    positional(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			f, err := loadSpec(cmd, path)
			if err != nil {
				return err
			}
			warnings := append([]string{}, f.Warnings()...)
			a.warn(warnings...)
			return report(a, checkReport{f, warnings}, func(w io.Writer) {
				var rows [][]string
				for _, v := range f.Volumes {
					rows = outline(rows, v.Root, v.Name, "")
				}
				table(w, rows)
				fmt.Fprintf(w, "ok: %s\n", describe.Count(len(f.Volumes), "volume"))
			})
		},
	}
	cmd.Flags().StringVarP(&path, "file", "f", "", "the YAML `file`, or - for standard input")
	return cmd
}

// outline adds a row for a stack, and one for each beneath it.
func outline(rows [][]string, top *config.Node, name, indent string) [][]string {
	var layers, place string
	for l := range top.Stack() {
		if layers != "" {
			layers += " > "
		}
		layers += string(l.Type)
		if l.Size > 0 {
			layers += " " + config.FormatSize(l.Size)
		}
		if l.Node != "" {
			place = l.Node + ":"
		}
	}
	rows = append(rows, []string{indent + name, layers, place + top.Bottom().Place()})
	for l := range top.Stack() {
		if l.Attributes != nil {
			rows = outline(rows, l.Attributes, l.Attributes.Name, indent+"  ")
		}
		for _, m := range l.Members {
			rows = outline(rows, m, m.Name, indent+"  ")
		}
		for _, m := range l.Spares {
			rows = outline(rows, m, m.Name+" (spare)", indent+"  ")
		}
	}
	return rows
}
