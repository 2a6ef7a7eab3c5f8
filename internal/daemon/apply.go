package daemon

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/healthsvc"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// healthKey is the record that holds the YAML's health block.
const healthKey = "settings/health"

// A step is what applying a file does to one of its volumes.
type step struct {
	api.Change
	spec *config.Volume
	old  *record // nil for a new volume
	// remake replaces old with an empty volume. revive opens a failed one by force.
	remake, revive bool
	// problem is why the volume cannot be made, which does not stop the others.
	problem error
}

// Apply judges the whole file before it changes anything.
func (d *daemon) Apply(ctx context.Context, req api.ApplyRequest) (api.ApplyResult, error) {
	result, err := d.apply(ctx, req, false)
	if err == nil && !req.DryRun && !slices.ContainsFunc(result.Changes, func(c api.Change) bool { return c.Action == api.NotApplied }) {
		d.setNotice("") // the admin has taken over from --config
	}
	return result, err
}

// apply, if piecemeal, goes on past a volume that is refused, and returns the
// errors of all that were not applied.
func (d *daemon) apply(ctx context.Context, req api.ApplyRequest, piecemeal bool) (api.ApplyResult, error) {
	file, err := config.Parse(req.Source, req.File, filepath.Dir(req.File))
	if err != nil {
		return api.ApplyResult{}, api.Errorf(api.Invalid, "%v", err)
	}
	d.applying.Lock()
	defer d.applying.Unlock()
	if err := d.node.Sync(ctx); err != nil {
		return api.ApplyResult{}, explain(err)
	}
	steps, err := d.plan(ctx, file, req.Force)
	if err != nil {
		return api.ApplyResult{}, err
	}
	if err := refusals(steps); err != nil && !piecemeal {
		return api.ApplyResult{}, err
	}
	result := api.ApplyResult{Changes: []api.Change{}, Warnings: append(d.warnings(steps), healthsvc.Warnings(file.Health)...)}
	var problems []error
	for _, s := range steps {
		if s.problem == nil && !req.DryRun {
			s.problem = d.carryOut(ctx, s, req.Force)
		}
		if s.problem != nil {
			s.Action, s.Code, s.Detail = api.NotApplied, api.AsError(explain(s.problem)).Code, s.problem.Error()
			if piecemeal {
				problems = append(problems, fmt.Errorf("volume %s: %w", s.Volume, s.problem))
			}
		}
		result.Changes = append(result.Changes, s.Change)
	}
	changed, err := d.applyHealth(ctx, file.Health, req)
	if changed {
		result.Changes = append(result.Changes, api.Change{Action: api.Updated, Detail: "health settings"})
	}
	return result, errors.Join(append(problems, err)...)
}

// applyHealth leaves the settings alone if the file has none.
func (d *daemon) applyHealth(ctx context.Context, settings *healthapi.Settings, req api.ApplyRequest) (changed bool, err error) {
	if settings == nil {
		return false, nil
	}
	old, err := healthHost{d}.Settings()
	if errors.Is(err, disk.ErrVersion) && !req.Force {
		return false, api.Errorf(api.Refused, "the health block alone was not applied, since a newer vlsd stored the present one: %v", err).
			WithHint("upgrade this node, or overwrite it with --force and a file that has only the health block")
	}
	if err == nil && d.node.Record(healthKey) != nil && old.Equal(*settings) {
		return false, nil
	}
	text, err := healthapi.EncodeRecord(settings)
	if err == nil && !req.DryRun {
		err = d.node.SetRecords(ctx, "", map[string][]byte{healthKey: text})
	}
	return true, explain(err)
}

func (d *daemon) plan(ctx context.Context, file *config.File, force bool) ([]*step, error) {
	var steps []*step
	var specs []*config.Volume
	for _, spec := range file.Volumes {
		s := d.compare(spec)
		if s.remake && !force {
			s.problem = api.Errorf(api.Refused, "this would destroy its data: %s", s.Detail).
				WithHint("change the file back, or add --force to replace the volume with an empty one")
		}
		steps, specs = append(steps, s), append(specs, s.spec)
	}
	if err := d.checkPlaces(specs); err != nil {
		return nil, err
	}
	for _, s := range steps {
		switch {
		case s.old == nil:
			if s.problem = d.checkUp(s.spec.Nodes()); s.problem != nil {
				continue
			}
			adopt, err := graph.Plan(ctx, d.placed(s.spec, d.node.Name()), d.planOptions(force))
			if s.problem = explain(err); adopt {
				s.Action = api.Assembled
			}
		case force && !s.remake && d.hasFailed(ctx, s.Volume):
			// Force makes a failed volume anew only if none of its data is left.
			adopt, err := graph.Plan(ctx, d.placed(s.spec, s.old.Home), d.planOptions(false))
			if s.remake = err == nil && !adopt; s.remake {
				s.Action, s.Detail = api.Created, "its members are gone"
			} else {
				s.revive, s.Action, s.Detail = true, api.Updated, "opened by force, with the members that are there"
			}
		case s.Action == api.Updated:
			s.problem = d.vetUpdate(ctx, s, force)
		}
	}
	return steps, nil
}

