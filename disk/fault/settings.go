package fault

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"
)

const maxRanges = 1 << 16

// Settings say how a disk misbehaves. With the zero value it does not.
type Settings struct {
	// Seed makes the faults repeat, given the same calls in the same order. With 0
	// it is random, so that several disks do not fail alike.
	Seed uint64 `json:"seed,omitempty"`
	// BER is the chance that a bit which is read is flipped, and WriteBER the chance
	// that a bit is stored flipped.
	BER      float64 `json:"ber,omitempty"`
	WriteBER float64 `json:"write_ber,omitempty"`
	// Stop fails every call with disk.ErrLink.
	Stop bool `json:"stop,omitempty"`
	// Bad ranges fail reads with disk.ErrMedium, and Rot ranges silently give wrong
	// bytes. Both shrink as they are written or zeroed.
	Bad []Range `json:"bad,omitempty"`
	Rot []Range `json:"rot,omitempty"`
	// LostWrites is the chance that a write succeeds but stores nothing, and
	// MisdirectedWrites the chance that it lands somewhere else.
	LostWrites        float64 `json:"lost_writes,omitempty"`
	MisdirectedWrites float64 `json:"misdirected_writes,omitempty"`
	// FailedFlushes is the chance that a flush does nothing and gives a hardware error.
	FailedFlushes float64 `json:"failed_flushes,omitempty"`
	// NoSpace acts like a full file system: holes cannot be written or reserved.
	NoSpace bool `json:"no_space,omitempty"`
	// Latency delays each call.
	Latency Duration `json:"latency,omitempty"`
	// Hang holds every call until it is cleared. A held Write or Zero ignores its
	// context and lands late, as one that the kernel has taken would, unless the
	// disk is closed first.
	Hang bool `json:"hang,omitempty"`
}

// A Range is some bytes of a disk.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
	// Permanent keeps the fault there after a write, which still succeeds.
	Permanent bool `json:"permanent,omitempty"`
}

func (r Range) end() int64 { return r.Offset + r.Length }

// A Duration is a time.Duration that is written as text, such as "5ms".
type Duration time.Duration

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	if err == nil {
		*d = Duration(parsed)
	}
	return err
}

// Check returns an error that names the first setting that is out of range.
func (s Settings) Check() error {
	for _, c := range []struct {
		name   string
		chance float64
	}{
		{"ber", s.BER}, {"write_ber", s.WriteBER}, {"lost_writes", s.LostWrites},
		{"misdirected_writes", s.MisdirectedWrites}, {"failed_flushes", s.FailedFlushes},
	} {
		if math.IsNaN(c.chance) || c.chance < 0 || c.chance > 1 {
			return fmt.Errorf("%s is %v, and must be from 0 to 1", c.name, c.chance)
		}
	}
	if s.Latency < 0 {
		return fmt.Errorf("latency is %v, and must not be negative", time.Duration(s.Latency))
	}
	if err := checkRanges("bad", s.Bad); err != nil {
		return err
	}
	return checkRanges("rot", s.Rot)
}

func checkRanges(name string, list []Range) error {
	if len(list) > maxRanges {
		return fmt.Errorf("%s has %d ranges, and may have %d", name, len(list), maxRanges)
	}
	for _, r := range list {
		if r.Offset < 0 || r.Length <= 0 || r.Length > math.MaxInt64-r.Offset {
			return fmt.Errorf("%s has no valid range at offset %d with length %d", name, r.Offset, r.Length)
		}
	}
	return nil
}

func (s Settings) clone() Settings {
	s.Bad, s.Rot = sorted(slices.Clone(s.Bad)), sorted(slices.Clone(s.Rot))
	return s
}

func sorted(list []Range) []Range {
	slices.SortStableFunc(list, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	return list
}

// heal returns list without the bytes from..to-1. It does not change list.
func heal(list []Range, from, to int64) []Range {
	healed := func(r Range) bool { return !r.Permanent && max(r.Offset, from) < min(r.end(), to) }
	if !slices.ContainsFunc(list, healed) {
		return list
	}
	var left []Range
	for _, r := range list {
		if !healed(r) {
			left = append(left, r)
			continue
		}
		if r.Offset < from {
			left = append(left, Range{Offset: r.Offset, Length: from - r.Offset})
		}
		if to < r.end() {
			left = append(left, Range{Offset: to, Length: r.end() - to})
		}
	}
	return sorted(left)
}

// overlaps calls f, in order, for each part of from..to-1 that a sorted list covers.
func overlaps(list []Range, from, to int64, f func(from, to int64)) {
	for _, r := range list {
		if start, end := max(r.Offset, from), min(r.end(), to); start < end {
			f(start, end)
			from = end
		}
	}
}
