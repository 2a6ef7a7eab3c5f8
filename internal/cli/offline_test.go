package cli

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/internal/soak"
)

// offline runs a command that needs no daemon. It checks the exit code, and that the output has each text.
func offline(t *testing.T, stdin string, args []string, code int, texts ...string) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	args = append([]string{"--socket", filepath.Join(t.TempDir(), "none")}, args...)
	if got := Run(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr); got != code {
		t.Fatalf("%q: exit code %d, want %d: %s", args, got, code, &stderr)
	}
	for _, text := range texts {
		if !strings.Contains(stdout.String()+stderr.String(), text) {
			t.Errorf("%q does not say %q: %s%s", args, text, &stdout, &stderr)
		}
	}
	return stdout.String()
}

func TestInitCheckAndInspect(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	odd := `it's #1: "é", {x}.img`
	text := offline(t, "", []string{"init", "RAID5", "a.img", "b.img", odd, "--spare", "s.img", "--size", "8M", "--name", "<b>: x"}, 0)
	offline(t, text, []string{"check", "-f", "-"}, 0, "<b>: x", filepath.Join(dir, odd), "s (spare)", "ok: 1 volume")
	if made, _ := os.ReadDir(dir); len(made) > 0 {
		t.Fatalf("files were made: %v", made)
	}

	f, err := config.Parse([]byte(text), "init", "/")
	if err != nil {
		t.Fatal(err)
	}
	v, err := graph.Create(t.Context(), f.Volumes[0], graph.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	offline(t, "", []string{"inspect", "b.img"}, 0, "crc32c", "raid5", "<- this disk")
	var in graph.Inspection
	if err := json.Unmarshal([]byte(offline(t, "", []string{"inspect", "--json", "a.img"}, 0)), &in); err != nil ||
		in.Label.Array != v.Status().Graph.Array.ID {
		t.Errorf("%+v, %v", in, err)
	}
	if err := os.WriteFile("notes", []byte("hello"), 0o600); err != nil {
		t.Fatal(err)
	}
	offline(t, "", []string{"inspect", "notes"}, 6, "no vlsd label")
	offline(t, "", []string{"inspect", "."}, 2, "neither a file nor a block device")
}

func TestOfflineCommandsRefuseBadInput(t *testing.T) {
	t.Chdir(t.TempDir())
	offline(t, "", []string{"init", "raid6", "a", "b"}, 2, "at least 4 members")
	offline(t, "", []string{"init", "riad1", "a", "b"}, 2, `did you mean "raid1"`)
	offline(t, "", []string{"init", "raid1", "a", "./a"}, 2, "used twice")
	offline(t, "", []string{"check", "-f", "absent.yaml"}, 2, "absent.yaml")
	offline(t, "volumes:\n  v: {type: file, pth: a}", []string{"check", "-f", "-"}, 2, `stdin:2:19: unknown key "pth"`)
	offline(t, "volumes: {v: a}", []string{"soak", "-f", "-", "w"}, 4, `no volume "w"`)
	offline(t, "volumes: {v: a}", []string{"soak", "-f", "-", "--duration", "soon"}, 2, "--duration")
}

func TestCheckWarnsOfNodeLoss(t *testing.T) {
	const text = "volumes: {v: {type: raid1, members: [{type: file, path: a, node: n1}, {type: file, path: b, node: n1}]}}"
	offline(t, text, []string{"check", "-f", "-"}, 0, "warning: ", "the loss of node n1")
}

func TestSoakCommand(t *testing.T) {
	t.Chdir(t.TempDir())
	out := offline(t, "volumes: {v: {type: raid1, members: [a, b]}}", []string{"soak", "-f", "-", "--seed", "7", "--rounds", "2", "--json", "-v"}, 0, "round 2: ")
	var r soak.Report
	if err := json.Unmarshal([]byte(out), &r); err != nil || r.Seed != 7 || r.Rounds != 2 || r.Operations == 0 {
		t.Errorf("%+v, %v", r, err)
	}
}
