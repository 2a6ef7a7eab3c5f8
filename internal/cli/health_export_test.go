package cli

import (
	"strings"
	"testing"
)

func TestExportListsTheDrivesOfTheFleetObject(t *testing.T) {
	d := startFake(t, `{"drives": [{"serial_number": "Z1", "power_on_hours": 24}], "too_new": 3, "added_later": true}`, serving())
	if code, out, errOut := d.output(t, "health", "export"); code != 0 || !strings.Contains(out, "\nZ1,,0.0000,24.0000,") || !strings.Contains(errOut, "newer vlsd: 3") {
		t.Errorf("exit %d:\n%s%s", code, out, errOut)
	}
	if _, out, _ := d.output(t, "health", "export", "--json"); !strings.HasPrefix(out, "[") || !strings.Contains(out, `"Z1"`) {
		t.Errorf("--json printed %s", out)
	}
}
