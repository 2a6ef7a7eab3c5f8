package health

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Attr names a SMART attribute, raw or normalized, or one of a member's counters.
type Attr uint16

const normalizedBase = 256

// The counters that vlsd keeps for each member.
const (
	AbortedCommands Attr = 512 + iota
	MediumErrors
	LinkFailures
	ParityErrors
	HardwareErrors
	SMARTWarnings
)

// PowerOnHours is SMART attribute 9, the drive's age.
const PowerOnHours Attr = 9

var counterNames = []string{
	"aborted_commands", "medium_errors", "link_failures", "parity_errors", "hardware_errors", "smart_warnings",
}

// Raw returns the attribute for the raw value of a SMART id.
func Raw(id uint8) Attr { return Attr(id) }

// Normalized returns the attribute for the drive's own grade of a SMART id, where lower is worse.
func Normalized(id uint8) Attr { return normalizedBase + Attr(id) }

// ParseAttr reads a column name such as smart_5_raw, smart_5_normalized or medium_errors.
func ParseAttr(name string) (Attr, bool) {
	if i := slices.Index(counterNames, name); i >= 0 {
		return AbortedCommands + Attr(i), true
	}
	rest, ok := strings.CutPrefix(name, "smart_")
	number, kind, _ := strings.Cut(rest, "_")
	id, err := strconv.ParseUint(number, 10, 8)
	switch {
	case !ok || err != nil || id == 0:
		return 0, false
	case kind == "raw":
		return Raw(uint8(id)), true
	case kind == "normalized", kind == "normalised":
		return Normalized(uint8(id)), true
	}
	return 0, false
}

// String returns the column name.
func (a Attr) String() string {
	switch {
	case a < normalizedBase:
		return fmt.Sprintf("smart_%d_raw", uint16(a))
	case a < AbortedCommands:
		return fmt.Sprintf("smart_%d_normalized", uint16(a-normalizedBase))
	case a <= SMARTWarnings:
		return counterNames[a-AbortedCommands]
	}
	return fmt.Sprintf("attribute_%d", uint16(a))
}

// IsNormalized reports whether a is a drive's grade and not a count.
func (a Attr) IsNormalized() bool { return a >= normalizedBase && a < AbortedCommands }

// CountsErrors reports whether a is zero on a sound drive and grows as it decays.
func (a Attr) CountsErrors() bool {
	switch a {
	case 5, 10, 183, 184, 187, 188, 196, 197, 198, 199:
		return true
	}
	return a >= AbortedCommands && a <= SMARTWarnings
}

// Unpack extracts the quantity from a 48-bit raw value in which the firmware
// packs several. It leaves other attributes as they are.
func (a Attr) Unpack(model string, raw float64) float64 {
	if raw < 0 || raw > math.MaxInt64 {
		return raw
	}
	bits := uint64(raw)
	switch a {
	case 190, 194: // the present temperature, then its extremes
		return float64(bits & 0xff)
	case 3, 5, 188, 196: // three 16-bit counts, the total lowest
		return float64(bits & 0xffff)
	case 9, 240: // hours, then a part of an hour
		return float64(bits & 0xffffff)
	case 10, 183, 184, 187, 189, 197, 198, 199: // no drive has four billion of these
		if bits>>32 != 0 {
			return float64(bits & 0xffff)
		}
	case 1, 7, 195: // Seagate counts operations in the low 32 bits, and errors above them
		if len(model) > 2 && model[:2] == "ST" && model[2] >= '0' && model[2] <= '9' {
			return float64(bits >> 32)
		}
	}
	return raw
}
