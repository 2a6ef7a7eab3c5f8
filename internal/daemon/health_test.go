package daemon

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"strings"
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

func TestApplyWarnsOfAnUnusableModelFile(t *testing.T) {
	d, dir := serving(t, false).d, t.TempDir()
	model, err := os.ReadFile("../../health/orf/testdata/v1.orf")
	must(t, err)
	must(t, os.WriteFile(dir+"/good.orf", model, 0o600))
	model[8] = 2
	binary.LittleEndian.PutUint32(model[32:], crc32.Checksum(model[:32], crc32.MakeTable(crc32.Castagnoli)))
	must(t, os.WriteFile(dir+"/newer.orf", model, 0o600))
	for name, want := range map[string]string{"good.orf": "", "nope.orf": "no such file", "newer.orf": "needs a newer vlsd", ".": "not a regular file"} {
		result, err := d.Apply(t.Context(), api.ApplyRequest{File: dir + "/h.yaml", Source: []byte("health: {model: " + name + "}")})
		if got := strings.Join(result.Warnings, "\n"); err != nil || (got == "") != (want == "") || !strings.Contains(got, want) {
			t.Errorf("%s: warned %q, want %q: %v", name, got, want, err)
		}
	}
}
