package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/config"
)

// layouts says in a line what each array offers.
var layouts = map[config.Type]string{
	config.TypeJBOD:  "members end to end; losing one loses its data",
	config.TypeRAID0: "stripes; losing one member loses the volume",
	config.TypeRAID1: "a copy on every member",
	config.TypeRAID4: "survives the loss of any one member",
	config.TypeRAID5: "survives the loss of any one member",
	config.TypeRAID6: "survives the loss of any two members",
	config.TypeVote:  "a copy on every member, read by majority",
	config.TypeDRNet: "25 members; survives the loss of any two, and many larger sets",
}

type initOptions struct {
	name, size string
	spares     []string
}

func initCommand(a *app) *cobra.Command {
	var o initOptions
	cmd := &cobra.Command{
		Use:   "init TYPE DEVICE...",
		Short: "Print a commented YAML file to start from",
		Long: `Print a commented YAML file for an array on these devices. Nothing is touched.

TYPE is jbod, raid0, raid1, raid4, raid5, raid6, vote or drnet. A DEVICE is a
block device, a file or an nbd:// URI. A file that does not exist is given a
size, and "apply" will make it.`,
		Example: `  vlsdctl init raid6 /dev/disk/by-id/ata-DISK{1..6} > tank.yaml
  vlsdctl init raid5 d{0..2}.img --spare s0.img --size 10GiB --name scratch`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 {
				return errors.New("give a TYPE and its devices")
			}
			return nil
		},
		RunE: func(_ *cobra.Command, args []string) error {
			text, err := o.write(config.Type(strings.ToLower(args[0])), args[1:], a.warn)
			if err != nil {
				return usageErrorf("%v", err)
			}
			return report(a, map[string]string{"yaml": text}, func(w io.Writer) { fmt.Fprint(w, text) })
		},
	}
	cmd.Flags().StringVar(&o.name, "name", "tank", "the volume's `name`")
	cmd.Flags().StringVar(&o.size, "size", "1GiB", "the `size` of each file that does not exist yet")
	cmd.Flags().StringArrayVar(&o.spares, "spare", nil, "a spare `device`; may be repeated")
	return cmd
}

var (
	plainYAML    = regexp.MustCompile(`^[A-Za-z/][A-Za-z0-9/._-]*$`)
	kernelDevice = regexp.MustCompile(`^/dev/(sd|vd|xvd|nvme)`)
)

func yamlText(s string) string {
	if plainYAML.MatchString(s) && !strings.EqualFold(s, "null") {
		return s
	}
	return strconv.Quote(s)
}

func (o initOptions) write(level config.Type, devices []string, warn func(...string)) (string, error) {
	if layouts[level] == "" {
		arrays := slices.DeleteFunc(config.Types(), func(t config.Type) bool { return !t.IsArray() })
		return "", fmt.Errorf("%q is not a type of array%s", level, config.Suggest(string(level), arrays))
	}
	size, err := config.ParseSize(o.size)
	if err != nil {
		return "", fmt.Errorf("--size: %w", err)
	}
	var b strings.Builder
	list := func(key string, devices []string) {
		fmt.Fprintf(&b, "    %s:\n", key)
		for _, device := range devices {
			line, failed := memberLine(device, size, warn)
			err = errors.Join(err, failed)
			fmt.Fprintf(&b, "      - %s\n", line)
		}
	}
	fmt.Fprintf(&b, `# Check this file with "vlsdctl check -f FILE", and serve it with "vlsdctl apply -f FILE".
# Members must be blank: apply refuses to format over data unless it is given --force.
volumes:
  %s: # the name of the NBD export
    type: %s # %s
`, yamlText(o.name), level, layouts[level])
	b.WriteString("    # chunk: 64KiB # fixed once the volume is made\n")
	if level == config.TypeVote || !level.IsRedundant() {
		b.WriteString("    # each: [retry, checksum] # would find and name a member that returns wrong bytes\n")
	} else {
		b.WriteString("    # each: [retry, checksum] # the default: every block of every member is verified\n")
	}
	b.WriteString("    # timeout: 30s # a member that takes longer over one call is dropped\n")
	b.WriteString("    # scrub_every: 30d\n")
	list("members", devices)
	if len(o.spares) > 0 {
		list("spares", o.spares)
	} else if level.IsRedundant() {
		b.WriteString("    # spares: # take over by themselves when a member fails, or is about to\n    #   - /dev/disk/by-id/...\n")
	}
	b.WriteString("# health:\n#   mode: auto # replace drives that are predicted to fail; or advise, or off\n")
	if err != nil {
		return "", err
	}
	if _, err := config.Parse([]byte(b.String()), "", "."); err != nil {
		if e, ok := errors.AsType[*config.Error](err); ok {
			err = errors.New(e.Message)
		}
		return "", err
	}
	return b.String(), nil
}

func memberLine(device string, size int64, warn func(...string)) (string, error) {
	n, err := config.ParseDisk(device, ".")
	switch {
	case err != nil || strings.HasPrefix(strings.TrimSpace(device), "{"):
		return "", fmt.Errorf("%q is not a path or a URI", device)
	case n.URI != "":
		return yamlText(n.URI), nil
	case kernelDevice.MatchString(n.Path):
		warn(n.Path + " may have another name after a reboot; prefer its link in /dev/disk/by-id")
	}
	if _, err := os.Stat(n.Path); err == nil {
		return yamlText(n.Path), nil
	}
	if n.IsDevice() {
		warn(n.Path + " does not exist on this machine")
		return yamlText(n.Path), nil
	}
	return fmt.Sprintf("{type: file, path: %s, size: %s} # made, sparse, with the volume", yamlText(n.Path), config.FormatSize(size)), nil
}
