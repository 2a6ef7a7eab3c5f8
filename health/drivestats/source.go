// Package drivestats reads drive statistics from CSV: Backblaze's daily rows,
// and tables with one lifetime per drive. Files may be plain, gzip or zip, or
// folders of those. Columns are found by name, and rows may come in any order.
package drivestats

import (
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// visitor is given each table's name, for messages, and its bytes.
type visitor func(name string, r io.Reader) error

// walk visits every table under the paths. The path "-" is standard input.
func walk(ctx context.Context, paths []string, visit visitor) error {
	for _, p := range paths {
		err := walkPath(p, func(name string, r io.Reader) error { return visit(name, contextReader{ctx, r}) })
		if err != nil {
			return cmp.Or(ctx.Err(), err)
		}
	}
	return ctx.Err()
}

// contextReader looks at the context once for each buffer, not for each row.
type contextReader struct {
	ctx context.Context
	r   io.Reader
}

func (c contextReader) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}

func walkPath(root string, visit visitor) error {
	if root == "-" {
		return unpack("standard input", os.Stdin, visit)
	}
	info, err := os.Stat(root)
	if err != nil {
		return err
	}
	if !info.IsDir() {
		return walkFile(root, visit)
	}
	found := false
	err = fs.WalkDir(os.DirFS(root), ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil {
			return fmt.Errorf("%s: %w", root, err)
		}
		if d.IsDir() || !isTable(name) && !strings.EqualFold(path.Ext(name), ".zip") {
			return nil
		}
		found = true
		return walkFile(filepath.Join(root, name), visit)
	})
	if err == nil && !found {
		return fmt.Errorf("%s: no .csv, .csv.gz or .zip files in this folder", root)
	}
	return err
}

// isTable leaves out the hidden twins that macOS adds to archives, as it did to Backblaze's.
func isTable(name string) bool {
	base := strings.ToLower(path.Base(name))
	return !strings.HasPrefix(base, ".") && strings.HasSuffix(strings.TrimSuffix(base, ".gz"), ".csv")
}

func walkFile(name string, visit visitor) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	var magic [4]byte
	// A pipe can't be read at an offset, and so is never a zip.
	if _, err := f.ReadAt(magic[:], 0); err != nil || string(magic[:]) != "PK\x03\x04" {
		return unpack(name, f, visit)
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	archive, err := zip.NewReader(f, info.Size())
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	found := false
	for _, entry := range archive.File {
		if isTable(entry.Name) {
			found = true
			if err := walkEntry(name+":"+entry.Name, entry, visit); err != nil {
				return err
			}
		}
	}
	if !found {
		return fmt.Errorf("%s: no .csv files in this archive (save a spreadsheet as CSV first)", name)
	}
	return nil
}

func walkEntry(name string, entry *zip.File, visit visitor) error {
	r, err := entry.Open()
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	defer r.Close()
	return unpack(name, r, visit)
}

func unpack(name string, r io.Reader, visit visitor) error {
	buffered := bufio.NewReaderSize(r, 64<<10)
	if magic, _ := buffered.Peek(2); !bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		return visit(name, buffered)
	}
	inflated, err := gzip.NewReader(buffered)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return visit(name, inflated)
}
