//go:build !race

package raid

import "testing"

func TestCallsDoNotAllocate(t *testing.T) {
	for _, k := range []kind{raid6, voted} {
		a, _ := onFiles(t, k, 0, 0.001, Options{manual: true})
		// On a busy machine the watchdog would find the members distant, which does allocate.
		a.stopWatch()
		a.stopWatch = func() {}
		a.view.Load().distant.Store(false)
		p := make([]byte, 300<<10)
		for _, lost := range []bool{false, true} {
			if lost {
				must(t, a.Fail(ctx, "d0"))
			}
			n := testing.AllocsPerRun(100, func() {
				must(t, a.Write(ctx, p[:5000], 100))
				must(t, a.Read(ctx, p, 0))
			})
			if n != 0 {
				t.Errorf("%v, degraded %v: %v allocations a round", k, lost, n)
			}
		}
	}
}
