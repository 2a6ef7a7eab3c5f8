package drivestats

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const clean = `date,serial_number,model,failure,smart_5_raw,smart_9_raw
2020-03-01,A,M 1,0,0,12000
2020-03-01,B,M 1,0,,30
2020-03-13,A,M 1,1,8,12288
`

const cleanRows = `2020-03-01 A "M 1" false [{smart_5_raw 0} {smart_9_raw 12000}]
2020-03-01 B "M 1" false [{smart_9_raw 30}]
2020-03-13 A "M 1" true [{smart_5_raw 8} {smart_9_raw 12288}]
`

func write(t *testing.T, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func dump(t *testing.T, d *Daily) string {
	t.Helper()
	var b strings.Builder
	err := d.Replay(func(s *health.Sample) error {
		fmt.Fprintf(&b, "%s %s %q %v %v\n", s.Day, s.Serial, s.Model, s.Failed, s.Values)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func mustRead(t *testing.T, path string, o Options) *Daily {
	t.Helper()
	d, err := ReadDaily(t.Context(), []string{path}, o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	})
	return d
}

func gzipped(s string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(s))
	_ = w.Close()
	return b.String()
}

func zipped(files map[string]string) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for name, content := range files {
		f, _ := w.Create(name)
		_, _ = f.Write([]byte(content))
	}
	_ = w.Close()
	return b.String()
}

func TestFormsGiveTheSameRows(t *testing.T) {
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	utf16 := func(e unicode.Endianness, bom unicode.BOMPolicy) string {
		s, _ := unicode.UTF16(e, bom).NewEncoder().String(clean)
		return s
	}
	for name, content := range map[string]string{
		"clean":            clean,
		"gzip":             gzipped(clean),
		"zip":              zipped(map[string]string{"q1/a.csv": clean, "__MACOSX/q1/._a.csv": "junk", "readme.txt": "hello"}),
		"bom":              "\ufeff" + clean,
		"utf-16":           utf16(unicode.LittleEndian, unicode.UseBOM),
		"utf-16, no mark":  utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"crlf":             swap("\n", "\r\n"),
		"cr":               swap("\n", "\r"),
		"semicolons":       swap(",", ";", "12000", "1,2E+4"),
		"tabs":             swap(",", "\t"),
		"padding":          swap(",", " , "),
		"title":            "Drive stats, by date\n\n" + clean,
		"sep line":         "sep=;\n" + swap(",", ";"),
		"empty rows":       swap("\n", "\n,,,,,\n\n"),
		"empty columns":    swap("\n", ",,\n"),
		"header case":      swap("serial_number", "Serial Number", "smart_5_raw", "SMART 5 Raw"),
		"floats":           swap(",0,0,", ",0.0,0.00,", ",1,8", ",1.0,8.0"),
		"booleans":         swap("1,0,", "1,False,", "1,1,", "1,TRUE,"),
		"wide digits":      swap("12000", "１２０００"),
		"NUL padding":      swap(",A,", ",A\x00,"),
		"NA":               swap(",,", ",NA,"),
		"thousands":        swap("12000", `"12,000"`, "12288", "12 288"),
		"slashes":          swap("2020-03-01", "2020/3/1"),
		"dots":             swap("2020-03-01", "01.03.2020"),
		"times":            swap("2020-03-01", "2020-03-01T00:00:00Z", "2020-03-13", "2020-03-13 23:10"),
		"day first":        swap("2020-03-01", "01/03/2020", "2020-03-13", "13/03/2020"),
		"month first":      swap("2020-03-01", "3/1/20", "2020-03-13", "3/13/20"),
		"no final newline": strings.TrimSpace(clean),
	} {
		t.Run(name, func(t *testing.T) {
			d := mustRead(t, write(t, t.TempDir(), "in", content), Options{})
			if got := dump(t, d); got != cleanRows || len(d.Stats().Skipped)+len(d.Stats().Ignored) > 0 {
				t.Errorf("got\n%s%+v", got, d.Stats())
			}
		})
	}
}

func TestRefusals(t *testing.T) {
	for want, content := range map[string]string{
		"no header row":                      "",
		"missing column: date, failure":      "serial_number,smart_5_raw\nA,1\n",
		"missing column: smart_5_raw":        "date,serial_number,failure\n",
		"in:1: column failure appears twice": "date,serial_number,failure,Failure,smart_5_raw\n",
		`in:2: date "01/03/2020" may have`:   "date,serial_number,failure,smart_5_raw\n01/03/2020,A,0,1\n",
		`in:3: date "03/14/2020" is not in`:  "date,serial_number,failure,smart_5_raw\n13/03/2020,A,0,1\n03/14/2020,A,0,1\n",
		`in:3: smart_5_raw "1.234" may have`: "title\ndate;serial_number;failure;smart_5_raw\n2020-01-01;A;0;1.234\n",
		"in:5: a quotation mark is never":    clean + "2020-03-14,\"B,M 1,0,0,0\n" + clean,
		"longer than 1 MiB":                  clean + strings.Repeat("x", 3<<20),
		"is not UTF-8":                       clean + "2020-03-14,caf\xe9,M 1,0,0,0\n",
		"unexpected EOF":                     gzipped(clean)[:60],
		"no .csv files in this archive":      zipped(map[string]string{"xl/workbook.xml": ""}),
	} {
		if _, err := ReadDaily(t.Context(), []string{write(t, t.TempDir(), "in", content)}, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestSkippedRowsAreExplained(t *testing.T) {
	path := write(t, t.TempDir(), "in", clean+`soon,C,M 1,0,0,1
2020-03-02,,M 1,0,0,1
2020-03-02,C,M 1,maybe,0,1
2020-03-02,C,M 1,0
2020-03-02,C"x,M 1,0,0,1
2020-03-01,A,M 1,0,,12000
2020-03-14,A,M 1,0,8,12312
2020-03-13,D,M 1,0,-1,many
`)
	d := mustRead(t, path, Options{})
	if got := dump(t, d); got != cleanRows+"2020-03-13 D \"M 1\" false []\n" {
		t.Errorf("got\n%s", got)
	}
	want := []Note{
		{"no readable date", 1, path + ":5"},
		{"no serial number", 1, path + ":6"},
		{"failure is neither 0 nor 1", 1, path + ":7"},
		{"not as many cells as the header", 1, path + ":8"},
		{"stray quotation mark", 1, path + ":9"},
		{"a second row for one drive and date", 1, `"A" on 2020-03-01`},
		{"after the drive's failure", 1, `"A" on 2020-03-14`},
	}
	if s := d.Stats(); s.Rows != 11 || !slices.Equal(s.Skipped, want) || len(s.Ignored) != 2 {
		t.Errorf("got %+v", s)
	}
}

func TestAnyOrderAndSpilling(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	const header = "date,serial_number,failure,smart_5_raw,smart_241_raw\n"
	var rows []string
	for day := range health.Day(30) {
		for drive := range 50 {
			rows = append(rows, fmt.Sprintf("%s,S%d,0,%d,%g\n", 18000+day, drive, rng.IntN(100), rng.Float64()))
		}
	}
	want := dump(t, mustRead(t, write(t, t.TempDir(), "in", header+strings.Join(rows, "")), Options{}))
	rng.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	dir := t.TempDir()
	write(t, dir, "a.csv", header+strings.Join(rows[:700], ""))
	write(t, dir, "b.CSV.gz", gzipped(header+strings.Join(rows[700:], "")))
	write(t, dir, "notes.txt", "not a table")
	d := newDaily(Options{})
	defer d.Close()
	d.spool.budget = 4096
	if err := walk(t.Context(), []string{dir}, d.readFile); err != nil {
		t.Fatal(err)
	}
	if d.spool.fileSize == 0 || strings.Count(want, "\n") != len(rows) || dump(t, d) != want {
		t.Errorf("the rows differ, with %d bytes spilled", d.spool.fileSize)
	}
}

func TestLifetimes(t *testing.T) {
	for name, c := range map[string]struct{ in, want string }{
		"daily rows": {
			clean + "2020-03-12,C,M 1,0,1,50\n2020-03-13,C,M 1,1,,\n",
			"24 [{M 1 12000 12288 true false [{smart_5_raw 8} {smart_9_raw 12288}]} {M 1 30 30 false true [{smart_9_raw 30}]} {M 1 50 74 true false [{smart_5_raw 1} {smart_9_raw 50}]}]",
		},
		"table": {
			"serial,age_days,entry_days,failed,medium_errors\nA,10.5,1,0,\nB,20,0,1,3\nA,12,1,0,\nC,,0,1,0\n",
			"1 [{ 1 12 false false []} { 0 20 true false [{medium_errors 3}]}]",
		},
	} {
		fleet, err := ReadLifetimes(t.Context(), []string{write(t, t.TempDir(), "in", c.in)}, Options{})
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(fleet.PerDay, fleet.Drives); got != c.want {
			t.Errorf("%s: got %s", name, got)
		}
	}
	_, err := ReadLifetimes(t.Context(), []string{write(t, t.TempDir(), "in", "power_on_hours,entry_days,failure\n")}, Options{})
	if err == nil || !strings.Contains(err.Error(), "another unit") {
		t.Errorf("mixed units: %v", err)
	}
}

func TestRealForms(t *testing.T) {
	dir := testenv.Data(t, "csv-forms")
	type facts struct {
		rows, failed int
		first, err   string
	}
	want := map[string]facts{
		"2013-04-10.csv.gz":                      {rows: 21195, failed: 1, first: "2013-04-10"},
		"2013-08-20.csv":                         {rows: 315, first: "2013-08-20"},
		"2014-01-25-head.csv":                    {rows: 203, failed: 3, first: "2014-01-25"},
		"2015-11-01-header-only.csv":             {},
		"2016-kaggle-denormal-capacity-head.csv": {rows: 100, first: "2016-01-01"},
		"2018q1-st4000dm000-failure-rows.csv":    {rows: 178, failed: 178, first: "2018-01-01"},
		"2018-01-01-slash-dates-head.csv":        {rows: 100, first: "2018-01-01"},
		"2020-semicolon-bom-head.csv":            {rows: 100, first: "2020-03-01"},
		"2020-2025-capacity-minus1-head.csv":     {rows: 152, first: "2020-03-03"},
		"2024-extra-columns-head.csv":            {rows: 167, failed: 18, first: "2024-01-01"},
		"excel-scientific-notation-head.csv":     {err: "missing column: date"},
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "*.csv*"))
	if len(paths) != len(want) {
		t.Errorf("%d files, and facts for %d", len(paths), len(want))
	}
	for _, path := range paths {
		var got facts
		if d, err := ReadDaily(t.Context(), []string{path}, Options{}); err != nil {
			got.err = strings.TrimPrefix(err.Error(), path+": ")
		} else {
			rows := dump(t, d)
			got = facts{rows: strings.Count(rows, "\n"), failed: strings.Count(rows, " true "), first: rows[:min(10, len(rows))]}
			if s := d.Stats(); len(s.Skipped)+len(s.Ignored) > 0 {
				t.Errorf("%s: %+v", path, s)
			}
		}
		if got != want[filepath.Base(path)] {
			t.Errorf("%s: got %+v", path, got)
		}
	}
	fleet, err := ReadLifetimes(t.Context(), []string{filepath.Join(dir, "excel-scientific-notation-head.csv")}, Options{})
	if err != nil {
		t.Fatal(err)
	}
	if read, _ := fleet.Drives[0].Values.Get(242); read != 1.3412e11 || fleet.Drives[0].Exit != 26665 {
		t.Errorf("got %+v", fleet.Drives[0])
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(clean))
	f.Add([]byte(gzipped(clean)))
	f.Add([]byte("\ufeffserial;power_on_hours;entry_hours;last_date;failure\r\nA;1,5;0;1/2/2020;1\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		d := newDaily(Options{})
		defer d.Close()
		if unpack("in", bytes.NewReader(data), d.readFile) == nil {
			used := strings.Count(dump(t, d), "]\n")
			if used > 0 && d.Stats().Rows == 0 {
				t.Error("rows came from nowhere")
			}
		}
		r := &fleetReader{daily: newDaily(Options{}), index: map[drive]int{}}
		defer r.daily.Close()
		if unpack("in", bytes.NewReader(data), r.readFile) == nil && r.finish(t.Context()) == nil {
			for _, l := range r.Drives {
				if !(l.Entry >= 0 && l.Exit >= 0) {
					t.Errorf("got %+v", l)
				}
			}
		}
	})
}
