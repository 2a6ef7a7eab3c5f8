package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
)

func init() { register(groupFleet, clusterCommand) }

func clusterCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cluster",
		Short:   "Add, list and remove nodes, and move volumes between them",
		Example: "  vlsdctl cluster status",
	}
	cmd.AddCommand(clusterStatusCommand(a), clusterTokenCommand(a), clusterMoveCommand(a),
		clusterRemoveCommand(a), clusterBackupCommand(a), clusterRecoverCommand(a))
	return cmd
}

func clusterStatusCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "List the nodes and the volumes that each owns",
		Long:    "List the nodes and the volumes that each owns. A node answers even without a quorum.",
		Example: "  vlsdctl cluster status --json",
		Args:    positional(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := a.client().ClusterStatus(cmd.Context())
			if err != nil {
				return err
			}
			return report(a, c, func(w io.Writer) { printCluster(w, c) })
		},
	}
}

func printCluster(w io.Writer, c api.Cluster) {
	switch {
	case c.Standalone:
		fmt.Fprintln(w, "This vlsd is standalone. Restart it with --node NAME --cluster ADDR to found a cluster.")
	case !c.Quorum:
		fmt.Fprintf(w, "NO QUORUM: %s is not in touch with a majority of the voters. It serves no volume and takes no change.\n", c.Node)
	}
	const shown = 8
	rows := [][]string{{"NODE", "ADDRESS", "ROLE", "STATE", "OWNS"}}
	for _, n := range c.Nodes {
		role, state := "non-voter", "down"
		if n.Name == c.Leader {
			role = "leader"
		} else if n.Voter {
			role = "voter"
		}
		if n.Up {
			state = "up"
		} else if n.Lost {
			state = "awaited"
		}
		owns := strings.Join(n.Volumes, ", ")
		if len(n.Volumes) > shown {
			owns = fmt.Sprintf("%d volumes", len(n.Volumes))
		}
		rows = append(rows, []string{n.Name, n.Address, role, state, owns})
	}
	table(w, rows)
}

func clusterTokenCommand(a *app) *cobra.Command {
	var ttl string
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Print a token that lets nodes join",
		Long: "Print a token that lets any number of nodes join until it expires.\n" +
			"Keep it secret: a node that has joined can read and change everything.",
		Example: "  vlsdctl cluster token --ttl 10m\n  vlsd --node n2 --cluster 10.0.0.2:10810 --join TOKEN",
		Args:    positional(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			life, err := config.ParseDuration(ttl)
			if err != nil || life < time.Second {
				return usageErrorf("--ttl is %q; give a second or more, such as 30m or 2d", ttl)
			}
			t, err := a.client().ClusterToken(cmd.Context(), api.TokenRequest{TTLSeconds: int64(life / time.Second)})
			if err != nil {
				return err
			}
			return report(a, t, func(w io.Writer) { fmt.Fprintln(w, t.Token) })
		},
	}
	cmd.Flags().StringVar(&ttl, "ttl", "1h", "how long the token lasts")
	return cmd
}

func clusterMoveCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "move VOLUME NODE",
		Short: "Make another node the owner of a volume",
		Long: "Make another node the owner of a volume. Clients stay connected and see a short pause.\n" +
			"No data moves: use `vlsdctl replace` for that.",
		Example: "  vlsdctl cluster move tank n2",
		Args:    positional("VOLUME", "NODE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			req := api.MoveRequest{Volume: args[0], Node: args[1]}
			if err := a.client().ClusterMove(cmd.Context(), req); err != nil {
				return err
			}
			return report(a, req, func(w io.Writer) { fmt.Fprintf(w, "%s is owned by %s\n", oneLine(req.Volume), req.Node) })
		},
	}
}

