package rangelock

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestExclusionUnderCancellation(t *testing.T) {
	const writer = 1000
	var (
		table Table
		users [8]atomic.Int32
		wg    sync.WaitGroup
	)
	seed := testenv.Seed(t)
	for worker := range uint64(8) {
		rng := rand.New(rand.NewPCG(seed, worker))
		wg.Go(func() {
			for range 2000 {
				from, weight := rng.Int64N(7), int32(1+rng.IntN(2)*(writer-1))
				ctx, cancel := context.WithCancel(t.Context())
				if rng.IntN(3) == 0 {
					go cancel()
				}
				if h, err := table.Lock(ctx, from, from+2, weight == writer); err == nil {
					if max(users[from].Add(weight), users[from+1].Add(weight)) > writer {
						t.Error("a writer has company")
					}
					runtime.Gosched()
					users[from].Add(-weight)
					users[from+1].Add(-weight)
					h.Unlock()
				}
				cancel()
			}
		})
	}
	wg.Wait()
}

func TestWaitingWriterHoldsBackReadersUntilItGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table Table
		var admitted atomic.Bool
		ctx, cancel := context.WithCancel(t.Context())
		_, _ = table.Lock(t.Context(), 0, 10, false)
		go func() {
			if _, err := table.Lock(ctx, 5, 6, true); !errors.Is(err, context.Canceled) {
				t.Errorf("the writer got %v", err)
			}
		}()
		synctest.Wait()
		go func() {
			_, err := table.Lock(t.Context(), 0, 10, false)
			admitted.Store(err == nil)
		}()
		if synctest.Wait(); admitted.Load() {
			t.Error("a reader overtook the writer")
		}
		cancel()
		if synctest.Wait(); !admitted.Load() {
			t.Error("the reader still waits")
		}
	})
}
