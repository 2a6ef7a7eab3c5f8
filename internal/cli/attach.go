package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/nbd"
	"github.com/vlsd-storage/vlsd/nbd/kernel"
)

func init() { register(groupClient, attachCommand, detachCommand) }

const (
	maxAttachConnections = 64
	// A node that pauses for less than its lease goes on with the writes that it holds.
	minAttachTimeout = 2 * time.Second
)

// attachRequest is a checked command line.
type attachRequest struct {
	uris    []string
	files   nbd.TLSFiles
	options kernel.Options
}

// attachment is what attach reports.
type attachment struct {
	Device   string `json:"device"`
	Size     int64  `json:"size"`
	ReadOnly bool   `json:"read_only"`
	Durable  bool   `json:"durable"`
	PID      int    `json:"pid"` // of the supervisor
}

func attachCommand(a *app) *cobra.Command {
	var r attachRequest
	var foreground bool
	cmd := &cobra.Command{
		Use:   "attach URI... [/dev/nbdX]",
		Short: "Attach a volume to this machine as a block device",
		Long: `Attach a volume to this machine as a block device, and print the device's path.

It returns once the device is ready. A process stays in the background to reconnect
when the link breaks, and logs to syslog. Meanwhile I/O waits. Several URIs must all
lead to the same volume, as the nodes of a cluster do. It needs root, but no local vlsd.`,
		Example: `  sudo vlsdctl attach nbd://localhost/tank /dev/nbd0
  sudo vlsdctl attach nbd://n1/tank nbd://n2/tank nbd://n3/tank
  sudo vlsdctl attach nbds://store/tank --tls-ca ca.pem --tls-cert me.pem --tls-key me.key`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if os.Getenv(supervisorEnv) != "" {
				return runSupervisor(cmd.Context(), &r, args)
			}
			if err := r.check(args); err != nil {
				return err
			}
			if foreground {
				return r.run(cmd.Context(), slog.New(slog.NewTextHandler(a.err, nil)), func(at attachment) {
					_ = a.reportAttachment(at)                          // the device matters more than a closed pipe
					_, _ = daemon.SdNotify(false, daemon.SdNotifyReady) // there may be no systemd
				})
			}
			at, err := startSupervisor(cmd, args)
			if err != nil {
				return err
			}
			return a.reportAttachment(at)
		},
	}
	f := cmd.Flags()
	f.BoolVar(&foreground, "foreground", false, "stay in the foreground, tell systemd when ready, and detach on SIGTERM or SIGINT")
	f.BoolVar(&r.options.ReadOnly, "read-only", false, "refuse writes to the device")
	f.IntVar(&r.options.Connections, "connections", 1, "spread requests over this `number` of connections")
	f.DurationVar(&r.options.Timeout, "timeout", minAttachTimeout, "how long a vlsd may be unresponsive before the next URI is tried")
	f.DurationVar(&r.options.Reconnect, "reconnect", 10*time.Minute, "how long I/O waits for a server before it fails")
	f.StringVar(&r.files.CA, "tls-ca", "", "PEM `file` of the authority that signed the server's certificate")
	f.StringVar(&r.files.Cert, "tls-cert", "", "PEM `file` of this client's certificate")
	f.StringVar(&r.files.Key, "tls-key", "", "PEM `file` of this client's key")
	return cmd
}

func (r *attachRequest) check(args []string) error {
	r.uris = args
	if last := len(args) - 1; last >= 0 && strings.HasPrefix(args[last], "/") {
		r.uris, r.options.Device = args[:last], args[last]
	}
	switch o := r.options; {
	case len(r.uris) == 0:
		return usageErrorf("URI is missing")
	case o.Connections < 1 || o.Connections > maxAttachConnections:
		return usageErrorf("--connections must be between 1 and %d", maxAttachConnections)
	case o.Timeout < minAttachTimeout:
		return usageErrorf("--timeout must be at least %v, the length of a node's lease", minAttachTimeout)
	case o.Reconnect <= 0:
		return usageErrorf("--reconnect must be above zero")
	}
	secure := r.files != nbd.TLSFiles{}
	for _, s := range r.uris {
		uri, err := nbd.ParseURI(s)
		if err != nil {
			return usageErrorf("%v", err)
		}
		if secure && !uri.TLS {
			return usageErrorf("%s: the --tls flags need the scheme nbds", s)
		}
	}
	if secure {
		var err error
		if r.options.TLS, err = r.files.Client(); err != nil {
			return usageErrorf("%v", err)
		}
	}
	return nil
}

// run attaches the device, calls ready, and supervises it until it is detached.
func (r *attachRequest) run(ctx context.Context, log *slog.Logger, ready func(attachment)) error {
	r.options.Logger = log
	d, err := kernel.Attach(ctx, r.uris, r.options)
	if errors.Is(err, kernel.ErrNoDriver) && exec.CommandContext(ctx, "modprobe", "nbd").Run() == nil {
		d, err = kernel.Attach(ctx, r.uris, r.options)
	}
	if errors.Is(err, kernel.ErrBusy) {
		return api.Errorf(api.Refused, "%v", err).WithHint("detach it first, or leave the device out to take a free one")
	}
	if err != nil {
		return kernelError(err)
	}
	protectFromReclaim()
	ready(attachment{d.Path(), d.Size(), d.ReadOnly(), d.CanFlush(), os.Getpid()})
	return kernelError(d.Supervise(ctx))
}

func (a *app) reportAttachment(at attachment) error {
	if !at.Durable {
		a.warn("the server offers no flush: fsync on " + at.Device + " will succeed without making anything durable")
	}
	return report(a, at, func(w io.Writer) { fmt.Fprintln(w, at.Device) })
}

func detachCommand(*app) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:     "detach /dev/nbdX",
		Short:   "Flush an attached device and disconnect it",
		Example: "  sudo umount /mnt && sudo vlsdctl detach /dev/nbd0",
		Args:    positional("DEVICE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return kernelError(kernel.Detach(cmd.Context(), args[0], force))
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "do not flush, and detach even if it is mounted: unwritten data is lost")
	return cmd
}

// kernelError gives an error its exit code and hint.
func kernelError(err error) error {
	for _, known := range []struct {
		is   error
		code api.Code
		hint string
	}{
		{kernel.ErrNotDevice, api.Invalid, ""},
		{kernel.ErrNoDriver, api.Failed, "run `sudo modprobe nbd`; without the driver, use qemu or nbdcopy on the URI"},
		{kernel.ErrBusy, api.Refused, "unmount it first; --force detaches it anyway, and loses unwritten data"},
		{kernel.ErrNotAttached, api.NotFound, "`lsblk` lists the attached devices"},
		{nbd.ErrUnknownExport, api.NotFound, "`vlsdctl status`, on the server, lists its volumes"},
		{nbd.ErrDenied, api.Failed, "check the URI's scheme and the --tls flags"},
		{kernel.ErrUnreachable, api.Unavailable, "check that vlsd is running, and that its --listen address can be reached from here"},
		{os.ErrPermission, api.Failed, "run it as root"},
	} {
		if errors.Is(err, known.is) {
			return &api.Error{Code: known.code, Message: err.Error(), Hint: known.hint}
		}
	}
	return err
}
