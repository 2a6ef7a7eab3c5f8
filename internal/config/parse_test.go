package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const designExample = `volumes:
  tank: # a comment
    type: raid6
    chunk: 64KiB
    members:
      - {name: d0, type: file, path: d0.img, size: 1GiB}
      - /dev/disk/by-id/ata-EXAMPLE
      - nbd://host:10809/export
      - {type: file, path: /srv/d3.img, size: 1GiB, node: n2}
    spares:
      - {name: s0, type: file, path: s0.img, size: 1GiB}
  thin:
    type: variable
    size: 1PiB
    disk: {type: file, path: thïn.img, size: 1GiB}
health:
  mode: auto
  horizon: 60d
`

func mustParse(t *testing.T, text string) *File {
	t.Helper()
	f, err := Parse([]byte(text), "f.yaml", "/base")
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func volume(t *testing.T, graph string) *Volume {
	t.Helper()
	return mustParse(t, "volumes: {v: "+graph+"}").Volumes[0]
}

// sketch spells a subtree as name@node=type(children).
func sketch(n *Node) string {
	s := n.Name
	if n.Node != "" {
		s += "@" + n.Node
	}
	if s != "" {
		s += "="
	}
	var inner []string
	for _, c := range n.Children() {
		inner = append(inner, sketch(c))
	}
	if n.Place() != "" {
		inner = append(inner, n.Place())
	}
	return s + string(n.Type) + "(" + strings.Join(inner, " ") + ")"
}

func TestDesignExample(t *testing.T) {
	f := mustParse(t, designExample)
	want := []string{
		"tank=raid6(d0=retry(checksum(file(/base/d0.img))) ata-EXAMPLE=retry(checksum(file(/dev/disk/by-id/ata-EXAMPLE))) " +
			"export=retry(checksum(nbd(nbd://host:10809/export))) d3@n2=retry(checksum(file(/srv/d3.img))) s0=retry(checksum(file(/base/s0.img))))",
		"thïn=variable(file(/base/thïn.img))",
	}
	for i, v := range f.Volumes {
		if got := sketch(v.Root); got != want[i] {
			t.Errorf("got  %s\nwant %s", got, want[i])
		}
	}
	if f.Volumes[1].Root.Size != 1<<50 || time.Duration(f.Health.Horizon) != 60*24*time.Hour {
		t.Errorf("size %d, horizon %v", f.Volumes[1].Root.Size, f.Health.Horizon)
	}
}

func TestNormalisation(t *testing.T) {
	for graph, want := range map[string]string{
		"a.img":                          "a=file(/base/a.img)",
		"{type: RAID0, Members: [a, b]}": "v=raid0(a=file(/base/a) b=file(/base/b))",
		"{type: raid1, each: [], members: [x/d.img, y/d.img], spares: [z/d.img]}":                                  "v=raid1(x-d=file(/base/x/d.img) y-d=file(/base/y/d.img) d=file(/base/z/d.img))",
		"{type: jbod, members: [{type: file, path: d, node: a}, {type: file, path: d, node: b}]}":                  "v=jbod(a-d@a=file(/base/d) b-d@b=file(/base/d))",
		"{type: jbod, each: [{type: retry, retries: 9}, fault], members: [a]}":                                     "v=jbod(a=retry(fault(file(/base/a))))",
		"{type: raid1, members: [{type: checksum, disk: a}, {type: fault, disk: {name: n, type: file, path: b}}]}": "v=raid1(a=retry(checksum(file(/base/a))) n=retry(checksum(fault(file(/base/b)))))",
		"{type: raid1, members: [&g {type: jbod, members: [{type: memory, size: 8M}]}, *g]}":                       "v=raid1(m0=jbod(m0.m0=memory()) m1=jbod(m1.m0=memory()))",
		"{type: variable, size: 1T, disk: {type: jbod, node: n, members: [a]}}":                                    "v=variable(v.jbod@n=jbod(a=file(/base/a)))",
		"{type: checksum, disk: a, attributes: b}":                                                                 "a=checksum(file(/base/a) a.attributes=file(/base/b))",
		"{type: jbod, members: [&f {type: file, path: a, size: 8M}, {<<: *f, path: b}]}":                           "v=jbod(a=file(/base/a) b=file(/base/b))",
		"'https://u:secret@h/store/'": "store=web(https://u:xxxxx@h/store/)",
	} {
		if got := sketch(volume(t, graph).Root); got != want {
			t.Errorf("%s:\ngot  %s\nwant %s", graph, got, want)
		}
	}
}

func TestKeys(t *testing.T) {
	v := volume(t, `{type: vote, by: bit, read_only: yes, allow: [alice, bob], timeout: 2s, scrub-every: never,
  rebuild_rate: 1.5MiB/s, spare_delay: 0s, members: [a, {type: file, path: b, serial: 0123},
  {type: fault, ber: 1e-6, bad: [1M+4K, {offset: 0, length: 512, permanent: true}], latency: 5ms, disk: c}]}`)
	got, _ := json.Marshal(v)
	want := `{"name":"v","read_only":true,"allow":["alice","bob"],"root":{"type":"vote","name":"v","timeout":"2s","by":"bit",` +
		`"scrub_every":"0s","rebuild_rate":1572864,"spare_delay":"0s","members":[{"type":"file","name":"a","path":"/base/a"},` +
		`{"type":"file","name":"b","path":"/base/b","serial":"0123"},{"type":"fault","name":"c","fault":{"ber":0.000001,` +
		`"bad":[{"offset":1048576,"length":4096},{"offset":0,"length":512,"permanent":true}],"latency":"5ms"},` +
		`"disk":{"type":"file","path":"/base/c"}}]}}`
	if string(got) != want {
		t.Errorf("this is the stored form, and must not change:\ngot  %s\nwant %s", got, want)
	}
}

func TestErrorsGivePlaceAndCause(t *testing.T) {
	const head = "volumes:\n  v:\n"
	for text, want := range map[string]string{
		"":                                       `f.yaml:1:1: expected a "volumes:" key`,
		"volums: {}":                             `f.yaml:1:1: unknown key "volums" in the file; did you mean "volumes"?`,
		head + "    type: raid6\n    membrs: []": `f.yaml:4:5: unknown key "membrs" in a raid6; did you mean "members"?`,
		head + "    tpye: raid6":                 `f.yaml:3:5: unknown key "tpye"; did you mean "type"?`,
		head + "    type: checksun":              `f.yaml:3:11: type: unknown type "checksun"; did you mean "checksum"?`,
		head + "    path: a":                     `f.yaml:3:5: "type" is missing`,
		head + "    type: retry\n    members: [a]":                                                                   `f.yaml:4:5: unknown key "members" in a retry; a wrapper has one "disk"`,
		head + "    type: retry":                                                                                     `f.yaml:3:5: volume "v": a retry needs a "disk"`,
		head + "    type: raid6\n    members: [a, b, c]":                                                             `f.yaml:4:14: volume "v": raid6 needs at least 4 members, not 3`,
		head + "    type: vote\n    members: [a, b, c, d]":                                                           `f.yaml:4:14: volume "v": vote needs an odd number`,
		head + "    type: raid0\n    members: [a]\n    spares: [b]":                                                  `f.yaml:5:5: unknown key "spares" in a raid0; it has no redundancy`,
		head + "    type: raid0\n    members: [a]\n    chunk: 5000":                                                  `f.yaml:5:12: volume "v": chunk must be a power of two`,
		head + "    type: raid1\n    members:\n    - a\n    - ./x/../a":                                              `f.yaml:6:7: volume "v": /base/a is used twice`,
		"volumes:\n  v: nbd://h/x\n  w: nbd://H:10809/x":                                                             `f.yaml:3:6: volume "w": nbd://H:10809/x is used twice: it is already "x" in volume "v"`,
		"volumes:\n  v: a\n  v: b":                                                                                   `f.yaml:3:3: `,
		head + "    type: file\n    path: a\n    size: 1,5GiB":                                                       `f.yaml:5:11: size: "1,5GiB" is not a size`,
		head + "    type: file\n    path: a\n    size:":                                                              `f.yaml:5:5: size has no value`,
		head + "    type: variable\n    size: 8EiB\n    disk: a":                                                     `f.yaml:4:11: size: "8EiB" is too large`,
		head + "    type: memory":                                                                                    `f.yaml:3:5: volume "v": a memory disk needs a "size"`,
		head + "    type: fault\n    ber: 2\n    disk: a":                                                            `f.yaml:4:10: ber: "2" is not a probability`,
		head + "    type: jbod\n    members: [a]\n    each: [raid1]":                                                 `f.yaml:5:12: each takes only wrappers`,
		head + "    type: file\n    path: a\n    allow: []":                                                          `f.yaml:5:12: allow lists nobody`,
		head + "    type: checksum\n    disk: http://h/x.iso":                                                        `f.yaml:4:11: volume "v": http://h/x.iso is read-only`,
		head + "    type: nbd\n    uri: nbd://h/x\n    tls: {ca: c}":                                                 `f.yaml:5:10: volume "v": tls is set, but nbd:// does not use it`,
		head + "    type: jbod\n    members: [{name: x, type: memory, size: 8M}, {name: x, type: memory, size: 8M}]": `f.yaml:4:57: volume "v": the name "x" is used twice`,
		"volumes:\n  v: ndb://h/x":                                                                                   `f.yaml:2:6: unknown URI scheme "ndb"; did you mean "nbd"?`,
		"volumes:\n  v: &a {type: retry, disk: *a}":                                                                  `f.yaml:2:29: no anchor "a" is complete`,
		"volumes:\n  v: [a":                                                                                          `f.yaml:2:6: `,
		"volumes:\n\tv: a":                                                                                           `f.yaml:2:`,
		"volumes: {}\n---\nvolumes: {}":                                                                              `f.yaml:3:8: a second YAML document`,
		"volumes:\n  v: caf\xe9.img":                                                                                 `f.yaml:2:9: this is not UTF-8`,
		"health:\n  horizon: soon":                                                                                   `f.yaml:2:12: horizon: "soon" is not a length of time`,
		"health:\n  mod: auto":                                                                                       `f.yaml:2:3: unknown key "mod" in health; did you mean "mode"?`,
	} {
		_, err := Parse([]byte(text), "f.yaml", "/base")
		if err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q:\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestHostileInputIsRefusedCheaply(t *testing.T) {
	bomb := "x-0: &a0 {type: memory, size: 8M}\n"
	for i := 1; i < 20; i++ {
		bomb += fmt.Sprintf("x-%d: &a%d {type: jbod, members: [%s]}\n", i, i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 9))
	}
	chain := "x-0: &a0 a\n"
	for i := 1; i < 100; i++ {
		chain += fmt.Sprintf("x-%d: &a%d {type: retry, disk: *a%d}\n", i, i, i-1)
	}
	var stairs, wide strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&stairs, "%*sk:\n", i, "")
	}
	for i := range 50_000 {
		fmt.Fprintf(&wide, "k%d: 1\n", i)
	}
	for text, want := range map[string]string{
		bomb + "volumes: {v: *a19}":        "aliases expand",
		chain + "volumes: {v: *a99}":       "nested too deeply",
		strings.Repeat("[", 100_000):       "nested too deeply",
		strings.Repeat("{a: ", 50_000):     "nested too deeply",
		strings.Repeat("- ", 50_000):       "nested too deeply",
		strings.Repeat("!!str ", 50_000):   "nested too deeply",
		strings.Repeat("-\n", 50_000):      "too many values",
		stairs.String():                    "nested too deeply",
		wide.String():                      "keys in one mapping",
		strings.Repeat("#", MaxFileSize+1): "larger than 1MiB",
		strings.Repeat("k", 100_000) + ": [" + strings.Repeat("1,", 50_000) + "]": "too long",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Parse([]byte(text), "f.yaml", "/base")
		runtime.ReadMemStats(&after)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
		if spent := after.TotalAlloc - before.TotalAlloc; spent > 128<<20 {
			t.Errorf("%.30q: allocated %d MiB", text, spent>>20)
		}
	}
}

