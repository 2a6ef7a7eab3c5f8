// Package describe puts a volume's status into words, for vlsdctl and the web page alike.
package describe

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
)

// Bytes formats n as, for example, "1.5 GiB".
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Count formats, for example, "1 disk" or "2 disks".
func Count[N int | int64 | uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// Percent rounds down, so that 100 means all.
func Percent(part, whole int64) int {
	switch {
	case whole <= 0:
		return 0
	case part >= whole:
		return 100
	}
	return min(99, int(100*float64(max(part, 0))/float64(whole)))
}

// Share formats, for example, "1.0 GiB of 4.0 GiB (25%)".
func Share(part, whole int64) string {
	return fmt.Sprintf("%s of %s (%d%%)", Bytes(part), Bytes(whole), Percent(part, whole))
}

// A Counter is one of a member's error counters, under its JSON name.
type Counter struct {
	Name  string
	Value uint64
}

// Counters lists all six.
func Counters(c disk.Counters) []Counter {
	return []Counter{
		{"aborted_commands", c.AbortedCommands}, {"medium_errors", c.MediumErrors},
		{"link_failures", c.LinkFailures}, {"parity_errors", c.ParityErrors},
		{"hardware_errors", c.HardwareErrors}, {"smart_warnings", c.SMARTWarnings},
	}
}

// Errors names the counters that are not zero, such as "3 medium errors".
func Errors(c disk.Counters) []string {
	var out []string
	words := strings.NewReplacer("_", " ", "smart", "SMART")
	for _, c := range Counters(c) {
		if c.Value > 0 {
			out = append(out, Count(c.Value, words.Replace(strings.TrimSuffix(c.Name, "s"))))
		}
	}
	return out
}

// Redundancy says what further losses v survives, and which it would not.
func Redundancy(v api.Volume) string {
	switch {
	case v.State == api.Down && !slices.ContainsFunc(Arrays(v.Graph), func(a *api.Array) bool { return a.State == api.Down }):
		return "unknown while the volume is not open"
	case v.State == api.Down || v.Redundancy < 0:
		return "the present losses are not recoverable"
	case v.Redundancy == 1:
		return "survives the loss of any one disk"
	case v.Redundancy > 1:
		return fmt.Sprintf("survives the loss of any %d disks", v.Redundancy)
	}
	var critical []string
	active := 0
	for _, m := range v.Members {
		if m.Critical {
			critical = append(critical, m.Name)
		}
		if m.State == api.MemberActive {
			active++
		}
	}
	switch {
	case len(v.Members) == 0 || (len(critical) == 0 && v.State == api.Healthy):
		return "none"
	case v.State == api.Healthy && len(critical) == active:
		return "none: losing any disk loses data"
	}
	return "none left: the present losses are recoverable, but not that of " + either(critical)
}

func either(names []string) string {
	const most = 12
	switch n := len(names); {
	case n == 0:
		return "another disk"
	case n == 1:
		return names[0]
	case n > most:
		return fmt.Sprintf("%s or %d others", strings.Join(names[:most-1], ", "), n-most+1)
	default:
		return strings.Join(names[:n-1], ", ") + " or " + names[n-1]
	}
}

// Scrub sums up a finished scrub.
func Scrub(r api.ScrubReport) string {
	s := "checked " + Bytes(r.Checked)
	if r.Found == 0 && r.Lost == 0 && r.Guessed == 0 {
		return s + ", no errors"
	}
	s += fmt.Sprintf(", found %s, mended %d, could not mend %d", Count(r.Found, "bad block"), r.Mended, r.Lost)
	if r.Guessed > 0 {
		s += fmt.Sprintf(", rewrote the parity of %d with the culprit unknown", r.Guessed)
	}
	return s
}

// Time formats t in the local zone.
func Time(t time.Time) string { return t.Local().Format(time.DateTime) }

// Subject names a member within its volume, or the volume alone.
func Subject(volume, member string) string {
	if volume == "" || member == "" {
		return volume + member
	}
	return volume + "/" + member
}
