package healthapi

import (
	"encoding/json"
	"testing"
)

func TestSettingsSurviveJSON(t *testing.T) {
	var s Settings
	for _, kv := range [][2]string{{"mode", "Advise"}, {"horizon", "2w"}, {"windows", "Sat 01:00-02:00 UTC"}, {"poll", "1.5d"}} {
		if err := s.Set(kv[0], kv[1]); err != nil {
			t.Fatal(err)
		}
	}
	const want = `{"mode":"advise","horizon":"14d","windows":["Sat 01:00-02:00 UTC"],"poll":"36h0m0s"}`
	first, _ := json.Marshal(s)
	var back Settings
	err := json.Unmarshal(first, &back)
	if second, _ := json.Marshal(back); err != nil || string(first) != want || string(second) != want {
		t.Errorf("%s, then %s, %v", first, second, err)
	}
}

func TestBadSettings(t *testing.T) {
	for _, kv := range [][2]string{
		{"mode", "on"}, {"horizon", "60"}, {"horizon", "-1d"}, {"horizon", "1e9y"}, {"horizon", "NaNd"}, {"interval", "0s"},
		{"alarm_days", "0"}, {"max_replacements", "two"}, {"model", ""}, {"windows", "Sat"}, {"colour", "red"},
	} {
		if err := new(Settings).Set(kv[0], kv[1]); err == nil {
			t.Errorf("%s: %q was accepted", kv[0], kv[1])
		}
	}
}
