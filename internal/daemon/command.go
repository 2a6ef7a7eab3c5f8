package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/version"
	"github.com/vlsd-storage/vlsd/nbd"
)

// flags are vlsd's command line.
type flags struct {
	config, state, listen, http, socket string
	node, cluster, advertise, join      string
	tls                                 nbd.TLSFiles
	httpGiven, tlsOptional              bool
	webhook                             string
	logLevel, logFormat                 string
}

// runError is a failure of the daemon, as opposed to its command line.
type runError struct{ error }

// Command returns vlsd's command, for Main and for generating its manual page.
func Command() *cobra.Command {
	var f flags
	cmd := &cobra.Command{
		Use:   "vlsd",
		Short: "Serve block storage over NBD",
		Long: `Serve block storage over NBD.

Volumes are described in YAML, given here with --config or later with
"vlsdctl apply", and are remembered in the state directory. SIGTERM flushes
them, hands them to other nodes if there are any, and exits.`,
		Example: `  vlsd --config tank.yaml
  vlsd --node n1 --cluster 10.0.0.1:10810
  vlsd --node n2 --cluster 10.0.0.2:10810 --join "$(ssh n1 vlsdctl cluster token)"`,
		Version: version.String(), Args: cobra.NoArgs, SilenceErrors: true, SilenceUsage: true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, err := f.check(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			slog.SetDefault(log)
			tuneRuntime()
			f.httpGiven = cmd.Flags().Changed("http")
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			context.AfterFunc(ctx, stop) // a second signal kills
			signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
			if err := run(ctx, f, log); err != nil {
				return runError{err}
			}
			return nil
		},
	}
	cmd.SetVersionTemplate("vlsd {{.Version}}\n")
	s := cmd.Flags()
	s.SortFlags = false
	s.StringVar(&f.config, "config", "", "apply this YAML `file` at start")
	s.StringVar(&f.state, "state", "", "`directory` that remembers volumes and events (default /var/lib/vlsd for root, else ~/.local/state/vlsd)")
	s.StringVar(&f.listen, "listen", "127.0.0.1:10809", "`address` for NBD: HOST:PORT or unix:PATH")
	s.StringVar(&f.http, "http", "127.0.0.1:10880", "`address` for the read-only page, /metrics and /healthz; \"\" for none")
	s.StringVar(&f.socket, "socket", api.DefaultSocket(), "`path` of the control socket, or set VLSD_SOCKET")
	s.StringVar(&f.node, "node", "", "this node's `name` in a cluster")
	s.StringVar(&f.cluster, "cluster", "", "`address` for other nodes; without --join, founds a cluster")
	s.StringVar(&f.advertise, "advertise", "", "`address` that other nodes dial, if it is not that of --cluster")
	s.StringVar(&f.join, "join", "", "join a cluster with this `token`, or set VLSD_JOIN")
	s.StringVar(&f.tls.Cert, "tls-cert", "", "PEM `file` of the NBD server's certificate; clients must then use TLS")
	s.StringVar(&f.tls.Key, "tls-key", "", "PEM `file` of its key")
	s.StringVar(&f.tls.CA, "tls-ca", "", "PEM `file` of the CA that must have signed each client's certificate")
	s.BoolVar(&f.tlsOptional, "tls-optional", false, "serve NBD clients that do not start TLS as well")
	s.StringVar(&f.webhook, "webhook", "", "POST each event to this `URL`, or set VLSD_WEBHOOK")
	s.StringVar(&f.logLevel, "log-level", "info", "least `level` to log: debug, info, warn or error")
	s.StringVar(&f.logFormat, "log-format", "text", "`format` of the log: text or json")
	return cmd
}

// Main runs vlsd and returns its exit code: 1 for a failure, 2 for a bad command line.
func Main(args []string) int {
	cmd := Command()
	cmd.SetArgs(append([]string{}, args...))
	err := cmd.Execute()
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "vlsd:", err)
	failure, ran := errors.AsType[runError](err)
	if !ran {
		fmt.Fprintln(os.Stderr, "Run 'vlsd --help' for the flags.")
		return 2
	}
	if hint := api.AsError(failure.error).Hint; hint != "" {
		fmt.Fprintln(os.Stderr, "hint:", hint)
	}
	return 1
}

// check fills in the defaults that come from the environment, and makes the logger.
func (f *flags) check(stderr io.Writer) (*slog.Logger, error) {
	// These hold secrets, which a flag's default would show in --help.
	if f.join == "" {
		f.join = os.Getenv("VLSD_JOIN")
	}
	if f.webhook == "" {
		f.webhook = os.Getenv("VLSD_WEBHOOK")
	}
	if f.state == "" {
		var err error
		if f.state, err = defaultState(); err != nil {
			return nil, fmt.Errorf("give --state DIR: %w", err)
		}
	}
	switch {
	case (f.tls.Cert == "") != (f.tls.Key == ""):
		return nil, errors.New("--tls-cert and --tls-key go together")
	case f.tls.Cert == "" && (f.tls.CA != "" || f.tlsOptional):
		return nil, errors.New("--tls-ca and --tls-optional need --tls-cert and --tls-key")
	case f.listen == "" || f.socket == "":
		return nil, errors.New("--listen and --socket cannot be empty")
	}
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return nil, fmt.Errorf("--log-level is %q; use debug, info, warn or error", f.logLevel)
	}
	switch o := (&slog.HandlerOptions{Level: level}); f.logFormat {
	case "text":
		return slog.New(slog.NewTextHandler(stderr, o)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(stderr, o)), nil
	}
	return nil, fmt.Errorf("--log-format is %q; use text or json", f.logFormat)
}

func defaultState() (string, error) {
	if os.Geteuid() == 0 {
		return "/var/lib/vlsd", nil
	}
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "vlsd"), nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "vlsd"), err
}