func TestEncodings(t *testing.T) {
	want := mustParse(t, designExample)
	crlf := strings.ReplaceAll(designExample, "\n", "\r\n")
	must := func(s string, err error) string {
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	for name, text := range map[string]string{
		"BOM":             "\ufeff" + designExample,
		"CRLF":            crlf,
		"CR":              strings.ReplaceAll(designExample, "\n", "\r"),
		"markers":         "%YAML 1.2\n---\n" + designExample + "...\n",
		"UTF-16LE":        must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)),
		"UTF-16BE":        must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(crlf)),
		"UTF-16, no mark": must(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(crlf)),
		"UTF-32":          must(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String(crlf)),
	} {
		if got, err := Parse([]byte(text), name, "/base"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads differently: %v", name, err)
		}
	}
}

func TestAFileUsedTwiceIsSeenThroughLinks(t *testing.T) {
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	if err := errors.Join(
		os.WriteFile(at("real"), nil, 0o600), os.Link(at("real"), at("hard")), os.Symlink("real", at("soft")),
		os.Symlink(".", at("here")), os.Symlink("unmade", at("dangling")), os.Symlink("loop", at("loop")),
	); err != nil {
		t.Fatal(err)
	}
	for pair, twice := range map[[2]string]bool{
		{"real", "hard"}: true, {"real", "soft"}: true, {"unmade", "here/unmade"}: true, {"unmade", "dangling"}: true,
		{"real", "unmade"}: false, {"loop", "unmade"}: false,
		{"real", "{type: file, path: hard, node: n2}"}: false,
	} {
		_, err := Parse(fmt.Appendf(nil, "volumes: {v: %s, w: %s}", pair[0], pair[1]), "f.yaml", dir)
		if (err != nil) != twice || twice && !strings.Contains(err.Error(), "used twice") {
			t.Errorf("%v: %v", pair, err)
		}
	}
	f, err := Parse([]byte("volumes: {v: real, w: {type: file, path: hard, node: n2}}"), "f.yaml", dir)
	if err != nil || CheckShared(f.Volumes, "n1") != nil || CheckShared(f.Volumes, "n2") == nil {
		t.Errorf("the files are the same only on n2: %v", err)
	}
}

