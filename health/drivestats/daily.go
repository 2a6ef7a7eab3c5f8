package drivestats

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/health"
)

// Options adjusts reading. The zero value reads everything.
type Options struct {
	// Keep chooses the attributes to read; nil keeps all.
	Keep func(health.Attr) bool
	// NoLabels leaves the failure column of daily rows unread, and so optional.
	NoLabels bool
	// DriveModel, if set, leaves out the rows of other models, and is given to rows that have none.
	DriveModel string
	DateOrder  DateOrder
}

// model returns the present row's drive model, and whether the row is wanted.
func (o *Options) model(t *table, column int) (string, bool) {
	model := t.cell(column)
	if o.DriveModel == "" {
		return model, true
	}
	return o.DriveModel, model == "" || strings.EqualFold(model, o.DriveModel)
}

// Daily is a set of daily rows that can be replayed in date order. It holds a
// bounded number in memory, and the rest in a temporary file until Close.
type Daily struct {
	opts     Options
	calendar calendar
	spool    spool
	drives   []drive
	index    map[drive]int
	attrs    map[string]*attrSet
	stats    Stats
	replayed []Note
}

// drive is an identity: two makers may use one serial number.
type drive struct{ serial, model string }

type attrSet [health.SMARTWarnings + 1]bool

func newDaily(o Options) *Daily {
	return &Daily{
		opts: o, calendar: calendar{order: o.DateOrder},
		spool: spool{buckets: map[date]*bucket{}, budget: spoolBudget},
		index: map[drive]int{}, attrs: map[string]*attrSet{},
	}
}

// ReadDaily reads tables with the columns date, serial_number, failure, model
// (optional) and at least one smart_N_raw, smart_N_normalized or counter.
// It returns ctx's error if ctx ends first, but can't break off a read that waits on a pipe.
func ReadDaily(ctx context.Context, paths []string, o Options) (*Daily, error) {
	d := newDaily(o)
	err := walk(ctx, paths, d.readFile)
	if err == nil {
		err = d.calendar.settled()
	}
	if err != nil {
		_ = d.Close() // err says more
		return nil, err
	}
	return d, nil
}

// Close frees the temporary file.
func (d *Daily) Close() error {
	if d.spool.file == nil {
		return nil
	}
	return d.spool.file.Close()
}

func (d *Daily) readFile(name string, r io.Reader) error {
	t, err := openTable(name, r, &d.stats)
	if err != nil {
		return err
	}
	return d.readTable(t)
}

func (d *Daily) readTable(t *table) error {
	required := []string{colDate, colSerial, colFailure}
	if d.opts.NoLabels {
		required = required[:2]
	}
	if err := t.require(required...); err != nil {
		return err
	}
	if len(t.attrColumns(nil)) == 0 {
		return fmt.Errorf("%s: missing column: smart_5_raw, or any other SMART attribute or counter", t.name)
	}
	attrs := t.attrColumns(d.opts.Keep)
	// By attribute, so that a row's bytes don't depend on the order of columns.
	slices.SortStableFunc(attrs, func(a, b attrColumn) int { return cmp.Compare(a.attr, b.attr) })
	dateAt, serialAt, modelAt, failureAt := t.index(colDate), t.index(colSerial), t.index(colModel), t.index(colFailure)
	var values health.Values
	return t.each(func() error {
		model, wanted := d.opts.model(t, modelAt)
		if !wanted {
			return nil
		}
		when, err := d.calendar.read(t, dateAt)
		if err != nil {
			return err
		}
		serial, failed, labelled := t.cell(serialAt), false, true
		if err := t.checkText(serial, model); err != nil {
			return err
		}
		if !d.opts.NoLabels {
			failed, labelled = t.flag(failureAt)
		}
		switch {
		case when == date{}:
			t.skip("no readable date")
		case serial == "":
			t.skip("no serial number")
		case len(serial) > maxName || len(model) > maxName:
			t.skip("serial number or model longer than 255 bytes")
		case !labelled:
			t.skip("failure is neither 0 nor 1")
		default:
			if values, err = t.values(values[:0], attrs, model); err != nil {
				return err
			}
			return d.spool.add(when, d.note(drive{serial, model}, values), failed, values)
		}
		return nil
	})
}

