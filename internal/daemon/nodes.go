package daemon

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/rpc"
)

const (
	defaultTokenLife = time.Hour
	maxTokenLife     = 365 * 24 * time.Hour
)

// ClusterStatus answers from what this node knows, with or without a quorum.
func (d *daemon) ClusterStatus(context.Context) (api.Cluster, error) {
	owned := map[string][]string{}
	for _, v := range d.node.Volumes() {
		if !v.Pending {
			owned[v.Owner] = append(owned[v.Owner], v.Name)
		}
	}
	c := api.Cluster{Node: d.node.Name(), Standalone: d.node.Standalone(), Quorum: d.node.Quorum(), Nodes: []api.ClusterNode{}}
	for _, n := range d.node.Nodes() {
		if n.Leader {
			c.Leader = n.Name
		}
		c.Nodes = append(c.Nodes, api.ClusterNode{
			Name: n.Name, Address: n.Addr, Voter: n.Voter, Up: n.Up, Lost: n.Lost, Volumes: append([]string{}, owned[n.Name]...),
		})
	}
	return c, nil
}

// ClusterToken makes a join token.
func (d *daemon) ClusterToken(ctx context.Context, req api.TokenRequest) (api.Token, error) {
	life := defaultTokenLife
	if req.TTLSeconds < 0 || req.TTLSeconds > int64(maxTokenLife/time.Second) {
		return api.Token{}, api.Errorf(api.Invalid, "a token can last from a second to 365 days")
	} else if req.TTLSeconds > 0 {
		life = time.Duration(req.TTLSeconds) * time.Second
	}
	expires := time.Now().Add(life)
	token, err := d.node.Token(ctx, expires)
	return api.Token{Token: token, Expires: expires.Truncate(time.Second)}, explain(err)
}

// ClusterMove hands a volume to another node, and returns once that one serves it.
func (d *daemon) ClusterMove(ctx context.Context, req api.MoveRequest) error {
	_, err := onOwner(ctx, d, req.Volume, d.calls.move, req)
	if err == nil {
		d.settleAll(ctx, req.Volume)
	}
	return err
}

func (d *daemon) moveHere(ctx context.Context, req api.MoveRequest) (rpc.None, error) {
	t, err := d.owned(ctx, req.Volume)
	if err != nil || req.Node == d.node.Name() {
		return rpc.None{}, err
	}
	if _, known := d.boots()[req.Node]; !known {
		return rpc.None{}, errNoNode(req.Node)
	}
	if !slices.Contains(d.nodesUp(), req.Node) {
		return rpc.None{}, api.Errorf(api.Refused, "node %s is down", req.Node)
	}
	if r := t.v.record.Load(); r.err == nil && r.Config.Root.Has(func(n *config.Node) bool { return n.Type == config.TypeMemory }) {
		return rpc.None{}, api.Errorf(api.Refused, "volume %s has memory disks, which a change of owner would empty", req.Volume)
	}
	return rpc.None{}, t.endWith(func() error {
		return d.updateAt(t.lease.Context(), req.Volume, t.epoch, func(v *cluster.Volume) error {
			v.Owner = req.Node
			return nil
		})
	})
}

func errNoNode(name string) error {
	return api.Errorf(api.NotFound, "the cluster has no node named %.256q", name).WithHint("`vlsdctl cluster status` lists the nodes")
}

// ClusterRemove takes a node out for good. Without force, it must hold no
// member that is in use.
func (d *daemon) ClusterRemove(ctx context.Context, req api.RemoveRequest) error {
	if err := d.node.Sync(ctx); err != nil {
		return explain(err)
	}
	if _, known := d.boots()[req.Node]; !known {
		return errNoNode(req.Node)
	}
	if !req.Force {
		if users := d.volumesNeeding(ctx, req.Node); len(users) > 0 {
			return api.Errorf(api.Refused, "node %s holds data of %s", req.Node, strings.Join(users, ", ")).
				WithHint("move its members with `vlsdctl replace`, or add --force to go on without them")
		}
	}
	return explain(d.node.Remove(ctx, req.Node))
}

// volumesNeeding lists the volumes with a disk on node, other than a spare or one that has been replaced.
func (d *daemon) volumesNeeding(ctx context.Context, node string) (names []string) {
	for _, v := range d.node.Volumes() {
		if !slices.Contains(v.Nodes, node) {
			continue
		}
		idle := map[string]bool{}
		if s, err := d.Status(ctx, api.StatusRequest{Volume: v.Name}); err == nil && s.Volumes[0].State != api.Down {
			for _, m := range s.Volumes[0].Members {
				idle[m.Name] = m.Slot < 0 && m.Replaces == ""
			}
		}
		var needs func(n *config.Node) bool
		needs = func(n *config.Node) bool {
			return !idle[n.Name] && (n.Node == node || slices.ContainsFunc(n.Children(), needs))
		}
		if r := decode(v); r.err != nil || needs(d.placed(r.Config, r.Home).Root) {
			names = append(names, v.Name)
		}
	}
	return names
}

// ClusterBackup copies the control state.
func (d *daemon) ClusterBackup(ctx context.Context) (api.Backup, error) {
	data, err := d.node.Backup(ctx)
	return api.Backup{Data: data}, explain(err)
}
