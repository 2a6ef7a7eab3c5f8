package health

import (
	"testing"
	"time"
)

func TestUnpack(t *testing.T) {
	for _, c := range []struct {
		attr      Attr
		model     string
		raw, want float64
	}{
		{188, "ST4000DM000", 0x100010001, 1},
		{197, "", 0x100010001, 1},
		{197, "", 70000, 70000},
		{196, "", 53416508262463, 2111},
		{9, "", 167031278144165, 2725},
		{9, "", 100161, 100161},
		{194, "", 176094511130, 26},
		{7, "ST8000NM0055-1RM112", 2448016663, 0},
		{7, "ST8000NM0055-1RM112", 3<<32 | 2448016663, 3},
		{7, "WDC WD30EFRX", 12, 12},
		{241, "", 39414155008, 39414155008},
		{Normalized(194), "", 253, 253},
	} {
		if got := c.attr.Unpack(c.model, c.raw); got != c.want {
			t.Errorf("%s of %q: %v unpacks to %v, want %v", c.attr, c.model, c.raw, got, c.want)
		}
	}
}

func TestAttrNames(t *testing.T) {
	for a := Attr(1); a <= SMARTWarnings; a++ {
		if got, ok := ParseAttr(a.String()); a != Normalized(0) && (!ok || got != a) {
			t.Errorf("%s parses as %v, %v", a, got, ok)
		}
	}
	for _, name := range []string{"smart_256_raw", "smart_0_raw", "smart_5", "5_raw", "smart_5_raw_delta"} {
		if a, ok := ParseAttr(name); ok {
			t.Errorf("%s parses as %s", name, a)
		}
	}
}

func TestDayIsInUTC(t *testing.T) {
	late := time.Date(2018, 3, 1, 23, 30, 0, 0, time.FixedZone("west", -3600))
	if got := DayOf(late).String(); got != "2018-03-02" {
		t.Errorf("got %s", got)
	}
}
