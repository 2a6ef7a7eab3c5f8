package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"image/png"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
)

func runHealth(t *testing.T, wantCode int, args ...string) (stdout, stderr string) {
	t.Helper()
	var out, errOut bytes.Buffer
	if code := Run(t.Context(), append([]string{"health"}, args...), strings.NewReader(""), &out, &errOut); code != wantCode {
		t.Fatalf("health %v: exit %d, want %d\n%s", args, code, wantCode, &errOut)
	}
	return out.String(), errOut.String()
}

func healthJSON[T any](t *testing.T, args ...string) (v T) {
	t.Helper()
	out, _ := runHealth(t, 0, append(args, "--json")...)
	if err := json.Unmarshal([]byte(out), &v); err != nil {
		t.Fatal(err, out)
	}
	return v
}

func healthFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "drives.csv")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// dailyRows covers 300 drives until the given day. Every tenth fails, after three days of new bad sectors.
func dailyRows(days int, labelled bool) string {
	rows := "date,serial_number,model,failure,smart_5_raw,smart_9_raw\n"
	var b strings.Builder
	for day := range days {
		for i := range 300 {
			left, failure := 99, "?"
			if i%10 == 0 {
				left = 10 + i/10 - day
			}
			if labelled {
				failure = csvFlag(left == 0)
			}
			if left >= 0 {
				fmt.Fprintf(&b, "%s,=S%d,M1,%s,%d,%d\n", health.Day(18000+day), i, failure, max(0, 3-left)*(50+i), 50*i+24*day)
			}
		}
	}
	return rows + b.String()
}

func TestHealthLife(t *testing.T) {
	type life struct {
		Mean      float64 `json:"mean_life_days"`
		Remaining float64 `json:"remaining_days"`
		Replace   bool    `json:"replace"`
	}
	got := healthJSON[life](t, "life", "--medium-errors", "10", "--age", "150d")
	if math.Abs(got.Mean-183.6) > 0.05 || math.Abs(got.Remaining-33.6) > 0.05 || !got.Replace {
		t.Errorf("got %+v", got)
	}
	for args, want := range map[string]bool{
		"--medium-errors 0 --age 10y":                  false,
		"--medium-errors 1 --age 10y":                  false,
		"--medium-errors 10 --age 150d --horizon 30d":  false,
		"--link-failures 2 --age 2y":                   false,
		"--link-failures 2 --age 2y --n 0.278 --m 6.5": true,
	} {
		if got := healthJSON[life](t, strings.Fields("life "+args)...); got.Replace != want {
			t.Errorf("%s: %+v", args, got)
		}
	}
}

func TestHealthFit(t *testing.T) {
	table := "model,entry_days,age_days,failure\nrare,0,10,1\n"
	for i := range 100 {
		table += fmt.Sprintf("common,%d,%d,%s\n", i, i+73, csvFlag(i%5 == 0))
	}
	path, plot := healthFile(t, table), filepath.Join(t.TempDir(), "fit.png")
	type fit struct {
		Model, Unit, Best    string
		Drives, Failures     int
		AFR                  float64
		Weibull, Exponential *struct{ Shape, Scale, MTTF, AIC float64 }
		Notes                []string
	}
	fits := healthJSON[[]fit](t, "fit", path, "--plot", plot)
	if c := fits[0]; c.Drives != 100 || c.Failures != 20 || math.Abs(c.AFR-1) > 1e-9 || c.Unit != "days" || c.Best == "" || math.Abs(c.Exponential.MTTF-365) > 1e-6 {
		t.Errorf("got %+v", c)
	}
	if r := fits[1]; r.Weibull != nil || r.Best != "" || !strings.Contains(r.Notes[0], "too few failures") {
		t.Errorf("got %+v", r)
	}
	if c := healthJSON[[]fit](t, "fit", path, "--ignore-entry")[0]; math.Abs(c.Exponential.MTTF-612.5) > 1e-6 {
		t.Errorf("from new: %+v", c.Exponential)
	}
	image, _ := os.ReadFile(plot)
	if _, err := png.Decode(bytes.NewReader(image)); err != nil {
		t.Error(err)
	}
	type forecast struct {
		Running, Low, High int
		Expected           float64
	}
	f := healthJSON[[]forecast](t, "forecast", path, "--days", "73")[0]
	want, w := 0.0, fits[0].Weibull
	for i := range 100 {
		if age := float64(i + 73); i%5 != 0 {
			want += 1 - math.Exp(math.Pow(age/w.Scale, w.Shape)-math.Pow((age+73)/w.Scale, w.Shape))
		}
	}
	if f.Running != 80 || math.Abs(f.Expected-want) > 1e-6 || float64(f.Low) >= want || float64(f.High) <= want {
		t.Errorf("got %+v, want %v by the Weibull, the best being %s", f, want, fits[0].Best)
	}
}