func TestDecodedSpecsAreValidated(t *testing.T) {
	for root, want := range map[string]string{
		`null`: "a disk is missing",
		`{"type":"file","name":"a","path":"rel"}`:                 "not absolute",
		`{"type":"file","path":"/a"}`:                             "a name is empty",
		`{"type":"file","name":"a","path":"/a","members":[null]}`: `a file has no "members"`,
		`{"type":"jbod","name":"a","members":[null]}`:             "a disk is missing",
		`{"type":"jbod","name":"a","each":[null]}`:                "only wrappers",
		`{"type":"memory","name":"a","size":-1}`:                  "more than zero",
		`{"type":"fault","name":"a","fault":{"ber":7}}`:           "ber",
		`{"type":"tape","name":"a"}`:                              "unknown type",
		`{"type":"checksum","name":"a","algorithm":"md5"}`:        "unknown value",
	} {
		var v Volume
		if err := json.Unmarshal([]byte(`{"name":"v","root":`+root+`}`), &v); err != nil {
			t.Fatal(err)
		}
		if err := v.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", root, err, want)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"4096": 4096, "64KiB": 64 << 10, "64k": 64 << 10, "1.5 GiB": 3 << 29, "1GB": 1e9, "512B": 512,
		"9223372036854767616": 1<<63 - 8192, "010": 10,
		"": -1, "-1": -1, "1.5": -1, "1e6": -1, "0x10": -1, "1 000": -1, "8EiB": -1, "1XB": -1,
	} {
		got, err := ParseSize(text)
		if (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q: %d, %v", text, got, err)
		}
		if back, _ := ParseSize(FormatSize(got)); back != got {
			t.Errorf("%d is spelt %s", got, FormatSize(got))
		}
	}
}

