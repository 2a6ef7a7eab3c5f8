package smart

import (
	"bytes"
	"context"
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestRealOutputs(t *testing.T) {
	dir := testenv.Data(t, "smartctl")
	index, err := os.ReadFile(filepath.Join(dir, "index.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	r := csv.NewReader(bytes.NewReader(index))
	r.Comma = '\t'
	rows, err := r.ReadAll()
	if err != nil || len(rows) < 30 {
		t.Fatal(len(rows), err)
	}
	values := map[string]map[health.Attr]float64{
		"ata-attributes-only.json":         {9: 2725, 196: 2111, 194: 29},
		"ata-hdd-st10000nm001g.json":       {240: 33543, 1: 0, 190: 39},
		"usb-jmicron-hdd-FAILING.json":     {5: 1975, 197: 8, health.Normalized(5): 1},
		"scsi-st4000nm0043-no-header.json": {5: 56},
		"nvme-970evo-media-errors.json":    {187: 7, 194: 35, 12: 25},
	}
	for _, row := range rows[1:] {
		cell := func(name string) string { return row[slices.Index(rows[0], name)] }
		name := cell("file")
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		report, err := Parse(bytes.NewReader(data))
		if scan := strings.HasPrefix(name, "scan-"); scan || err != nil {
			if !scan || err == nil || !strings.Contains(err.Error(), "--scan") {
				t.Errorf("%s: %v", name, err)
			}
			continue
		}
		want := map[string]Status{"True": Passed, "False": Failing, "": Unknown}[cell("passed")]
		if name == "standby-ata.json" {
			want = Standby
		}
		if report.Status != want || report.Model != cell("model") || (want == Passed) != (len(report.Reasons) == 0) {
			t.Errorf("%s: %s, %q, %q", name, report.Status, report.Model, report.Reasons)
		}
		hours, known := report.Values.Get(health.PowerOnHours)
		if given, err := strconv.ParseFloat(cell("hours"), 64); err == nil && hours != given || err != nil && known && values[name] == nil {
			t.Errorf("%s: %v hours, want %q", name, hours, cell("hours"))
		}
		for a, want := range values[name] {
			if got, ok := report.Values.Get(a); !ok || got != want {
				t.Errorf("%s: %s = %v, want %v", name, a, got, want)
			}
		}
	}
}

var verdicts = map[string]Status{
	`{"device":{},"smart_status":{"passed":true},"smartctl":{"exit_status":224}}`:                           Passed,
	`{"device":{},"smartctl":{"exit_status":8}}`:                                                            Failing,
	`{"device":{},"smartctl":{"exit_status":2}}`:                                                            Unknown,
	`{"device":{},"smartctl":{"exit_status":2,"messages":[{"string":"Device is in SLEEP mode, exit(2)"}]}}`: Standby,
	`{"smart_status":{"passed":false,"scsi":{"asc":11,"ie_string":"temperature exceeded"}}}`:                Passed,
	`{"smart_status":{"passed":false,"scsi":{"asc":93}}}`:                                                   Failing,
	`{"smart_status":{"passed":false},"nvme_smart_health_information_log":{"critical_warning":2}}`:          Passed,
	`{"smart_status":{"passed":false},"nvme_smart_health_information_log":{"critical_warning":6}}`:          Failing,
	"\ufeff" + `{"serial_number":"A"}`:                                                                      Unknown,
}

func TestVerdicts(t *testing.T) {
	for text, want := range verdicts {
		if r, err := Parse(strings.NewReader(text)); err != nil || r.Status != want || len(r.Values) > 0 {
			t.Errorf("%s: %+v, %v", text, r, err)
		}
	}
	for text, want := range map[string]string{
		"smartctl 7.4\n":                          "at line 1",
		"{\n\"serial_number\": 5}":                "at line 2",
		"{\"serial_number\": \"\xe9\"}":           "not UTF-8",
		`{"local_time":{"time_t":1637039918000}}`: "not a time in seconds",
		`{"hello":1}`:                             "no smartctl, device or serial_number",
		strings.Repeat(" ", maxSize+1):            "too long",
	} {
		if _, err := Parse(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestProbe(t *testing.T) {
	probe := func(script string, limit time.Duration) (Report, error) {
		path := filepath.Join(t.TempDir(), "smartctl")
		if err := os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o700); err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		defer cancel()
		return Probe(ctx, "/dev/example", ProbeOptions{Smartctl: path, DeviceType: "megaraid,3"})
	}
	r, err := probe(`echo "{\"serial_number\":\"$*\"}"; exit 64`, time.Minute)
	if err != nil || !strings.Contains(r.Serial, "--nocheck=standby") || !strings.HasSuffix(r.Serial, " --device=megaraid,3 /dev/example") {
		t.Errorf("got %+v, %v", r, err)
	}
	if _, err := probe("sleep 600 & wait", 50*time.Millisecond); err == nil || !strings.Contains(err.Error(), "did not answer") {
		t.Errorf("a hang: %v", err)
	}
	if _, err := probe("yes", time.Minute); err == nil || !strings.Contains(err.Error(), "too long") {
		t.Errorf("endless output: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for text := range verdicts {
		f.Add([]byte(text))
	}
	f.Add([]byte(`{"ata_smart_attributes":{"table":[{"id":188,"value":1,"when_failed":"now","raw":{"value":4295032833}}]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := Parse(bytes.NewReader(data))
		if err == nil && r.Status == Failing && len(r.Reasons) == 0 {
			t.Error("failing, for no reason")
		}
		for _, v := range r.Values {
			if !(v.Value >= 0) {
				t.Errorf("got %v", v)
			}
		}
	})
}
