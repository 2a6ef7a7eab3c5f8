package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
)

const exitCodeHelp = `Exit codes:
  0    success
  1    the work failed
  2    bad command line or input file; nothing was changed
  3    vlsd, a volume's owner or the quorum is out of reach
  4    no such volume, member or node
  5    refused, because it would put data at risk; nothing was changed
  6    a check ran and found trouble
  130  interrupted`

// trouble is the code of a check that ran and found something wrong.
const trouble api.Code = "trouble"

const (
	exitFailed      = 1
	exitInterrupted = 130
)

var exitCodes = map[api.Code]int{api.Invalid: 2, api.Unavailable: 3, api.NotFound: 4, api.Refused: 5, trouble: 6}

// usageErrorf is the error for a bad argument or input file.
func usageErrorf(format string, args ...any) *api.Error {
	return api.Errorf(api.Invalid, format, args...)
}

// troubleErrorf is the error of a check that ran and found something wrong.
func troubleErrorf(format string, args ...any) *api.Error {
	return api.Errorf(trouble, format, args...)
}

// reportError prints err with what to do next, and returns its exit code.
func (a *app) reportError(ctx context.Context, cmd *cobra.Command, err error) int {
	if ctx.Err() != nil {
		fmt.Fprintln(a.err, "vlsdctl: interrupted; work that vlsd has begun goes on")
		return exitInterrupted
	}
	e := api.AsError(err)
	if e.Hint == "" {
		switch e.Code {
		case api.Invalid:
			e.Hint = fmt.Sprintf("see `%s --help`", cmd.CommandPath())
		case api.NotFound:
			e.Hint = "`vlsdctl status` lists the volumes and their members"
		case api.Refused:
			e.Hint = fmt.Sprintf("nothing was changed; see `%s --help`", cmd.CommandPath())
		case api.Failed, api.Unavailable:
			if a.called {
				e.Hint = "`vlsdctl status`, `vlsdctl events` and vlsd's log may say more"
			}
		}
	}
	fmt.Fprintf(a.err, "vlsdctl: %s\n", e.Message)
	if e.Hint != "" {
		fmt.Fprintf(a.err, "hint: %s\n", e.Hint)
	}
	if code, ok := exitCodes[e.Code]; ok {
		return code
	}
	return exitFailed
}
