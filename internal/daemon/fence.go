package daemon

import (
	"context"
	"math"
	"sync"

	"github.com/vlsd-storage/vlsd/cluster"
)

// A fence lets one epoch at a time use this node's disks for a volume. The
// owner's own graph passes through it just as the parts that others open do.
type fence struct {
	mu      sync.Mutex
	highest uint64
	passes  map[*pass]struct{}
}

// A pass is the right to have disks open. When ctx ends, its holder closes
// them and calls release.
type pass struct {
	fence  *fence
	epoch  uint64
	key    string
	ctx    context.Context
	cancel context.CancelFunc
	done   chan struct{}
	// before lists what must have been released before the disks are opened.
	before []*pass
}

// enter revokes every pass of an earlier epoch, and any other with the same key.
func (f *fence) enter(ctx context.Context, epoch uint64, key string) (*pass, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if epoch < f.highest {
		return nil, cluster.ErrFenced
	}
	p := &pass{fence: f, epoch: epoch, key: key, done: make(chan struct{})}
	p.ctx, p.cancel = context.WithCancel(ctx)
	p.before = f.revoke(epoch, key)
	if f.passes == nil {
		f.passes = map[*pass]struct{}{}
	}
	f.passes[p] = struct{}{}
	return p, nil
}

// revoke needs f.mu.
func (f *fence) revoke(epoch uint64, key string) (revoked []*pass) {
	f.highest = max(f.highest, epoch)
	for p := range f.passes {
		if p.epoch < epoch || p.key == key {
			p.cancel()
			revoked = append(revoked, p)
		}
	}
	return revoked
}

// advance revokes the passes of earlier epochs, and returns those not yet released.
func (f *fence) advance(epoch uint64) []*pass {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.revoke(epoch, "")
}

// close revokes every pass, for good, and waits for them.
func (f *fence) close(ctx context.Context) error { return released(ctx, f.advance(math.MaxUint64)) }

// clear returns once nothing that p displaced can touch a disk.
func (p *pass) clear(ctx context.Context) error {
	err := released(ctx, p.before)
	if err == nil {
		p.before = nil
	}
	return err
}

func (p *pass) release() {
	p.cancel()
	p.fence.mu.Lock()
	defer p.fence.mu.Unlock()
	delete(p.fence.passes, p)
	close(p.done)
}

func released(ctx context.Context, passes []*pass) error {
	for _, p := range passes {
		select {
		case <-p.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
