package cli

import (
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

func inspectCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "inspect PATH",
		Short: "Show the labels in a file or device, without vlsd",
		Long: `Show the headers in a file or device: its checksum and thin layers, and the label
that says which array it belongs to. Nothing is written and no lock is taken, so
it is safe while vlsd has the file open.

The exit code is 6 if it finds nothing of vlsd's, or cannot read what it finds.`,
		Example: "  vlsdctl inspect /dev/disk/by-id/ata-DISK1",
		Args:    positional("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			in, err := graph.Inspect(cmd.Context(), args[0])
			if err != nil {
				return usageErrorf("%v", err)
			}
			if err := report(a, in, func(w io.Writer) { printInspection(w, in) }); err != nil {
				return err
			}
			switch {
			case in.Error != "":
				return troubleErrorf("%s: %s", in.Path, in.Error)
			case in.Label == nil && len(in.Layers) == 0:
				return troubleErrorf("%s has no vlsd label", in.Path)
			}
			return nil
		},
	}
}

func printInspection(w io.Writer, in graph.Inspection) {
	rows := [][]string{{"path", in.Path}, {"size", byteSize(in.Size)}}
	for _, l := range in.Layers {
		var text string
		if c := l.Checksum; c != nil {
			text = fmt.Sprintf("%s, %s, format %d, id %s", c.Algorithm, byteSize(c.Size), c.Version, c.ID)
			switch {
			case c.HoldsAttributes:
				text += "; this disk holds only the checksums"
			case c.SeparateAttributes:
				text += "; the checksums are on another disk"
			}
		} else if v := l.Variable; v != nil {
			text = fmt.Sprintf("%s, of which %s is stored, format %d, id %s", byteSize(v.Size), byteSize(v.Usage.Data), v.Version, v.ID)
		}
		rows = append(rows, []string{l.Type, text})
	}
	if in.Label == nil {
		table(w, append(rows, []string{"holds", in.Holds}))
		return
	}
	printLabel(w, rows, in.Label)
}

func printLabel(w io.Writer, rows [][]string, l *raid.Label) {
	level, state := string(l.Geometry.Level), "in use, or stopped by a crash"
	if l.Geometry.Placement != "" {
		level += " with " + string(l.Geometry.Placement) + " parity"
	}
	if l.Clean {
		state = "closed cleanly"
	}
	table(w, append(rows,
		[]string{"array", fmt.Sprintf("%s, %s, chunk %s, format %d, id %s", level, byteSize(l.Size), byteSize(l.Geometry.Chunk), l.Version, l.Array)},
		[]string{"generation", fmt.Sprintf("%d, %s", l.Generation, state)},
	))
	members := [][]string{{"SLOT", "MEMBER", "STATE", "ID", ""}}
	for _, m := range l.Members {
		slot, this := "-", ""
		if m.Slot >= 0 {
			slot = strconv.Itoa(m.Slot)
		}
		if m.ID == l.Member {
			this = "<- this disk"
		}
		members = append(members, []string{slot, m.Name, string(m.State), m.ID, this})
	}
	fmt.Fprintln(w)
	table(w, members)
}