func TestFaultChange(t *testing.T) {
	before := Fault{Seed: 3, Hang: true}
	c, err := ParseFault([]string{"clear", "stop", "bad=1M+4K", "bad=0+512:permanent", "write-ber=1e-5"})
	if err != nil {
		t.Fatal(err)
	}
	got, _ := c.Apply(before)
	if got.Seed != 3 || got.Hang || !got.Stop || len(got.Bad) != 2 || !got.Bad[1].Permanent || got.WriteBER != 1e-5 {
		t.Errorf("%+v", got)
	}
	for _, word := range []string{"melt", "ber", "ber=NaN", "bad=5", "bad=1+0", "latency=-1s", "hang=maybe"} {
		if _, err := ParseFault([]string{word}); err == nil {
			t.Errorf("%s is accepted", word)
		}
	}
}

func TestNodeLossWarnings(t *testing.T) {
	spread := func(level string, nodes ...string) *File {
		var members []string
		for i, n := range nodes {
			members = append(members, fmt.Sprintf("{type: file, path: d%d, node: %s}", i, n))
		}
		return mustParse(t, fmt.Sprintf("volumes: {v: {type: %s, members: [%s]}}", level, strings.Join(members, ",")))
	}
	if w := spread("raid6", "a", "a", "b", "b", "c", "c").Warnings(); w != nil {
		t.Errorf("two members a node is safe: %q", w)
	}
	f := spread("raid6", "a", "a", "a", "b", "b", "c")
	want := []string{`volume "v": the loss of node a would exceed the tolerance of raid6 v: it would take 3 of its 6 members`}
	if !slices.Equal(f.Warnings(), want) {
		t.Errorf("%q", f.Warnings())
	}
	if v := f.Volumes[0]; !v.SurvivesLoss([]string{"b"}) || v.SurvivesLoss([]string{"b", "c"}) {
		t.Error("it survives the loss of b, and not of b and c")
	}
	if w := mustParse(t, "volumes: {v: {type: raid5, members: [a, b, c]}}").Warnings(); w != nil {
		t.Errorf("an array on one machine: %q", w)
	}
}