// note returns the drive's number, and records which attributes its model reports.
func (d *Daily) note(id drive, values health.Values) int {
	n, ok := d.index[id]
	if !ok {
		n, id = len(d.drives), drive{strings.Clone(id.serial), strings.Clone(id.model)}
		d.index[id] = n
		d.drives = append(d.drives, id)
		if d.attrs[id.model] == nil {
			d.attrs[id.model] = new(attrSet)
		}
	}
	set := d.attrs[id.model]
	for _, v := range values {
		set[v.Attr] = true
	}
	return n
}

// Models lists the drive models, in order. Rows without one have the model "".
func (d *Daily) Models() []string { return slices.Sorted(maps.Keys(d.attrs)) }

// Attrs lists the attributes for which any drive of the model has a value.
func (d *Daily) Attrs(model string) []health.Attr {
	var attrs []health.Attr
	if set := d.attrs[model]; set != nil {
		for a, present := range set {
			if present {
				attrs = append(attrs, health.Attr(a))
			}
		}
	}
	return attrs
}

// Stats describes the input. Some rows are found to be skipped only by Replay.
func (d *Daily) Stats() Stats {
	s := d.stats
	s.Skipped = slices.Concat(s.Skipped, d.replayed)
	return s
}

// Replay calls fn for each row, by date and then by serial number, until it
// returns an error. It leaves out repeats of a drive's date, and rows after
// its failure. The sample is valid only during the call.
func (d *Daily) Replay(fn func(*health.Sample) error) error {
	byDay := map[health.Day][]*bucket{}
	for when, b := range d.spool.buckets {
		day := d.calendar.day(when)
		byDay[day] = append(byDay[day], b)
	}
	d.replayed = nil
	rank, dead := d.ranks(), make([]bool, len(d.drives))
	var (
		data   []byte
		rows   []row
		sample health.Sample
		err    error
	)
	for _, day := range slices.Sorted(maps.Keys(byDay)) {
		data = data[:0]
		for _, b := range byDay[day] {
			if data, err = d.spool.load(data, b); err != nil {
				return err
			}
		}
		rows = sortRows(rows[:0], data, rank)
		for i, r := range rows {
			id := d.drives[r.drive]
			place := func() string { return fmt.Sprintf("%q on %s", id.serial, day) }
			switch {
			case i > 0 && rows[i-1].drive == r.drive:
				addNote(&d.replayed, "a second row for one drive and date", 1, place)
			case dead[r.drive]:
				addNote(&d.replayed, "after the drive's failure", 1, place)
			default:
				dead[r.drive] = r.failed
				sample = health.Sample{Day: day, Serial: id.serial, Model: id.model, Failed: r.failed, Values: r.values(sample.Values[:0])}
				if err := fn(&sample); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (d *Daily) ranks() []int32 {
	sorted := slices.SortedFunc(slices.Values(d.drives), func(a, b drive) int {
		return cmp.Or(cmp.Compare(a.serial, b.serial), cmp.Compare(a.model, b.model))
	})
	rank := make([]int32, len(sorted))
	for i, id := range sorted {
		rank[d.index[id]] = int32(i)
	}
	return rank
}

// sortRows orders one day's rows in a way that doesn't depend on the input's
// order. Of a drive's repeats, a failure comes first, and then the fullest.
func sortRows(rows []row, data []byte, rank []int32) []row {
	for len(data) > 0 {
		var r row
		r, data = nextRow(data)
		rows = append(rows, r)
	}
	slices.SortFunc(rows, func(a, b row) int {
		switch {
		case a.drive != b.drive:
			return cmp.Compare(rank[a.drive], rank[b.drive])
		case a.failed && !b.failed:
			return -1
		case b.failed && !a.failed:
			return 1
		}
		return cmp.Or(cmp.Compare(len(b.body), len(a.body)), bytes.Compare(b.body, a.body))
	})
	return rows
}