func TestHealthTrainAndScore(t *testing.T) {
	data, model := healthFile(t, dailyRows(45, true)), filepath.Join(t.TempDir(), "m.orf")
	if out, _ := runHealth(t, 0, "train", data, "--model", model, "--trees", "12"); !strings.Contains(out, "M1") {
		t.Error(out)
	}
	all, _ := runHealth(t, 0, "score", data, "--model", model)
	if !strings.HasPrefix(all, "date,serial_number,score,alarm\n2019-04-14,'=S0,") {
		t.Error(all[:100])
	}
	// Neither the labels nor the days to come may change a score.
	early, _ := runHealth(t, 0, "score", healthFile(t, dailyRows(25, false)), "--model", model)
	if !strings.HasPrefix(all, early) || !strings.Contains(early, ",1\n") || strings.Count(early, "\n") != strings.Count(dailyRows(25, false), "\n") {
		t.Error("the first 25 days score differently alone")
	}
	type result struct {
		Alarm struct {
			Detection   float64
			FalseAlarms float64 `json:"false_alarms"`
		} `json:"own_alarm"`
	}
	if e := healthJSON[[]result](t, "evaluate", data, "--trees", "12")[0]; e.Alarm.Detection != 1 || e.Alarm.FalseAlarms > 0.05 {
		t.Errorf("got %+v", e)
	}
	if _, warning := runHealth(t, 0, "score", data); !strings.Contains(warning, "only advice: M1") {
		t.Errorf("the starter says %q", warning)
	}
	if out, _ := runHealth(t, 0, "features", data, "--trees", "8"); !strings.Contains(out, "--attributes smart_5_raw\n") {
		t.Error(out)
	}
	if out, _ := runHealth(t, 0, "rate", data); !strings.Contains(out, "smart_5_raw") {
		t.Error(out)
	}
	type info struct{ Trees int }
	if got := healthJSON[[]info](t, "train", data, "--model", model, "--paper")[0]; got.Trees != 30 {
		t.Errorf("--paper gives %+v", got)
	}
}

func TestHealthRefusals(t *testing.T) {
	early, other := healthFile(t, dailyRows(3, true)), healthFile(t, "date,serial_number,smart_222_raw\n2020-01-01,A,1\n")
	for want, args := range map[string][]string{
		"FILE is missing":              {"fit"},
		"missing column: smart_9_raw":  {"fit", other},
		"must end in .png":             {"fit", early, "--plot", "a.doc"},
		"no usable rows for drive":     {"fit", early, "--drive-model", "M2"},
		"--days must be":               {"forecast", early},
		"missing column: failure":      {"train", other, "--model", other + ".orf"},
		"none of its drives failed":    {"train", early, "--model", early + ".orf"},
		"is also an input":             {"train", early, "--model", early},
		"the false alarm rate is 5":    {"evaluate", early, "--false-alarms", "5"},
		"not a vlsd model file":        {"score", early, "--model", early},
		"the model needs values in":    {"score", other},
		`--age: "150" is not a length`: {"life", "--medium-errors", "3", "--age", "150"},
		"no published constants":       {"life", "--parity-errors", "3", "--age", "1y"},
		"gone.json: no such file":      {"ingest", "gone.json"},
	} {
		if _, got := runHealth(t, 2, args...); !strings.Contains(got, want) {
			t.Errorf("%v: got %q, want %q", args, got, want)
		}
	}
}
