package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

func init() { register(groupVolumes, eventsCommand) }

func eventsCommand(a *app) *cobra.Command {
	var follow bool
	var last uint16
	cmd := &cobra.Command{
		Use:   "events [VOLUME]",
		Short: "Show what has happened, oldest first",
		Long: `Show what has happened, oldest first. With --follow it goes on until interrupted,
across restarts of vlsd, and --json then prints one event on each line.`,
		Example: `  vlsdctl events -n 20
  vlsdctl events tank --follow`,
		Args: positional("[VOLUME]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			req := api.EventsRequest{Volume: strings.Join(args, ""), Last: int(last)}
			res, err := a.events(cmd.Context(), req)
			if err != nil {
				return err
			}
			if req.Volume != "" && len(res.Events) == 0 { // a deleted volume still has events
				if _, err := a.volume(cmd.Context(), req.Volume); err != nil {
					return err
				}
			}
			if follow {
				return a.followEvents(cmd.Context(), req.Volume, res)
			}
			return report(a, res, func(w io.Writer) {
				for _, e := range res.Events {
					fmt.Fprintln(w, eventLine(e, len(res.Next) > 1))
				}
			})
		},
		ValidArgsFunction: a.completeNames(1),
	}
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing new events")
	cmd.Flags().Uint16VarP(&last, "last", "n", 0, "show only the newest `N` (default all)")
	return cmd
}

func (a *app) events(ctx context.Context, req api.EventsRequest) (api.Events, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return a.client().Events(ctx, req)
}

// followEvents prints res and all that comes after it. An interrupt is its normal end.
func (a *app) followEvents(ctx context.Context, volume string, res api.Events) error {
	enc := json.NewEncoder(a.out)
	enc.SetEscapeHTML(false)
	for away := false; ; {
		for _, e := range res.Events {
			var err error
			if a.json {
				err = enc.Encode(e)
			} else {
				_, err = fmt.Fprintln(a.out, eventLine(e, len(res.Next) > 1))
			}
			if err != nil {
				return err
			}
		}
		pause(ctx)
		next, err := a.events(ctx, api.EventsRequest{Volume: volume, After: res.Next})
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			res = next
		case api.AsError(err).Code != api.Unavailable:
			return err
		default:
			if !away {
				a.warn(err.Error() + "; waiting for it")
			}
			res.Events = nil
		}
		away = err != nil
	}
}

func eventLine(e api.Event, showNode bool) string {
	line := fmt.Sprintf("%s  %-8s  %-17s  ", describe.Time(e.Time), e.Severity, e.Kind)
	if showNode {
		line += "[" + e.Node + "] "
	}
	if subject := describe.Subject(e.Volume, e.Member); subject != "" {
		line += subject + ": "
	}
	return oneLine(line + e.Message)
}
