package drivestats

import (
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/health"
)

// DateOrder says how to read a date such as 01/02/2024.
type DateOrder string

// The orders. Without one, some date in the input must settle it, as 13/02/2024 does.
const (
	DayFirst   DateOrder = "dmy"
	MonthFirst DateOrder = "mdy"
)

var (
	timeOfDay    = regexp.MustCompile(`(?i)(T|,? +)\d{1,2}:\d\d.*$`)
	plainLayouts = []string{
		"2006-1-2", "2006/1/2", "2006.1.2", "20060102", "2.1.2006", "2.1.06", "2006年1月2日",
		"2 Jan 2006", "2-Jan-2006", "2-Jan-06", "Jan 2, 2006", "Jan 2 2006", "2 January 2006", "January 2, 2006",
	}
	dayFirstLayouts   = []string{"2/1/2006", "2-1-2006", "2/1/06"}
	monthFirstLayouts = []string{"1/2/2006", "1-2-2006", "1/2/06"}
)

// date is a date's text under both orders; zero where it isn't valid in that order.
type date struct{ dayFirst, monthFirst health.Day }

// calendar reads the dates of one input, which all share an order.
type calendar struct {
	order     DateOrder
	parsed    map[string]date
	ambiguous string // the place and text of the first date that needs the order
}

func parseDay(s string, layouts []string) health.Day {
	for _, layout := range layouts {
		if t, err := time.Parse(layout, s); err == nil && t.Year() > 1970 && t.Year() < 2200 {
			return health.DayOf(t)
		}
	}
	return 0
}

// read returns the zero date if column i holds none.
func (c *calendar) read(t *table, i int) (date, error) {
	text := t.cell(i)
	if d, ok := c.parsed[text]; ok {
		return d, nil
	}
	bare := timeOfDay.ReplaceAllString(text, "")
	day := parseDay(bare, plainLayouts)
	d := date{day, day}
	if day == 0 {
		d = date{parseDay(bare, dayFirstLayouts), parseDay(bare, monthFirstLayouts)}
	}
	switch {
	case d.dayFirst == d.monthFirst:
	case d.dayFirst != 0 && d.monthFirst != 0:
		if c.ambiguous == "" {
			c.ambiguous = fmt.Sprintf("%s: date %q", t.place(), text)
		}
	case c.order == "" && d.dayFirst != 0:
		c.order = DayFirst
	case c.order == "":
		c.order = MonthFirst
	case c.day(d) == 0:
		return date{}, t.errorf("date %q is not in the order %s that the other dates or --date-order give", text, c.order)
	}
	if c.parsed == nil || len(c.parsed) > 1<<16 {
		c.parsed = map[string]date{}
	}
	if len(text) < 64 {
		c.parsed[strings.Clone(text)] = d
	}
	return d, nil
}

// settled returns an error if the order matters and nothing gave it.
func (c *calendar) settled() error {
	if c.order == "" && c.ambiguous != "" {
		return fmt.Errorf("%s may have its day or its month first: give --date-order dmy or mdy", c.ambiguous)
	}
	return nil
}

func (c *calendar) day(d date) health.Day {
	if c.order == MonthFirst {
		return d.monthFirst
	}
	return d.dayFirst
}
