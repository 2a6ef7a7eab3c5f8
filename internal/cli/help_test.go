package cli

import (
	"bytes"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func everyCommand(cmd *cobra.Command, f func(*cobra.Command)) {
	f(cmd)
	for _, sub := range cmd.Commands() {
		everyCommand(sub, f)
	}
}

var (
	exampleCommand = regexp.MustCompile(`vlsdctl ([^|>#&;)\n]*)`)
	shellWord      = regexp.MustCompile(`'[^']*'|"[^"]*"|\S+`)
)

func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	everyCommand(New(), func(cmd *cobra.Command) {
		if cmd.Short == "" || !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s lacks a summary, or an example of itself", cmd.CommandPath())
		}
		if cmd.HasParent() && cmd.LocalNonPersistentFlags().Lookup("json") != nil {
			t.Errorf("%s hides the common --json", cmd.CommandPath())
		}
		for _, m := range exampleCommand.FindAllStringSubmatch(strings.ReplaceAll(cmd.Example, "\\\n", " "), -1) {
			found, args, err := New().Find(shellWord.FindAllString(m[1], -1))
			for _, check := range []func() error{
				func() error { return found.ParseFlags(args) },
				func() error { return found.ValidateArgs(found.Flags().Args()) },
				func() error { return found.ValidateRequiredFlags() },
			} {
				if err == nil {
					err = check()
				}
			}
			if err != nil {
				t.Errorf("the example %q: %v", m[0], err)
			}
		}
	})
}

func TestEveryCommandExplainsABadCommandLine(t *testing.T) {
	everyCommand(New(), func(cmd *cobra.Command) {
		cases := map[string]int{"--help": 0, "--no-such-flag": 2}
		if cmd.HasSubCommands() {
			cases["no-such-command"] = 2
		}
		for last, want := range cases {
			args := append(strings.Fields(cmd.CommandPath())[1:], "--socket", filepath.Join(t.TempDir(), "none"), last)
			var out bytes.Buffer
			code := Run(t.Context(), args, strings.NewReader(""), &out, &out)
			if says := map[int]string{0: "Examples:", 2: "--help`"}[want]; code != want || !strings.Contains(out.String(), says) {
				t.Errorf("%s %s: exit %d, want %d with %q:\n%s", cmd.CommandPath(), last, code, want, says, &out)
			}
		}
	})
}
