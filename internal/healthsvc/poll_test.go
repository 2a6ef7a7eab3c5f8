package healthsvc

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// fakeSmartctl logs each start, and notes it if a drive's earlier run is still alive.
const fakeSmartctl = `#!/bin/sh
for device; do :; done
[ -f "$device.pid" ] && kill -0 "$(cat "$device.pid")" 2>/dev/null && echo piled >> "$device.log"
echo $$ > "$device.pid"
echo run >> "$device.log"
case $device in
*d0) exec sleep 600 ;;
*d1) echo 'Segmentation fault' ;;
*) echo "{\"serial_number\": \"SN-${device##*/}\", \"smart_status\": {\"passed\": true}, \"power_on_time\": {\"hours\": 240}}" ;;
esac
`

func TestABadSmartctlAffectsOnlyItsDrive(t *testing.T) {
	s, dir := newSite(t, 1), t.TempDir()
	program := filepath.Join(dir, "smartctl")
	if err := os.WriteFile(program, []byte(fakeSmartctl), 0o700); err != nil {
		t.Fatal(err)
	}
	for key, value := range map[string]string{"smartctl": program, "interval": "20ms", "poll": "200ms", "poll_timeout": "1s"} {
		if err := s.settings.Set(key, value); err != nil {
			t.Fatal(err)
		}
	}
	for i := range s.members {
		s.members[i].Serial, s.members[i].Path = "", filepath.Join(dir, s.members[i].Name)
	}
	s.member("v0d3").Node = "elsewhere"
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { defer close(done); s.service.Run(ctx) }()
	defer func() { stop(); <-done }()

	log := func(name string) string {
		data, _ := os.ReadFile(filepath.Join(dir, name+".log"))
		return string(data)
	}
	says := func(id, text string) bool {
		m := s.report(id)
		return m.SMART == "unknown" && strings.Contains(strings.Join(m.Reasons, ""), text)
	}
	testenv.Eventually(t, "each drive's own outcome", func() bool {
		good := s.report("v0d2")
		return good.Serial == "SN-d2" && good.SMART == "passed" && good.AgeDays == 10 &&
			says("v0d0", "did not answer") && says("v0d1", "not the output of smartctl") && strings.Count(log("d0"), "run") >= 2
	})
	if strings.Contains(log("d0"), "piled") || log("d3") != "" {
		t.Errorf("the hung drive's runs: %q; another node's: %q", log("d0"), log("d3"))
	}
}

func TestFilesAreNotProbed(t *testing.T) {
	if report := ask(t.Context(), "/nonexistent", t.TempDir(), false); report != nil {
		t.Errorf("got %+v", report)
	}
}
