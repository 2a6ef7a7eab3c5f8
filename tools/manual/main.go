// Command manual writes the man pages and shell completions of vlsd and vlsdctl
// into a folder laid out like /usr/share.
package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/vlsd-storage/vlsd/internal/cli"
	"github.com/vlsd-storage/vlsd/internal/daemon"
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: manual FOLDER")
		os.Exit(2)
	}
	if err := generate(os.Args[1], daemon.Command(), cli.New()); err != nil {
		fmt.Fprintln(os.Stderr, "manual:", err)
		os.Exit(1)
	}
}

func generate(dir string, roots ...*cobra.Command) error {
	files := map[string]func(io.Writer) error{}
	var addPages func(cmd *cobra.Command, related []*cobra.Command)
	addPages = func(cmd *cobra.Command, related []*cobra.Command) {
		files["man/man8/"+pageName(cmd)+".8.gz"] = func(w io.Writer) error {
			z := gzip.NewWriter(w)
			_, err := io.WriteString(z, manPage(cmd, related))
			return errors.Join(err, z.Close())
		}
		for _, sub := range subcommands(cmd) {
			addPages(sub, []*cobra.Command{cmd})
		}
	}
	for _, root := range roots {
		name := root.Name()
		root.InitDefaultVersionFlag()
		addPages(root, roots)
		files["bash-completion/completions/"+name] = func(w io.Writer) error { return root.GenBashCompletionV2(w, true) }
		files["fish/vendor_completions.d/"+name+".fish"] = func(w io.Writer) error { return root.GenFishCompletion(w, true) }
		files["zsh/site-functions/_"+name] = root.GenZshCompletion
	}

	for name, write := range files {
		var b bytes.Buffer
		path := filepath.Join(dir, name)
		if err := errors.Join(write(&b), os.MkdirAll(filepath.Dir(path), 0o755)); err != nil {
			return err
		}
		if err := os.WriteFile(path, b.Bytes(), 0o644); err != nil {
			return err
		}
	}
	return nil
}
