package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

func init() {
	register(groupRepair, failCommand, readdCommand, replaceCommand, scrubCommand)
	register(groupTest, faultCommand)
}

func waitFlag(cmd *cobra.Command, wait *bool) {
	cmd.Flags().BoolVar(wait, "wait", false, "wait for the end, with a progress bar on a terminal")
}

func watchAdvice(volume string) string {
	return "; " + describe.Command("status", volume) + " shows its progress"
}

func failCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "fail VOLUME MEMBER",
		Short: "Take a member out of service",
		Long: `Take a member out of service. A spare, if there is one, is rebuilt in its place.
The last good copy of any data is never taken out. To swap a disk that still
works, use replace, which keeps the redundancy.`,
		Example: "  vlsdctl fail tank d2",
		Args:    positional("VOLUME", "MEMBER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.client().Fail(cmd.Context(), api.MemberRequest{Volume: args[0], Member: args[1]}); err != nil {
				return err
			}
			return a.done(args[0], args[1]+" is out of service", "")
		},
		ValidArgsFunction: a.completeNames(2),
	}
}

func readdCommand(a *app) *cobra.Command {
	var wait bool
	cmd := &cobra.Command{
		Use:   "readd VOLUME MEMBER",
		Short: "Put a failed, missing or stale member back",
		Long: `Put a failed, missing or stale member back. It catches up on what it missed.
A blank disk at the member's path is rebuilt in full.`,
		Example: "  vlsdctl readd tank d2 --wait",
		Args:    positional("VOLUME", "MEMBER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			volume, member := args[0], args[1]
			if err := a.client().Readd(cmd.Context(), api.MemberRequest{Volume: volume, Member: member}); err != nil {
				return err
			}
			if !wait {
				return a.done(volume, member+" is being put back", watchAdvice(volume))
			}
			v, err := a.wait(cmd.Context(), volume, "catching up", readded(member))
			if err != nil {
				return err
			}
			_, m := findMember(v, member)
			return a.done(volume, fmt.Sprintf("%s is back, and %s", member, m.State), "")
		},
		ValidArgsFunction: a.completeNames(2),
	}
	waitFlag(cmd, &wait)
	return cmd
}

func replaceCommand(a *app) *cobra.Command {
	var req api.ReplaceRequest
	var wait bool
	cmd := &cobra.Command{
		Use:   "replace VOLUME MEMBER",
		Short: "Copy a member onto a spare or a new disk, and retire it",
		Long: `Copy a member onto a spare or a new disk, and retire it. The old member stays in
service until the copy is whole, and is not wiped. DISK is a path, a URI or a
member in YAML; a file that does not exist is made. The volume's YAML file needs no change.`,
		Example: `  vlsdctl replace tank d2 --wait
  vlsdctl replace tank d2 --with /dev/disk/by-id/ata-NEW
  vlsdctl replace tank d2 --with '{name: d6, type: file, path: d6.img, size: 2GiB}'`,
		Args: positional("VOLUME", "MEMBER"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			ctx := cmd.Context()
			req.Volume, req.Member = args[0], args[1]
			if cmd.Flags().Changed("with") && req.With == "" {
				return usageErrorf("--with is empty").WithHint("name the new disk, or leave --with out to use a spare")
			}
			if req.Dir, err = os.Getwd(); err != nil {
				return err
			}
			before, err := a.volume(ctx, req.Volume)
			if err != nil {
				return err
			}
			if err := a.client().Replace(ctx, req); err != nil {
				return err
			}
			if _, m := findMember(before, req.Member); m != nil && m.Slot < 0 {
				return a.done(req.Volume, "the new disk is a spare", ", since another has already taken the place of "+m.Name)
			}
			if !wait {
				return a.done(req.Volume, "replacing "+req.Member, watchAdvice(req.Volume))
			}
			v, err := a.wait(ctx, req.Volume, "replacing", replaced(before, req.Member))
			if err != nil {
				return err
			}
			return a.done(req.Volume, successor(before, v, req.Member)+" has replaced "+req.Member, ", which can now be removed")
		},
		ValidArgsFunction: a.completeNames(2),
	}
	cmd.Flags().StringVar(&req.With, "with", "", "the new `DISK` (default a spare)")
	cmd.Flags().BoolVar(&req.Force, "force", false, "use DISK even if it holds other data, which is destroyed")
	waitFlag(cmd, &wait)
	return cmd
}

