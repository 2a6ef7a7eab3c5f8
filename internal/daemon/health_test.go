package daemon

import (
	"testing"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/api"
)

func TestApplyKeepsNewerHealthSettings(t *testing.T) {
	const newer = `{"version":2,"mode":"auto"}`
	d := serving(t, false).d
	must(t, d.node.SetRecords(t.Context(), "", map[string][]byte{healthKey: []byte(newer)}))
	if r, err := d.Health(t.Context()); err != nil || r.Mode != policy.Advise {
		t.Errorf("mode %q, %v", r.Mode, err)
	}
	req := api.ApplyRequest{File: t.TempDir() + "/h.yaml", Source: []byte("health: {horizon: 30d}")}
	if _, err := d.Apply(t.Context(), req); err == nil || api.AsError(err).Code != api.Refused || string(d.node.Record(healthKey)) != newer {
		t.Errorf("%v, leaving %s", err, d.node.Record(healthKey))
	}
	req.Force = true
	if _, err := d.Apply(t.Context(), req); err != nil || string(d.node.Record(healthKey)) != `{"version":1,"horizon":"30d"}` {
		t.Errorf("%v, leaving %s", err, d.node.Record(healthKey))
	}
}
