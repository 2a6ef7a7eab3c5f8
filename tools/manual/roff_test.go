package main

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestHelpTextStaysText(t *testing.T) {
	const example = "  x --a='*.csv' <in \\\n.SH ~/a `b` \"5 µs\""
	cmd := &cobra.Command{Use: "x FILE...", Short: "Do it", Long: "Codes:\n  0  good\n  1  bad", Example: example}
	cmd.Flags().StringP("out", "o", "a.img", "write to `path`")

	man := exec.Command(testenv.Tool(t, "man"), "--local-file", "-")
	man.Stdin, man.Env = strings.NewReader(manPage(cmd, nil)), append(man.Environ(), "LC_ALL=C.UTF-8")
	out, err := man.CombinedOutput()
	if err != nil {
		t.Fatal(err, string(out))
	}
	for _, want := range append(strings.Split(example, "\n"), "  1  bad\n", "-o, --out path", "write to path (default a.img)") {
		// groff shows the micro sign as the Greek letter in some versions.
		if !strings.Contains(strings.ReplaceAll(string(out), "μ", "µ"), want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
}
