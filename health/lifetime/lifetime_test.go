package lifetime

import (
	"encoding/csv"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*math.Abs(want)) {
		t.Errorf("%s = %.9g, want %.9g", what, got, want)
	}
}

func TestPapersValues(t *testing.T) {
	hiwatashi := Curve{Weibull, 1.508, 1315}
	near(t, "mean life", hiwatashi.Mean(), 1186.35, 1e-5)
	near(t, "spares", 1140*hiwatashi.Survival(276)*hiwatashi.Expected([]float64{276}, 180), 105.68, 1e-4)
	koizumi := Curve{Weibull, 1.287, 197500}
	near(t, "MTTF", koizumi.Mean(), 182782, 1e-5)
	near(t, "hazard at one year", 8760*koizumi.Hazard(8760), 0.02334, 1e-3)
	near(t, "Φ(1)", 1-Curve{LogNormal, 1, 1}.Survival(math.E), 0.841, 1e-3)
}

func TestReferenceFits(t *testing.T) {
	f, err := os.Open(testenv.Data(t, "lifetimes/reference.csv"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	rows, err := csv.NewReader(f).ReadAll()
	if err != nil || len(rows) < 100 {
		t.Fatal(len(rows), err)
	}
	fleets := map[string]*drivestats.Fleet{}
	for _, row := range rows[1:] {
		file, model, kind := row[0], row[1], row[2]
		if fleets[file] == nil {
			if fleets[file], err = drivestats.ReadLifetimes(t.Context(), []string{testenv.Data(t, "lifetimes/"+file)}, drivestats.Options{}); err != nil {
				t.Fatal(err)
			}
		}
		var drives []health.Lifetime
		for _, d := range fleets[file].Drives {
			if kind != "weibull_left_truncated" {
				d.Entry = 0
			}
			if d.Model == model && (d.Failed || kind != "weibull_failures_only") {
				drives = append(drives, d)
			}
		}
		family := Family(kind)
		if !slices.Contains(Families(), family) {
			family = Weibull
		}
		data := Prepare(drives)
		fit, err := data.Fit(family)
		if err != nil {
			t.Errorf("%s %s: %v", model, kind, err)
			continue
		}
		for i, got := range []float64{
			float64(data.Drives), float64(data.Failures), fit.Shape, fit.ShapeInterval[0], fit.ShapeInterval[1],
			fit.Scale, fit.ScaleInterval[0], fit.ScaleInterval[1], fit.LogLikelihood, fit.AIC,
		} {
			want, _ := strconv.ParseFloat(row[3+i], 64)
			near(t, model+" "+kind+" "+rows[0][3+i], got, want, 1e-3)
		}
	}
}

// simulate watches, for a while, drives that had already reached random ages.
func simulate(rng *rand.Rand, c Curve, n int, oldest, watch float64) (drives []health.Lifetime) {
	for len(drives) < n {
		life := c.Scale * math.Pow(rng.ExpFloat64(), 1/c.Shape)
		if c.Family == LogNormal {
			life = c.Scale * math.Exp(c.Shape*rng.NormFloat64())
		}
		if entry := oldest * rng.Float64(); life > entry {
			drives = append(drives, health.Lifetime{Entry: entry, Exit: min(life, entry+watch), Failed: life < entry+watch})
		}
	}
	return drives
}

func TestFitRecoversTheCurveDespiteLateEntry(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for phase, truth := range map[string]Curve{"early": {Weibull, 0.6, 900}, "wear-out": {Weibull, 2.5, 900}, "": {LogNormal, 0.8, 900}} {
		fit, err := Prepare(simulate(rng, truth, 40000, 1000, 300)).Best()
		if err != nil || fit.Family != truth.Family || phase != "" && fit.Phase() != phase {
			t.Fatalf("%+v fitted as %+v, %v", truth, fit, err)
		}
		near(t, "shape", fit.Shape, truth.Shape, 0.12)
		// Three half-widths of the interval are six standard errors.
		near(t, "scale", fit.Scale, truth.Scale, min(0.3, 3*(fit.ScaleInterval[1]/fit.Scale-1)))
	}
}

func TestNoNumberWithoutEvidence(t *testing.T) {
	few := []health.Lifetime{{Exit: 5, Failed: true}, {Exit: 9}, {Entry: 4, Exit: 4, Failed: true}}
	data := Prepare(few)
	if _, err := data.Best(); !errors.Is(err, ErrTooFew) || data.Excluded != 1 || data.Exposure != 14 {
		t.Errorf("%v from %+v", err, data)
	}
	rate, interval := data.Rate()
	near(t, "rate", rate, 1.0/14, 1e-9)
	near(t, "its upper limit", interval[1], 5.5716/14, 1e-4)
	same := Prepare(slices.Repeat(few[:1], 10))
	if _, err := same.Fit(Weibull); !errors.Is(err, ErrNoMaximum) {
		t.Errorf("ten failures at one age: %v", err)
	}
}

func TestKaplanMeier(t *testing.T) {
	data := Prepare([]health.Lifetime{
		{Exit: 2, Failed: true}, {Exit: 2}, {Exit: 5, Failed: true}, {Exit: 9}, {Entry: 2, Exit: 6}, {Entry: 3, Exit: 7},
	})
	if got, want := data.KaplanMeier(0), []Step{{2, 0.75}, {5, 0.5625}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestRegression(t *testing.T) {
	for _, truth := range []Curve{{Exponential, 1, 1 / 0.0003}, {Weibull, 1.508, 1315}, {LogNormal, 1.301, math.Exp(7.433)}} {
		var steps []Step
		for i := range 60 {
			age := 130 + 2.5*float64(i)
			steps = append(steps, Step{age, truth.Survival(age) + 1e-5*float64(i%2*2-1)})
		}
		right, err := Regress(truth.Family, steps)
		if err != nil {
			t.Fatal(err)
		}
		near(t, "shape", right.Shape, truth.Shape, 1e-3)
		near(t, "scale", right.Scale, truth.Scale, 1e-3)
		p := map[Family]float64{Exponential: 1, Weibull: 2, LogNormal: 2}[truth.Family]
		near(t, "AIC", right.AIC, 60*(math.Log(2*math.Pi*1e-10)+1)+2*(p+2), 1e-3)
	}
}

func TestForecastIntervalCoversTheOutcome(t *testing.T) {
	// A fixed seed: the bounds below are tight enough for an unlucky one to miss them.
	rng := rand.New(rand.NewPCG(1, 0))
	truth, covered, width := Curve{Weibull, 1.5, 1300}, 0, 0
	const rounds = 40
	for range rounds {
		drives := simulate(rng, truth, 600, 600, 200)
		fit, err := Prepare(drives).Fit(Weibull)
		if err != nil {
			t.Fatal(err)
		}
		var ages []float64
		failures := 0
		for _, d := range drives {
			if !d.Failed {
				ages = append(ages, d.Exit)
				if rng.Float64() > truth.Survival(d.Exit+180)/truth.Survival(d.Exit) {
					failures++
				}
			}
		}
		f := fit.Forecast(ages, 180)
		if width += f.High - f.Low; f.Low <= failures && failures <= f.High {
			covered++
		}
	}
	if covered < 35 || width/rounds > 50 {
		t.Errorf("%d of %d covered, at a mean width of %d", covered, rounds, width/rounds)
	}
}

func BenchmarkFit180000(b *testing.B) {
	drives := simulate(rand.New(rand.NewPCG(1, 0)), Curve{Weibull, 1.3, 200000}, 180000, 40000, 8760)
	for i, d := range drives { // drives report whole hours
		drives[i].Entry, drives[i].Exit = math.Floor(d.Entry), math.Ceil(d.Exit)
	}
	for b.Loop() {
		if _, err := Prepare(drives).Best(); err != nil {
			b.Fatal(err)
		}
	}
}