func scrubCommand(a *app) *cobra.Command {
	var wait bool
	cmd := &cobra.Command{
		Use:   "scrub VOLUME",
		Short: "Verify every used block, and mend what is wrong",
		Long: `Verify every used block, and mend what is wrong. The volume stays in service.
With --wait it reports what was found, and exits with 6 if a block could not be mended.`,
		Example: "  vlsdctl scrub tank --wait",
		Args:    positional("VOLUME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, volume := cmd.Context(), args[0]
			before, err := a.volume(ctx, volume)
			if err != nil {
				return err
			}
			watch := scrubbed(before)
			if err := a.client().Scrub(ctx, api.VolumeRequest{Volume: volume}); err != nil {
				return err
			}
			if !wait {
				return a.done(volume, "scrubbing", watchAdvice(volume))
			}
			v, err := a.wait(ctx, volume, "scrubbing", watch)
			if err != nil {
				return err
			}
			r := *describe.Work(v).LastScrub
			err = report(a, r, func(w io.Writer) { fmt.Fprintf(w, "%s: %s\n", oneLine(volume), describe.Scrub(r)) })
			if err == nil && r.Lost > 0 {
				return troubleErrorf("%s could not be mended", describe.Count(r.Lost, "block")).
					WithHint("%s says where; restore that data from a backup", describe.Command("events", volume))
			}
			return err
		},
		ValidArgsFunction: a.completeNames(1),
	}
	waitFlag(cmd, &wait)
	return cmd
}

func faultCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "fault VOLUME MEMBER [KEY=VALUE | clear]...",
		Short: "Inject faults into a member that has a fault layer",
		Long: `Inject faults into a member, and show those in force. It works only where the
YAML puts a fault layer, and lasts until vlsd restarts.

` + config.FaultHelp,
		Example: `  vlsdctl fault tank d2 ber=1e-6 latency=20ms
  vlsdctl fault tank d2 clear`,
		Args: func(cmd *cobra.Command, args []string) error {
			return positional("VOLUME", "MEMBER")(cmd, args[:min(len(args), 2)])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			res, err := a.client().Fault(cmd.Context(), api.FaultRequest{Volume: args[0], Member: args[1], Set: args[2:]})
			if err != nil {
				return err
			}
			words, err := faultWords(res.Settings)
			if err != nil {
				return fmt.Errorf("vlsd's reply: %w", err)
			}
			return report(a, res, func(w io.Writer) {
				fmt.Fprintln(w, oneLine(describe.Subject(args[0], args[1])+": "+cmp.Or(strings.Join(words, " "), "no faults")))
			})
		},
		ValidArgsFunction: a.completeNames(2),
	}
}

// faultWords spells settings as the command takes them.
func faultWords(raw json.RawMessage) (words []string, err error) {
	var settings map[string]json.RawMessage
	if err := json.Unmarshal(raw, &settings); err != nil {
		return nil, err
	}
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		var ranges []fault.Range
		if json.Unmarshal(settings[key], &ranges) != nil {
			words = append(words, key+"="+strings.Trim(string(settings[key]), `"`))
		}
		for _, r := range ranges {
			word := key + "=" + config.FormatSize(r.Offset) + "+" + config.FormatSize(r.Length)
			if r.Permanent {
				word += ":permanent"
			}
			words = append(words, word)
		}
	}
	return words, nil
}