// refusals gathers the problems that would put data at risk.
func refusals(steps []*step) error {
	var lines []string
	var hint string
	for _, s := range steps {
		if s.problem != nil && api.AsError(s.problem).Code == api.Refused {
			lines, hint = append(lines, fmt.Sprintf("volume %s: %v", s.Volume, s.problem)), api.AsError(s.problem).Hint
		}
	}
	if lines == nil {
		return nil
	}
	return api.Errorf(api.Refused, "nothing was applied: %s", strings.Join(lines, "; ")).WithHint("%s", hint)
}

func (d *daemon) compare(spec *config.Volume) *step {
	s := &step{Change: api.Change{Volume: spec.Name, Action: api.Created}, spec: spec}
	v, err := d.lookUp(spec.Name)
	if err != nil {
		return s
	}
	if s.old = decode(v); s.old.err != nil {
		s.remake, s.Detail = true, s.old.err.Error()
		return s
	}
	change := config.Compare(s.old.Config, spec)
	s.Detail = strings.Join(change.Notes, "; ")
	switch change.Kind {
	case config.Unchanged:
		s.Action, s.spec = api.Unchanged, change.Merged
	case config.Safe:
		s.Action, s.spec = api.Updated, change.Merged
	default:
		s.remake = true
	}
	return s
}

func (d *daemon) checkUp(nodes []string) error {
	up := d.nodesUp()
	for _, node := range nodes {
		if !slices.Contains(up, node) {
			return api.Errorf(api.Unavailable, "node %q is down", node)
		}
	}
	return nil
}

func (d *daemon) hasFailed(ctx context.Context, name string) bool {
	status, err := d.Status(ctx, api.StatusRequest{Volume: name})
	return err == nil && status.Volumes[0].State == api.Down
}

// homeOf is the node that holds whatever a volume's spec places nowhere.
func (d *daemon) homeOf(name string) string {
	if v, err := d.lookUp(name); err == nil {
		return v.Home
	}
	return d.node.Name()
}

// checkPlaces refuses a node that is not in the cluster, and a disk that these
// volumes share with each other or with a stored one.
func (d *daemon) checkPlaces(specs []*config.Volume) error {
	nodes := d.boots()
	listed := map[string]bool{}
	var all []*config.Volume
	for _, spec := range specs {
		listed[spec.Name] = true
		old, _ := d.node.Volume(spec.Name)
		for _, node := range spec.Nodes() {
			if _, ok := nodes[node]; ok || slices.Contains(old.Nodes, node) {
				continue
			}
			if d.node.Standalone() {
				return api.Errorf(api.Invalid, "volume %s names node %q, but this vlsd is standalone", spec.Name, node).
					WithHint("start it with --node NAME --cluster ADDR, and join the other nodes")
			}
			return api.Errorf(api.NotFound, "volume %s names node %q, which is not in the cluster", spec.Name, node).
				WithHint("`vlsdctl cluster status` lists the nodes, and `vlsdctl cluster token` lets another join")
		}
		all = append(all, d.placed(spec, d.homeOf(spec.Name)))
	}
	var others []*config.Volume
	for _, v := range d.node.Volumes() {
		if listed[v.Name] || v.Pending {
			continue
		}
		if r := decode(v); r.err == nil {
			others = append(others, d.placed(r.Config, r.Home))
		}
	}
	if err := config.CheckShared(append(others, all...), d.node.Name()); err != nil {
		return api.Errorf(api.Invalid, "%v", err).WithHint("a disk can serve only one volume; `vlsdctl delete` frees a volume's disks")
	}
	return nil
}

func (d *daemon) warnings(steps []*step) []string {
	var file config.File
	var closed []string
	for _, s := range steps {
		spec := s.spec
		if d.shutsOut(spec.Allow) {
			closed = append(closed, fmt.Sprintf("volume %s: %s", s.Volume, nobodyAllowed))
		}
		if len(spec.Nodes()) > 0 {
			spec = d.placed(spec, d.homeOf(s.Volume))
		}
		file.Volumes = append(file.Volumes, spec)
	}
	return append(file.Warnings(), closed...)
}

func (d *daemon) carryOut(ctx context.Context, s *step, force bool) error {
	if s.Action == api.Unchanged {
		return nil
	}
	defer d.settleAll(ctx, s.Volume)
	if s.old != nil && !s.remake {
		return d.update(ctx, s, force)
	}
	req := createRequest{Spec: s.spec, Home: d.homeOf(s.Volume), Force: force}
	if s.remake {
		if err := d.Delete(ctx, api.DeleteRequest{Volume: s.Volume, Force: true}); err != nil {
			return err
		}
	}
	owner := d.node.Name()
	if nodes := s.spec.Pin(req.Home).Nodes(); !slices.Contains(nodes, owner) {
		owner = nodes[0]
	}
	adopted, err := d.calls.create(ctx, owner, req)
	if s.Action = api.Created; adopted {
		s.Action = api.Assembled
	}
	if err != nil && s.remake {
		return errors.Join(err, d.putBack(s.old))
	}
	return err
}