func clusterRemoveCommand(a *app) *cobra.Command {
	var req api.RemoveRequest
	cmd := &cobra.Command{
		Use:   "remove NODE",
		Short: "Take a node out of the cluster for good",
		Long: "Take a node out of the cluster for good. If it is running, it exits. Its disks are not touched.\n" +
			"To come back, it joins with an empty state directory.",
		Example: "  vlsdctl cluster remove n3",
		Args:    positional("NODE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Node = args[0]
			if err := a.client().ClusterRemove(cmd.Context(), req); err != nil {
				return err
			}
			return report(a, req, func(w io.Writer) { fmt.Fprintf(w, "%s is removed\n", req.Node) })
		},
	}
	cmd.Flags().BoolVar(&req.Force, "force", false, "remove it although volumes have data on it")
	return cmd
}

func clusterBackupCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the control state, of a cluster or a standalone vlsd",
		Long: "Save the control state: nodes, volume descriptions, which members are fresh, and drive history.\n" +
			"It holds no block data. `vlsdctl cluster recover --from` reads it. FILE may be - for standard output.",
		Example: "  vlsdctl cluster backup /srv/backup/vlsd.state",
		Args:    positional("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			b, err := a.client().ClusterBackup(cmd.Context())
			if err != nil {
				return err
			}
			if args[0] == "-" {
				_, err = a.rawOut.Write(b.Data)
				return err
			}
			if err := saveBackup(args[0], b.Data); err != nil {
				return err
			}
			saved := struct {
				File  string `json:"file"`
				Bytes int    `json:"bytes"`
			}{args[0], len(b.Data)}
			return report(a, saved, func(w io.Writer) {
				fmt.Fprintf(w, "saved %s to %s\n", byteSize(int64(saved.Bytes)), oneLine(saved.File))
			})
		},
	}
}

// saveBackup replaces an earlier backup only with a whole one.
func saveBackup(path string, data []byte) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return usageErrorf("%s exists and is not a plain file", path)
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".vlsd-backup-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

func clusterRecoverCommand(a *app) *cobra.Command {
	var dir, node, from string
	cmd := &cobra.Command{
		Use:   "recover --state DIR",
		Short: "Restart a cluster from one stopped node, or from a backup",
		Long: `Make a stopped node the only voter of its cluster, when a majority of the
voters are gone for good. Stop every other node first, and run this as the user
who runs vlsd.

Then start vlsd. Each other node joins again, with a new token and an empty
state directory, or is removed. A volume opens once none of its nodes is awaited.`,
		Example: "  vlsdctl cluster recover --state /var/lib/vlsd\n" +
			"  vlsdctl cluster recover --state /var/lib/vlsd --node n1 --from vlsd.state",
		Args: positional(),
		RunE: func(*cobra.Command, []string) error {
			if dir == "" {
				return usageErrorf("--state is missing")
			}
			var backup []byte
			var err error
			if from != "" {
				if backup, err = readBackup(from); err != nil {
					return usageErrorf("%v", err)
				}
			}
			lost, err := cluster.Recover(dir, node, backup)
			if errors.Is(err, cluster.ErrRefused) {
				return api.Errorf(api.Refused, "%v", err).WithHint("stop that vlsd first")
			} else if err != nil {
				return err
			}
			result := struct {
				Awaited []string `json:"awaited"`
			}{append([]string{}, lost...)}
			return report(a, result, func(w io.Writer) {
				fmt.Fprintf(w, "Recovered. Start vlsd with --state %s.\n", oneLine(dir))
				if len(lost) > 0 {
					fmt.Fprintf(w, "Then join each of these again, or remove it: %s.\n", strings.Join(lost, ", "))
				}
			})
		},
	}
	cmd.Flags().StringVar(&dir, "state", "", "the stopped node's state `directory`")
	cmd.Flags().StringVar(&node, "node", "", "which node this machine is, if the directory is new")
	cmd.Flags().StringVar(&from, "from", "", "start from this backup `file`, not from the directory's own state")
	return cmd
}

func readBackup(path string) ([]byte, error) {
	const limit = 1 << 30
	if info, err := os.Stat(path); err == nil && (info.Size() > limit || !info.Mode().IsRegular()) {
		return nil, fmt.Errorf("%s is not a backup: it is not a plain file of at most %s", path, byteSize(limit))
	}
	return os.ReadFile(path)
}
