package drivestats

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/health"
)

const (
	colLastDate = "last_date"
	colRemoved  = "removed"
	// goneAfter is how many days before the data's end a drive must be last seen to count as removed.
	goneAfter = 7
)

type ageColumn struct {
	exit, entry string
	perDay      float64
}

var ageColumns = []ageColumn{
	{"power_on_hours", "entry_hours", 24}, {"age_hours", "entry_hours", 24}, {"hours", "entry_hours", 24},
	{"power_on_days", "entry_days", 1}, {"age_days", "entry_days", 1}, {"days", "entry_days", 1},
	{"smart_9_raw", "entry_hours", 24},
}

// Fleet is a set of lifetimes.
type Fleet struct {
	Drives []health.Lifetime
	// PerDay is the number of age units in a day: 24 for hours, or 1.
	PerDay float64
	Stats  Stats
}

// fleetReader gathers lifetimes from tables of either kind.
type fleetReader struct {
	Fleet
	opts     Options
	daily    *Daily
	lastSeen []date // for each of Drives
	index    map[drive]int
}

// ReadLifetimes reads tables with a row per drive: failure, an age such as
// power_on_hours or age_days, and optionally entry_hours or entry_days, model,
// serial_number, last_date, removed, and SMART attributes or counters. It also
// reduces daily rows to lifetimes, by smart_9_raw.
// It returns ctx's error if ctx ends first, but can't break off a read that waits on a pipe.
func ReadLifetimes(ctx context.Context, paths []string, o Options) (*Fleet, error) {
	daily := Options{DriveModel: o.DriveModel, DateOrder: o.DateOrder}
	if o.Keep != nil {
		daily.Keep = func(a health.Attr) bool { return a == health.PowerOnHours || o.Keep(a) }
	}
	r := &fleetReader{opts: o, daily: newDaily(daily), index: map[drive]int{}}
	defer r.daily.Close()
	if err := walk(ctx, paths, r.readFile); err != nil {
		return nil, err
	}
	if err := r.finish(ctx); err != nil {
		return nil, err
	}
	return &r.Fleet, nil
}

func (r *fleetReader) readFile(name string, in io.Reader) error {
	t, err := openTable(name, in, &r.daily.stats)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(ageColumns, func(c ageColumn) bool { return t.index(c.exit) >= 0 })
	switch {
	case i < 0 && t.index(colDate) >= 0:
		return t.require(health.PowerOnHours.String(), colFailure)
	case i < 0:
		return t.require(ageColumns[0].exit, colFailure)
	case r.PerDay != 0 && r.PerDay != ageColumns[i].perDay:
		return fmt.Errorf("%s: %s is in another unit than the ages of the files before it", name, ageColumns[i].exit)
	}
	age := ageColumns[i]
	r.PerDay = age.perDay
	if t.index(colDate) >= 0 && age.exit == health.PowerOnHours.String() {
		return r.daily.readTable(t)
	}
	for _, other := range ageColumns {
		if t.index(other.entry) >= 0 && t.index(age.entry) < 0 {
			return fmt.Errorf("%s: %s is in another unit than %s", name, other.entry, age.exit)
		}
	}
	if err := t.require(colFailure); err != nil {
		return err
	}
	return r.readTable(t, age)
}

func (r *fleetReader) readTable(t *table, age ageColumn) error {
	attrs := t.attrColumns(r.opts.Keep)
	exitAt, entryAt, failureAt := t.index(age.exit), t.index(age.entry), t.index(colFailure)
	serialAt, modelAt, lastAt, removedAt := t.index(colSerial), t.index(colModel), t.index(colLastDate), t.index(colRemoved)
	return t.each(func() error {
		model, wanted := r.opts.model(t, modelAt)
		if !wanted {
			return nil
		}
		if err := t.checkText(t.cell(serialAt), model); err != nil {
			return err
		}
		life := health.Lifetime{Model: strings.Clone(model)}
		var labelled bool
		life.Failed, labelled = t.flag(failureAt)
		life.Removed, _ = t.flag(removedAt)
		last, err := r.daily.calendar.read(t, lastAt)
		if err != nil {
			return err
		}
		if life.Exit, err = t.number(exitAt); err != nil {
			return err
		}
		if entryAt >= 0 {
			if life.Entry, err = t.number(entryAt); err != nil {
				return err
			}
		}
		if life.Values, err = t.values(nil, attrs, model); err != nil {
			return err
		}
		switch {
		case !labelled:
			t.skip("failure is neither 0 nor 1")
		case math.IsNaN(life.Exit):
			t.skip("no " + age.exit)
		case math.IsNaN(life.Entry):
			t.skip("no " + age.entry)
		case !r.add(t.cell(serialAt), life, last):
			t.skip("a second row for one drive")
		}
		return nil
	})
}

// add reports whether the drive is new. Of two rows for one, it keeps the failure, or else the later.
func (r *fleetReader) add(serial string, life health.Lifetime, last date) bool {
	if i, ok := r.index[drive{serial, life.Model}]; ok {
		if old := r.Drives[i]; life.Failed && !old.Failed || life.Failed == old.Failed && life.Exit > old.Exit {
			r.Drives[i], r.lastSeen[i] = life, last
		}
		return false
	}
	if serial != "" {
		r.index[drive{strings.Clone(serial), life.Model}] = len(r.Drives)
	}
	r.Drives, r.lastSeen = append(r.Drives, life), append(r.lastSeen, last)
	return true
}

func (r *fleetReader) finish(ctx context.Context) error {
	cal := &r.daily.calendar
	if err := cal.settled(); err != nil {
		return err
	}
	var ageless []Note
	today := health.Day(-1)
	err := r.daily.Replay(func(s *health.Sample) error {
		if s.Day != today && ctx.Err() != nil {
			return ctx.Err()
		}
		today = s.Day
		hours, known := s.Values.Get(health.PowerOnHours)
		i, seen := r.index[drive{s.Serial, s.Model}]
		switch {
		case !seen && !known:
			addNote(&ageless, "no smart_9_raw", 1, func() string { return fmt.Sprintf("%q on %s", s.Serial, s.Day) })
			return nil
		case !seen:
			i = len(r.Drives)
			r.add(s.Serial, health.Lifetime{Model: s.Model, Entry: hours}, date{})
		case !known: // a dead drive often reports nothing on its last day
			hours = r.Drives[i].Exit + 24*float64(max(0, s.Day-cal.day(r.lastSeen[i])))
		}
		life := &r.Drives[i]
		life.Exit, life.Failed = max(life.Exit, hours), life.Failed || s.Failed
		if known {
			life.Values = append(life.Values[:0], s.Values...)
		}
		r.lastSeen[i] = date{s.Day, s.Day}
		return nil
	})
	var end health.Day
	for _, d := range r.lastSeen {
		end = max(end, cal.day(d))
	}
	for i, d := range r.lastSeen {
		if day := cal.day(d); day != 0 && end-day > goneAfter && !r.Drives[i].Failed {
			r.Drives[i].Removed = true
		}
	}
	r.Stats = r.daily.Stats()
	r.Stats.Skipped = append(r.Stats.Skipped, ageless...)
	return err
}