func TestPin(t *testing.T) {
	for graph, want := range map[string]string{
		"{type: jbod, members: [a]}":                                            "v@home=jbod(a=file(/base/a))",
		"{type: jbod, members: [a, {type: file, path: b, node: n}]}":            "v=jbod(a@home=file(/base/a) b@n=file(/base/b))",
		"{type: checksum, disk: a, attributes: {type: file, path: b, node: n}}": "a=checksum(file@home@home=file(/base/a) a.attributes@n=file(/base/b))",
	} {
		pinned := volume(t, graph).Pin("home")
		if got := sketch(pinned.Root); got != want || pinned.Validate() != nil {
			t.Errorf("got %s, want %s: %v", got, want, pinned.Validate())
		}
	}
}

// checkSpec checks what must hold for every spec that is valid.
func checkSpec(t *testing.T, f *File) {
	text, err := json.Marshal(f)
	var back File
	if err := errors.Join(err, json.Unmarshal(text, &back), back.Validate()); err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	f.Warnings()
	for i, v := range f.Volumes {
		if c := Compare(back.Volumes[i], v); c.Kind != Unchanged {
			t.Fatalf("%s differs from itself: %q", text, c.Notes)
		}
		Compare(f.Volumes[0], v)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(designExample))
	examples, _ := filepath.Glob("../../configs/*.yaml")
	for _, path := range examples {
		text, _ := os.ReadFile(path)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse(data, "f.yaml", "/nonexistent")
		if err == nil {
			checkSpec(t, file)
		} else if _, placed := errors.AsType[*Error](err); !placed {
			t.Fatalf("an error with no place: %v", err)
		}
	})
}

func FuzzValidate(f *testing.F) {
	file, _ := Parse([]byte(designExample), "f.yaml", "/base")
	text, _ := json.Marshal(file)
	f.Add(text)
	f.Fuzz(func(t *testing.T, data []byte) {
		var file File
		if json.Unmarshal(data, &file) == nil && file.Validate() == nil {
			checkSpec(t, &file)
		}
	})
}
