// Package cli is vlsdctl. Each file registers its own commands.
package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/version"
)

// The headings of the main help.
const (
	groupVolumes = "volumes"
	groupRepair  = "repair"
	groupClient  = "client"
	groupFleet   = "fleet"
	groupTest    = "test"
)

// app is what every command shares.
type app struct {
	socket string
	json   bool
	// out and err show control characters as text, so anything may be printed to them.
	out, err io.Writer
	// rawOut and rawErr do not. They are for binary output and progress bars.
	rawOut, rawErr io.Writer
	// started is set once the command line has been accepted.
	started bool
	// called is set if the command uses the daemon.
	called bool
}

// client returns the daemon. Nothing is dialled until a call is made.
func (a *app) client() *api.Client {
	a.called = true
	return api.NewSocketClient(a.socket)
}

type registration struct {
	group string
	build func(*app) *cobra.Command
}

var registry []registration

// register adds top-level commands. Call it from init.
func register(group string, builders ...func(*app) *cobra.Command) {
	for _, b := range builders {
		registry = append(registry, registration{group, b})
	}
}

// New returns the command tree, for generating manual pages and completions.
func New() *cobra.Command { return newApp(io.Discard, io.Discard).root() }

func newApp(stdout, stderr io.Writer) *app {
	return &app{out: &safeWriter{w: stdout}, err: &safeWriter{w: stderr}, rawOut: stdout, rawErr: stderr}
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "vlsdctl",
		Short: "Control vlsd, the network block storage server",
		Long:  "Control vlsd, the network block storage server.\n\n" + exitCodeHelp,
		Example: `  vlsdctl init raid6 /dev/disk/by-id/ata-DISK{1..6} > tank.yaml
  vlsdctl apply -f tank.yaml
  vlsdctl status`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("vlsdctl {{.Version}}\n")
	root.PersistentFlags().StringVar(&a.socket, "socket", api.DefaultSocket(), "`path` of vlsd's control socket, or set VLSD_SOCKET")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "report as JSON")
	root.AddGroup(
		&cobra.Group{ID: groupVolumes, Title: "Volumes:"},
		&cobra.Group{ID: groupRepair, Title: "Repair:"},
		&cobra.Group{ID: groupClient, Title: "Kernel client:"},
		&cobra.Group{ID: groupFleet, Title: "Drives and nodes:"},
		&cobra.Group{ID: groupTest, Title: "Testing a layout:"},
	)
	for _, r := range registry {
		cmd := r.build(a)
		cmd.GroupID = r.group
		a.finish(cmd)
		root.AddCommand(cmd)
	}
	return root
}

// finish lets Run tell a bad command line from a failed command, and makes a
// mistyped subcommand an error, where cobra would print help and succeed.
func (a *app) finish(cmd *cobra.Command) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			a.started = true
			return run(cmd, args)
		}
	} else if cmd.Run == nil {
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	for _, sub := range cmd.Commands() {
		a.finish(sub)
	}
}

// Run runs one command line, without the program's name, and returns its exit code.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := newApp(stdout, stderr)
	root := a.root()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetIn(stdin)
	root.SetOut(a.out)
	root.SetErr(a.err)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !a.started {
		err = usageErrorf("%s", strings.TrimSpace(err.Error()))
	}
	return a.reportError(ctx, cmd, err)
}

// positional accepts exactly the named arguments. Those in [brackets] may be left out.
func positional(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) > len(names) {
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		for i, name := range names {
			if i >= len(args) && !strings.HasPrefix(name, "[") {
				return fmt.Errorf("%s is missing", name)
			}
			if i < len(args) && args[i] == "" {
				return fmt.Errorf("%s is empty", strings.Trim(name, "[]"))
			}
		}
		return nil
	}
}
