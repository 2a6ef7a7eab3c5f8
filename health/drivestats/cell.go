package drivestats

import (
	"math"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/width"

	"github.com/vlsd-storage/vlsd/health"
)

// Marks between groups of three digits, before a decimal part in the other mark.
var (
	commaGroups = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3})+(\.\d+)?$`)
	dotGroups   = regexp.MustCompile(`^[1-9]\d{0,2}(\.\d{3})+(,\d+)?$`)
	spacing     = strings.NewReplacer(" ", "", "\u00a0", "", "\u202f", "", "\u2009", "", "'", "", "’", "")
)

// number reads column i. It returns NaN for a missing or unusable value, and an
// error only where two readings are possible.
func (t *table) number(i int) (float64, error) {
	s := t.cell(i)
	if s == "" {
		return math.NaN(), nil
	}
	if v, ok := wholeNumber(s); ok {
		return v, nil
	}
	switch strings.ToLower(s) {
	case "na", "n/a", "#n/a", "nan", "null", "none", "-", `\n`:
		return math.NaN(), nil
	}
	plain := spacing.Replace(width.Narrow.String(s))
	commas, dots := commaGroups.MatchString(plain), dotGroups.MatchString(plain)
	oneMark := strings.Count(plain, ",")+strings.Count(plain, ".") == 1
	switch {
	case oneMark && (commas && t.csv.Comma != ',' || dots && t.csv.Comma == ';'):
		return 0, t.errorf("%s %q may have a decimal mark or a thousands separator: save the file without thousands separators", t.columns[i], s)
	case commas:
		plain = strings.ReplaceAll(plain, ",", "")
	case dots && !oneMark:
		plain = strings.ReplaceAll(plain, ".", "")
	}
	v, err := strconv.ParseFloat(strings.Replace(plain, ",", ".", 1), 64)
	if err != nil || !(v >= 0 && v < 1e19) {
		addNote(&t.stats.Ignored, t.columns[i]+" is negative or not a number", 1, t.place)
		return math.NaN(), nil
	}
	return v, nil
}

// wholeNumber is the fast path, for "12" and for pandas's "12.0".
func wholeNumber(s string) (float64, bool) {
	s = strings.TrimSuffix(s, ".0")
	var n uint64
	for i := range len(s) {
		digit := s[i] - '0'
		if digit > 9 {
			return 0, false
		}
		n = n*10 + uint64(digit)
	}
	return float64(n), s != "" && len(s) <= 18
}

// flag reads a yes-or-no column. ok is false if it is neither.
func (t *table) flag(i int) (set, ok bool) {
	s := strings.ToLower(t.cell(i))
	if whole, zeros, found := strings.Cut(strings.Replace(s, ",", ".", 1), "."); found && strings.Trim(zeros, "0") == "" {
		s = whole
	}
	switch s {
	case "0", "false", "no", "f", "n":
		return false, true
	case "1", "true", "yes", "t", "y":
		return true, true
	}
	return false, false
}

type attrColumn struct {
	index int
	attr  health.Attr
}

// attrColumns finds the SMART and counter columns that keep wants; nil wants all.
func (t *table) attrColumns(keep func(health.Attr) bool) []attrColumn {
	var found []attrColumn
	for i, name := range t.columns {
		if a, ok := health.ParseAttr(name); ok && (keep == nil || keep(a)) {
			found = append(found, attrColumn{i, a})
		}
	}
	return found
}

// values appends the present row's known values, unpacked.
func (t *table) values(dst health.Values, columns []attrColumn, model string) (health.Values, error) {
	for _, c := range columns {
		v, err := t.number(c.index)
		if err != nil {
			return nil, err
		}
		if !math.IsNaN(v) {
			dst = append(dst, health.Value{Attr: c.attr, Value: c.attr.Unpack(model, v)})
		}
	}
	return dst, nil
}
