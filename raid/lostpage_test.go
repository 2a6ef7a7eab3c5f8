package raid

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

// withoutFirstPage reopens a raid5 that has lost every copy of map page 0, and returns
// an offset under page 1. The log may hold a write under page 0, whole or with a hole.
func withoutFirstPage(t *testing.T, logged, torn bool) (r *rig, far int64) {
	t.Helper()
	r = newRig(t, movable[2], 1, false, Options{manual: true, tinySlabs: true})
	for _, d := range r.power.Disks() {
		must(t, errors.Join(d.Grow(ctx, 32<<20), d.Flush(ctx)))
	}
	must(t, r.Grow(ctx, 0))
	r.want = make([]byte, r.Size())
	s := r.space.Load()
	far = pageBits * s.stripeBytes
	r.write(0, block)
	r.write(far, block)
	must(t, r.drain())
	if logged {
		r.write(0, block)
	}
	r.power = r.power.Kill()
	if torn {
		must(t, r.power.Disks()[0].Write(ctx, zeros[:block], int64(r.slots[0].moves(nil, true)[0].at)*block))
	}
	for slot := range s.Slots {
		for copy := range 2 {
			must(t, r.power.Disks()[slot].Write(ctx, zeros[:block], s.pageOffset(slot, 0, copy)))
		}
	}
	r.reopen()
	return r, far
}

func TestALostPageCostsOnlyItsOwnStripes(t *testing.T) {
	for name, c := range map[string]struct {
		logged, torn bool
		state        State
	}{
		"an empty log":          {false, false, Healthy},
		"a write under it":      {true, false, Failed},
		"a torn write under it": {true, true, Failed},
	} {
		t.Run(name, func(t *testing.T) {
			r, far := withoutFirstPage(t, c.logged, c.torn)
			if r.expect(c.state); c.state == Healthy {
				r.write(far, block)
			}
			got := make([]byte, block)
			if must(t, r.Read(ctx, got, far)); !bytes.Equal(got, r.want[far:far+block]) {
				t.Error("wrong bytes under another page")
			}
			if err := r.Read(ctx, got, 0); !errors.Is(err, disk.ErrCorrupt) {
				t.Errorf("a read under the lost page: %v", err)
			}
			losses := slices.DeleteFunc(slices.Clone(r.events), func(e Event) bool { return e.Kind != "data_lost" })
			if len(losses) != 1 || !strings.Contains(losses[0].Message, fmt.Sprintf("map for the %d bytes at offset 0", far)) {
				t.Errorf("it reported %v", losses)
			}
		})
	}
}
