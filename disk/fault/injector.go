package fault

import (
	"math"
	"math/rand/v2"
	"sync"

	"github.com/vlsd-storage/vlsd/internal/sparse"
)

// An Injector holds the live faults of one drive, so that they outlast the closing
// and reopening of its Disk. Its methods may be called at any time.
type Injector struct {
	mu       sync.Mutex
	settings Settings // its slices are replaced, never changed
	rng      *rand.Rand
	rotKey   uint64
	changed  chan struct{} // closed at each Update
	reserved sparse.Array  // by ZeroKeep; a file may call these ranges holes
}

// NewInjector returns an injector with valid settings.
func NewInjector(s Settings) (*Injector, error) {
	in := &Injector{changed: make(chan struct{})}
	if err := in.Set(s); err != nil {
		return nil, err
	}
	return in, nil
}

// Settings returns the present settings, less the ranges that have healed.
func (in *Injector) Settings() Settings {
	s, _ := in.current()
	return s.clone()
}

// Set replaces the settings, if the new ones are valid.
func (in *Injector) Set(s Settings) error { return in.Update(func(old *Settings) { *old = s }) }

// Update changes the settings in one step, if the result is valid. A new seed
// restarts the random sequence. f must not call the injector.
func (in *Injector) Update(f func(*Settings)) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	s := in.settings.clone()
	f(&s)
	if err := s.Check(); err != nil {
		return err
	}
	if seed := s.Seed; in.rng == nil || seed != in.settings.Seed {
		if seed == 0 {
			seed = rand.Uint64()
		}
		in.rng = rand.New(rand.NewPCG(seed, 0x6661756c74))
		in.rotKey = in.rng.Uint64()
	}
	in.settings = s.clone()
	close(in.changed)
	in.changed = make(chan struct{})
	return nil
}

func (in *Injector) current() (Settings, <-chan struct{}) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.settings, in.changed
}

func (in *Injector) chance(p float64) bool {
	if p == 0 {
		return false
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.rng.Float64() < p
}

// flip flips each bit of p with a chance of ber, by drawing the gaps between flips.
func (in *Injector) flip(p []byte, ber float64) {
	if ber == 0 {
		return
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	rate, bits := -math.Log1p(-ber), float64(len(p))*8
	for at := -1.0; ; {
		if at += 1 + math.Floor(in.rng.ExpFloat64()/rate); at >= bits {
			return
		}
		p[int64(at)/8] ^= 1 << (int64(at) % 8)
	}
}

// rot changes every byte of p, in the same way each time.
func (in *Injector) rot(p []byte, off int64) {
	in.mu.Lock()
	key := in.rotKey
	in.mu.Unlock()
	for i := range p {
		x := (uint64(off) + uint64(i) + key) * 0x9e3779b97f4a7c15
		p[i] ^= byte((x^x>>32)*0xd6e8feb86659fd93>>56) | 1
	}
}

// elsewhere returns another place for a write, a whole number of blocks away.
func (in *Injector) elsewhere(off, n, size int64) (int64, bool) {
	const block = 4096
	others := (size - n - off%block) / block
	if others == 0 {
		return 0, false
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	to := off%block + in.rng.Int64N(others)*block
	if to >= off {
		to += block
	}
	return to, true
}

// rewritten heals a range.
func (in *Injector) rewritten(off, n int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.settings.Bad, in.settings.Rot = heal(in.settings.Bad, off, off+n), heal(in.settings.Rot, off, off+n)
}

// reserve notes that a range has been reserved, or else that its whole pages have been freed.
func (in *Injector) reserve(off, n int64, keep bool) {
	if !keep {
		skip := -off & (sparse.PageSize - 1)
		off, n = off+skip, (n-skip)&^(sparse.PageSize-1)
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.reserved.Zero(off, n, keep)
}

// reservedRun returns how many of n bytes at off are reserved, before the first that is not.
func (in *Injector) reservedRun(off, n int64) int64 {
	in.mu.Lock()
	defer in.mu.Unlock()
	if length, hole := in.reserved.Run(off, n); !hole {
		return length
	}
	return 0
}
