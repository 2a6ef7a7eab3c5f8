package raid

import (
	"sync"
	"testing"
)

// Whichever of a trim's checkpoint and a new write comes first, a disk that then fills up cannot block the log.
func TestAWriteAfterATrimAlwaysHasAHome(t *testing.T) {
	r := newRig(t, raid5, 0, true, Options{manual: true})
	r.fillUp()
	for round := range 100 {
		r.trim(0, r.space.Load().stripeBytes)
		r.logMu.Lock()
		must(t, r.seal())
		r.logMu.Unlock()
		var checkpoint sync.WaitGroup
		if round > 0 {
			checkpoint.Go(r.checkpointSealed)
			for range r.rng.IntN(200) {
				r.Status() // so that the write meets another step each time
			}
		}
		r.write(0, block)
		checkpoint.Wait()
		r.checkpointSealed()

		r.fault(0, fill)
		if err := r.drain(); err != nil {
			t.Fatalf("round %d: %v", round, err)
		}
		r.fault(0, mend)
	}
	r.verifyWithoutEach()
}
