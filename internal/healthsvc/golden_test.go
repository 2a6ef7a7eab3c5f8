package healthsvc

import (
	"bytes"
	"maps"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const orfData = "../../health/orf/testdata/"

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

// golden checks that want is what a version 1 record reads as, and is written as.
func golden[T any](t *testing.T, name string, want T) []byte {
	t.Helper()
	data := bytes.TrimSpace(readFile(t, "testdata/v1/"+name+".json"))
	got, err := healthapi.DecodeRecord[T](data)
	must(t, err)
	if !reflect.DeepEqual(*got, want) {
		t.Errorf("%s reads as\n%+v, want\n%+v", name, *got, want)
	}
	if written, err := healthapi.EncodeRecord(&want); err != nil || !bytes.Equal(written, data) {
		t.Errorf("%s is written as %s: %v", name, written, err)
	}
	return data
}

func TestGoldenRecords(t *testing.T) {
	at := func(year, day int) time.Time { return time.Date(year, 1, day, 0, 0, 0, 0, time.UTC) }
	var window policy.Window
	must(t, window.UnmarshalText([]byte("Mon-Fri 22:00-05:00")))
	golden(t, "settings", healthapi.Settings{
		Mode: policy.Advise, Horizon: healthapi.Duration(30 * day), AlarmDays: 3, MaxReplacements: 4, Windows: []policy.Window{window},
		Model: "/m.orf", Interval: healthapi.Duration(6 * time.Second), Smartctl: "/s",
		Poll: healthapi.Duration(time.Hour), PollTimeout: healthapi.Duration(7 * time.Second),
	})
	_, sum, err := readModels(orfData + "v1.orf")
	must(t, err)
	stored := map[string][]byte{
		startedKey:              golden(t, "started", started{Times: []time.Time{at(2026, 1)}, Lost: at(2025, 2)}),
		sourceKey:               golden(t, "source", source{SHA256: sum}),
		modelPrefix + "SIM1000": readFile(t, orfData+"v1.orf"),
		drivePrefix + "past": golden(t, "drive", record{
			Serial: "one", Model: "SIM1000-AB1234", Mismatch: "two",
			Hours: 3600, HoursAt: at(2020, 11), Dated: true, EntryHours: 3360, Seen: at(2020, 12), Down: at(2020, 13), End: endFailed,
			Status: smart.Failing, Reasons: []string{"worn"}, Taken: at(2020, 9), Received: at(2020, 10), Warned: 2,
			Charged:   disk.Counters{AbortedCommands: 1, MediumErrors: 2, LinkFailures: 3, ParityErrors: 4, HardwareErrors: 5, SMARTWarnings: 6},
			Counted:   disk.Counters{LinkFailures: 7},
			ChargedAt: at(2020, 8), Track: readFile(t, orfData+"v1.drive"),
			Today:      &sample{Day: 18272, SMART: true, Values: map[string]float64{"smart_197_raw": 1000}},
			Prediction: &prediction{Score: 0.75, Threshold: 0.5, Alarm: "rising", Streak: 3, Trusted: true},
			Action:     policy.Advised,
		}),
	}

	s := newSite(t, 1)
	s.records, s.settings.Model = maps.Clone(stored), orfData+"v1.orf"
	s.after(0)
	s.wantEvents()
	for key, data := range stored {
		if !bytes.Equal(s.records[key], data) {
			t.Errorf("a round changed %s", key)
		}
	}
	if l := s.lifetime("one"); !l.Failed || l.Hours != 3624 || l.Model != "SIM1000" {
		t.Errorf("%+v", l)
	}
}
