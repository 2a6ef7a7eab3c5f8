package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vlsd-storage/vlsd/cluster"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
)

// stored is what the daemon keeps in cluster.Volume.Spec.
type stored struct {
	Config *config.Volume `json:"config"`
	// Size and ReadOnly are as the owner last saw them, so that any node can
	// greet a client.
	Size     int64 `json:"size"`
	ReadOnly bool  `json:"read_only,omitempty"`
	// LostEpoch is the last epoch whose owner could not flush before it handed over.
	LostEpoch uint64 `json:"lost_epoch,omitempty"`
}

// A record is a volume's entry in the control state, decoded.
type record struct {
	cluster.Volume
	stored
	// err is set if the spec cannot be read. Config is then nil.
	err error
}

func decode(v cluster.Volume) *record {
	r := &record{Volume: v}
	if r.err = json.Unmarshal(v.Spec, &r.stored); r.err == nil && r.Config == nil {
		r.err = errors.New("it is empty")
	}
	if r.err == nil {
		r.err = r.Config.Validate()
	}
	if r.err != nil {
		r.Config, r.err = nil, fmt.Errorf("the stored description of volume %s is not usable by this vlsd: %w", v.Name, r.err)
	}
	return r
}

func (s stored) encodeInto(v *cluster.Volume) (err error) {
	// A list of fresh members goes with its array, lest another take the name.
	maps.DeleteFunc(v.Fresh, func(array string, _ []string) bool {
		return !s.Config.Root.Has(func(n *config.Node) bool { return n.Name == array })
	})
	v.Nodes = s.Config.Pin(v.Home).Nodes()
	v.Spec, err = json.Marshal(s)
	return err
}

// placed is the spec to open: in a cluster, every part of it names its node.
func (d *daemon) placed(spec *config.Volume, home string) *config.Volume {
	if d.node.Standalone() {
		return spec
	}
	return spec.Pin(home)
}

// lookUp returns a volume that exists, as far as this node knows.
func (d *daemon) lookUp(name string) (cluster.Volume, error) {
	if v, ok := d.node.Volume(name); ok && !v.Pending {
		return v, nil
	}
	d.mu.Lock()
	names := slices.Sorted(maps.Keys(d.volumes))
	d.mu.Unlock()
	return cluster.Volume{}, api.Errorf(api.NotFound, "there is no volume named %.256q%s", name, config.Suggest(name, names)).
		WithHint("`vlsdctl status` lists the volumes")
}

// updateAt changes a volume's record, unless epoch is over.
func (d *daemon) updateAt(ctx context.Context, name string, epoch uint64, change func(*cluster.Volume) error) error {
	return d.node.Update(ctx, name, func(v *cluster.Volume) error {
		if v.Epoch != epoch {
			return cluster.ErrFenced
		}
		return change(v)
	})
}

// storeAt is updateAt for what the daemon keeps in the record.
func (d *daemon) storeAt(ctx context.Context, name string, epoch uint64, change func(*stored)) error {
	return d.updateAt(ctx, name, epoch, func(v *cluster.Volume) error {
		s := decode(*v).stored
		if change(&s); s.Config == nil {
			return decode(*v).err
		}
		return s.encodeInto(v)
	})
}
