package drivestats

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
)

func TestReadingEndsWithItsContext(t *testing.T) {
	const header, row = "date,serial_number,failure,smart_5_raw,smart_9_raw\n", "2024-01-01,A,0,0,24\n"
	path := write(t, t.TempDir(), "in", header+strings.Repeat(row, 20000))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	d := newDaily(Options{Keep: func(health.Attr) bool { cancel(); return true }})
	if err := walk(ctx, []string{path}, d.readFile); !errors.Is(err, context.Canceled) || d.stats.Rows > 10000 {
		t.Errorf("after %d rows: %v", d.stats.Rows, err)
	}
	if _, err := ReadDaily(ctx, []string{path}, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("daily rows: %v", err)
	}
	if _, err := ReadLifetimes(ctx, []string{path}, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("lifetimes: %v", err)
	}
	if err := (&fleetReader{daily: d, index: map[drive]int{}}).finish(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("reducing rows to lifetimes: %v", err)
	}
}
