package clustertest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/nbd"
)

const (
	blockSize = 4096
	blocks    = 6
	// torn is what a read gives for a block that no write could have left.
	torn = math.MaxUint64
)

type register struct {
	volume string
	block  int
}

func (r register) offset() int64 { return int64(r.block) << 20 }

type access struct {
	write bool
	value uint64 // each is written once
}

var registerModel = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.write || a.value == state.(uint64), a.value
	},
}

// A history records what clients on every node do to a few blocks of each volume.
type history struct {
	c       *cluster
	began   time.Time
	values  atomic.Uint64
	stopped atomic.Bool
	clients sync.WaitGroup
	served  []*atomic.Int64 // by client

	mu      sync.Mutex
	ops     map[register][]porcupine.Operation
	doubted map[uint64]doubt
}

// A doubt is a write that failed. It may have happened at any time since, or never.
type doubt struct {
	register
	call int64
}

// record starts the clients. In the volume named shared, every node writes every
// block. In the others each block has one writing node, so that writes which a
// failover cuts off are repeated.
func record(c *cluster, rng *rand.Rand, volumes ...string) *history {
	h := &history{c: c, began: time.Now(), ops: map[register][]porcupine.Operation{}, doubted: map[uint64]doubt{}}
	for _, volume := range volumes {
		// Just after a fault, a node may still hang up on a write where others wrote.
		testenv.Eventually(c.tb, "the blocks to be zeroed", func() bool {
			first := c.nodes[0].dial(volume)
			return errors.Join(first.Zero(c.tb.Context(), 0, blocks<<20, 0), first.Close()) == nil
		})
		for i, n := range c.nodes {
			for client := range 3 {
				rng, served := rand.New(rand.NewPCG(rng.Uint64(), 0)), new(atomic.Int64)
				h.served = append(h.served, served)
				h.clients.Go(func() {
					h.run(n, volume, served, func() (int, bool) {
						block := rng.IntN(blocks)
						// One client only reads, so that a blocked write cannot hide a stale read.
						return block, client > 0 && (volume == "shared" || block%len(c.nodes) == i)
					})
				})
			}
		}
	}
	c.tb.Cleanup(func() { h.stopped.Store(true) })
	return h
}

func (h *history) run(n *node, volume string, served *atomic.Int64, next func() (block int, write bool)) {
	for !h.stopped.Load() {
		client, err := n.tryDial(volume)
		if err != nil {
			time.Sleep(100 * time.Millisecond)
			continue
		}
		for !h.stopped.Load() {
			block, write := next()
			if h.access(client, register{volume, block}, write) != nil {
				break
			}
			served.Add(1)
			time.Sleep(rand.N(30 * time.Millisecond))
		}
		_ = client.Close() // its link may have broken
	}
}

func (h *history) access(client *nbd.Client, r register, write bool) (err error) {
	a, call := access{write: write}, int64(time.Since(h.began))
	if write {
		a.value = h.values.Add(1)
		err = client.Write(context.Background(), blockOf(a.value), r.offset())
	} else {
		p := make([]byte, blockSize)
		err = client.Read(context.Background(), p, r.offset())
		if a.value = binary.LittleEndian.Uint64(p); !bytes.Equal(p, blockOf(a.value)) {
			a.value = torn
		}
	}
	end := int64(time.Since(h.began))
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		h.ops[r] = append(h.ops[r], porcupine.Operation{Input: a, Call: call, Return: end})
	} else if write {
		h.doubted[a.value] = doubt{r, call}
	}
	return err
}

func blockOf(value uint64) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, value), blockSize/8)
}

// advance waits until every client, on every node, is being served.
func (h *history) advance() {
	h.c.tb.Helper()
	for i, served := range h.served {
		from := served.Load()
		testenv.Eventually(h.c.tb, fmt.Sprint("client ", i, " to be served"), func() bool { return served.Load() > from+1 })
	}
}

// check stops the clients, and returns the blocks whose histories are not linearizable.
func (h *history) check() (ops int, illegal []register) {
	h.stopped.Store(true)
	h.clients.Wait()
	for r, list := range h.ops {
		// A failed write that nobody read can be left out. One that was read happened before that read ended.
		seen := map[uint64]int64{}
		for _, op := range list {
			value := op.Input.(access).value
			if d, ok := h.doubted[value]; ok && d.register == r && (seen[value] == 0 || op.Return < seen[value]) {
				seen[value] = op.Return
			}
		}
		for value, end := range seen {
			list = append(list, porcupine.Operation{Input: access{true, value}, Call: h.doubted[value].call, Return: end})
		}
		ops += len(list)
		switch porcupine.CheckOperationsTimeout(registerModel, list, 2*time.Minute) {
		case porcupine.Illegal:
			illegal = append(illegal, r)
		case porcupine.Unknown:
			h.c.tb.Fatalf("the history of %v, of %d operations, is too hard to check", r, len(list))
		}
	}
	return ops, illegal
}
