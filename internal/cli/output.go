package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/vlsd-storage/vlsd/internal/describe"
)

// report prints v as JSON under --json, and otherwise calls text.
func report[T any](a *app, v T, text func(w io.Writer)) error {
	var b bytes.Buffer
	if a.json {
		enc := json.NewEncoder(&b)
		enc.SetEscapeHTML(false)
		enc.SetIndent("", "  ")
		if err := enc.Encode(v); err != nil {
			return err
		}
	} else {
		text(&b)
	}
	_, err := a.out.Write(b.Bytes())
	return err
}

// warn prints each warning on standard error.
func (a *app) warn(warnings ...string) {
	for _, w := range warnings {
		fmt.Fprintf(a.err, "warning: %s\n", w)
	}
}

// table prints rows in aligned columns. A cell stays within its line and column.
func table(w io.Writer, rows [][]string) {
	var b strings.Builder
	tw := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(tw, oneLine(cell), "\t")
		}
		fmt.Fprintln(tw)
	}
	_ = tw.Flush() // a strings.Builder cannot fail
	for line := range strings.Lines(b.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

// byteSize formats n as, for example, "1.5 GiB".
func byteSize(n int64) string { return describe.Bytes(n) }

// oneLine makes users' text safe within a line, so that it cannot forge another.
func oneLine(s string) string { return string(appendEscaped(nil, []byte(s), false)) }

// appendEscaped spells out whatever a terminal would obey. It uses JSON's
// escapes, so JSON that passes through it keeps its meaning.
func appendEscaped(dst, p []byte, keepLayout bool) []byte {
	for len(p) > 0 {
		r, n := utf8.DecodeRune(p)
		switch {
		case keepLayout && (r == '\n' || r == '\t'):
			dst = append(dst, byte(r))
		case unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp):
			dst = fmt.Appendf(dst, `\u%04x`, r)
		default:
			dst = utf8.AppendRune(dst, r)
		}
		p = p[n:]
	}
	return dst
}

// safeWriter escapes control characters other than newline and tab.
type safeWriter struct {
	mu      sync.Mutex
	w       io.Writer
	partial []byte // the start of a character whose rest is in the next write
}

func (s *safeWriter) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.partial = append(s.partial, p...)
	text, end := s.partial, len(s.partial)
	for i := max(0, end-utf8.UTFMax+1); i < end; i++ {
		if !utf8.FullRune(text[i:]) {
			end = i
		}
	}
	out := appendEscaped(nil, text[:end], true)
	s.partial = append(text[:0], text[end:]...)
	if _, err := s.w.Write(out); err != nil {
		return 0, err
	}
	return len(p), nil
}
