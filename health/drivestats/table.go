package drivestats

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/text"
)

const (
	maxRow     = 1 << 20  // bytes
	maxHead    = 64 << 10 // the header must lie within this many bytes
	maxName    = 255      // bytes in a serial number or a model
	colDate    = "date"
	colSerial  = "serial_number"
	colModel   = "model"
	colFailure = "failure"
)

var aliases = map[string]string{
	"serial": colSerial, "serial_no": colSerial, "serialnumber": colSerial,
	"model_name": colModel, "drive_model": colModel,
	"failed": colFailure,
}

// columnName makes "Serial Number" and "serial-number" the same.
func columnName(s string) string {
	words := strings.FieldsFunc(strings.ToLower(s), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	name := strings.Join(words, "_")
	if alias, ok := aliases[name]; ok {
		return alias
	}
	return name
}

func knownColumn(name string) bool {
	_, isAttr := health.ParseAttr(name)
	switch name {
	case colDate, colSerial, colModel, colFailure, colLastDate, colRemoved:
		return true
	}
	return isAttr || slices.ContainsFunc(ageColumns, func(c ageColumn) bool { return c.exit == name || c.entry == name })
}

// table is one CSV file, positioned after its header.
type table struct {
	name    string
	csv     *csv.Reader
	lines   *lineReader
	offset  int // lines before the header
	columns []string
	row     []string
	stats   *Stats
}

func openTable(name string, r io.Reader, stats *Stats) (*table, error) {
	lines := &lineReader{r: text.Decode(r)}
	buffered := bufio.NewReaderSize(lines, maxHead)
	head, err := buffered.Peek(maxHead)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	start, comma := findHeader(head)
	if start < 0 {
		return nil, fmt.Errorf("%s: no header row: expected columns such as date, serial_number, failure and smart_5_raw, or power_on_hours and failure", name)
	}
	t := &table{name: name, lines: lines, stats: stats, offset: bytes.Count(head[:start], []byte("\n"))}
	if _, err := buffered.Discard(start); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	t.csv = newCSV(buffered, comma)
	header, err := t.csv.Read()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	for _, cell := range header {
		column := columnName(cell)
		if knownColumn(column) && slices.Contains(t.columns, column) {
			return nil, t.errorf("column %s appears twice", column)
		}
		t.columns = append(t.columns, column)
	}
	for len(t.columns) > 0 && t.columns[len(t.columns)-1] == "" {
		t.columns = t.columns[:len(t.columns)-1]
	}
	return t, nil
}

func newCSV(r io.Reader, comma rune) *csv.Reader {
	c := csv.NewReader(r)
	c.Comma, c.FieldsPerRecord, c.ReuseRecord, c.TrimLeadingSpace = comma, -1, true, comma != '\t'
	return c
}

// findHeader returns the offset and separator of the line that names the most
// columns that we know, which passes over titles and comments.
func findHeader(head []byte) (start int, comma rune) {
	start = -1
	best, offset, count := 0, 0, 0
	for line := range bytes.Lines(head) {
		for _, c := range ",;\t|" {
			cells, _ := newCSV(bytes.NewReader(line), c).Read()
			known := 0
			for _, cell := range cells {
				if knownColumn(columnName(cell)) {
					known++
				}
			}
			if known > best {
				best, start, comma = known, offset, c
			}
		}
		offset += len(line)
		if count++; best >= 3 || count == 50 {
			break
		}
	}
	return start, comma
}

func (t *table) index(column string) int { return slices.Index(t.columns, column) }

// require returns an error that names the columns which the table lacks.
func (t *table) require(columns ...string) error {
	missing := slices.DeleteFunc(slices.Clone(columns), func(c string) bool { return t.index(c) >= 0 })
	if len(missing) > 0 {
		return fmt.Errorf("%s: missing column: %s", t.name, strings.Join(missing, ", "))
	}
	return nil
}

// cell returns the trimmed text of a column, which is empty if the column is absent.
func (t *table) cell(i int) string {
	if i < 0 {
		return ""
	}
	return strings.TrimSpace(strings.TrimRight(t.row[i], "\x00"))
}

// checkText refuses a name in a legacy code page, since which one can't be known.
func (t *table) checkText(serial, model string) error {
	if !utf8.ValidString(serial) || !utf8.ValidString(model) {
		return t.errorf("serial number %q or model %q is not UTF-8: save the file as UTF-8", serial, model)
	}
	return nil
}

func (t *table) place() string {
	line, _ := t.csv.FieldPos(0)
	return fmt.Sprintf("%s:%d", t.name, line+t.offset)
}

func (t *table) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", t.place(), fmt.Errorf(format, args...))
}

// skip counts the present row as skipped.
func (t *table) skip(reason string) { addNote(&t.stats.Skipped, reason, 1, t.place) }

// each calls fn for every row that has as many cells as the header.
func (t *table) each(fn func() error) error {
	for {
		t.lines.pending = 0
		row, err := t.csv.Read()
		var syntax *csv.ParseError
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, &syntax) && syntax.StartLine == syntax.Line:
			t.stats.Rows++
			addNote(&t.stats.Skipped, "stray quotation mark", 1, func() string { return fmt.Sprintf("%s:%d", t.name, syntax.Line+t.offset) })
			continue
		case syntax != nil:
			return fmt.Errorf("%s:%d: a quotation mark is never closed", t.name, syntax.StartLine+t.offset)
		case err != nil:
			return fmt.Errorf("%s: %w", t.name, err)
		case blank(row):
			continue
		}
		t.row = row
		t.stats.Rows++
		if n := len(t.columns); len(row) < n || !blank(row[n:]) {
			t.skip("not as many cells as the header")
		} else if err := fn(); err != nil {
			return err
		}
	}
}

func blank(cells []string) bool {
	return !slices.ContainsFunc(cells, func(c string) bool { return strings.TrimSpace(c) != "" })
}

// lineReader bounds the length of a row, and reads a lone CR as the end of a line.
type lineReader struct {
	r       io.Reader
	pending int
	afterCR bool
}

func (l *lineReader) Read(p []byte) (int, error) {
	if l.pending > maxRow+maxHead {
		return 0, errors.New("a row is longer than 1 MiB, or a quotation mark is never closed")
	}
	n, err := l.r.Read(p)
	l.pending += n
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	kept := 0
	for _, c := range p[:n] {
		secondHalf := l.afterCR && c == '\n'
		if l.afterCR = c == '\r'; l.afterCR {
			c = '\n'
		}
		if !secondHalf {
			p[kept] = c
			kept++
		}
	}
	return kept, err
}
