// Package graph builds a spec into a running volume, and routes an admin's
// requests to the layer that they concern.
package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/raid"
)

var (
	// ErrRefused marks a request that would put data at risk.
	ErrRefused = errors.New("refused")
	// ErrInvalid marks a request that makes no sense for this volume.
	ErrInvalid = errors.New("invalid request")
	// ErrNoMember means that no member has the name.
	ErrNoMember = raid.ErrNoMember

	errArrayFailed = errors.New("too few members are usable")
)

// marked is an error that also matches a sentinel, without saying so.
type marked struct {
	error
	mark error
}

func (m marked) Unwrap() []error { return []error{m.error, m.mark} }

func refusef(format string, args ...any) error {
	return marked{fmt.Errorf(format, args...), ErrRefused}
}
func invalidf(format string, args ...any) error {
	return marked{fmt.Errorf(format, args...), ErrInvalid}
}

// Options connect a volume to its surroundings. All are optional. The hooks may
// be called concurrently, and must not call the Volume.
type Options struct {
	// Self is this cluster node. A subtree that names it, or none, is local.
	Self string
	// Remote reaches subtrees on other nodes.
	Remote Remote
	// Force lets Create format over other data or vanished members, and lets Open
	// go on past a split history. It lasts for that one call.
	Force bool

	// Witness, Fresh and OnEvent are as in raid.Options, for the array of that name.
	Witness func(ctx context.Context, array string, fresh []string) error
	Fresh   func(array string) []string
	OnEvent func(array string, e raid.Event)

	// Wrap is put on each array member whenever it is opened. It must pass on disk.Grower.
	Wrap func(member string, d disk.Disk) disk.Disk
	// Leaf, if set, is opened in place of every leaf, and every node is local.
	Leaf func(ctx context.Context, l config.Leaf) (disk.Disk, error)
}

// A Volume is a running graph. Its methods may be called concurrently.
type Volume struct {
	options  Options
	unlogged bool // the graph is a part of one, and lies under an array there
	adopted  bool
	spec     atomic.Pointer[config.Volume] // never changed in place

	admin  sync.Mutex // serialises requests that change the graph
	closed bool       // guarded by admin

	mu     sync.Mutex // never held over I/O
	root   disk.Disk  // nil while the graph is not open
	size   int64      // as last seen
	cause  error      // why root is nil
	lost   *atomic.Bool
	layers map[layerKey]*layer
}

// layerKey identifies a layer across reopening and changes of spec.
type layerKey struct {
	stack string // the name of its stack; "" for the volume's top
	kind  config.Type
	below int // layers of its kind beneath it in the stack
}

// A layer is what is known of one node of the spec. Volume.mu guards it.
type layer struct {
	disk disk.Disk // as last opened; its array may since have closed it
	err  error     // of the last attempt to open it

	// These outlive reopening.
	memory   *disk.Memory
	injector *fault.Injector
	armed    bool
}

// A place is where a node stands in its graph.
type place struct {
	stack    string
	name     string // of the nearest named layer at or above it
	host     string
	unlogged bool // an array above will mend torn blocks
	stored   bool // a layer above keeps a format here
}

// enter updates p for n's own keys.
func (p place) enter(n *config.Node) place {
	p.name, p.host = cmp.Or(n.Name, p.name), cmp.Or(n.Node, p.host)
	return p
}

// beneath is the place of child, given that of its parent n.
func (p place) beneath(n, child *config.Node) place {
	if child != n.Disk {
		p.stack = child.Name
	}
	if !n.Type.IsTransparent() {
		p.unlogged, p.stored = n.Type.IsArray(), true
	}
	return p.enter(child)
}

func (v *Volume) top() (*config.Node, place) {
	root := v.spec.Load().Root
	return root, place{unlogged: v.unlogged, stored: v.unlogged}.enter(root)
}

// isRemote reports whether n is the top of a subtree that another node opens.
func (v *Volume) isRemote(n *config.Node) bool {
	return n.Node != "" && n.Node != v.options.Self && v.options.Leaf == nil
}

// visit calls f for every local node and for the top of every remote subtree, parents first.
func (v *Volume) visit(n *config.Node, at place, f func(n *config.Node, at place)) {
	f(n, at)
	if !v.isRemote(n) {
		for _, c := range n.Children() {
			v.visit(c, at.beneath(n, c), f)
		}
	}
}

func (v *Volume) visitAll(f func(n *config.Node, at place)) {
	root, at := v.top()
	v.visit(root, at, f)
}

// update calls f on n's layer, under the lock.
func (v *Volume) update(n *config.Node, at place, f func(*layer)) {
	key := layerKey{stack: at.stack, kind: n.Type}
	for l := range n.Disk.Stack() {
		if l.Type == n.Type {
			key.below++
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.layers[key] == nil {
		v.layers[key] = &layer{}
	}
	f(v.layers[key])
}

func (v *Volume) layer(n *config.Node, at place) (state layer) {
	v.update(n, at, func(l *layer) { state = *l })
	return state
}

func newVolume(spec *config.Volume, o Options) (*Volume, error) {
	if err := spec.Validate(); err != nil {
		return nil, marked{err, ErrInvalid}
	}
	v := &Volume{options: o, layers: map[layerKey]*layer{}, lost: &atomic.Bool{}}
	v.spec.Store(spec.Clone())
	return v, nil
}

// Open opens a volume that was made before. It formats nothing and makes no
// file, except that a graph wholly in memory starts empty. An array opens with
// the members that it can reach, even if they are too few to write to.
func Open(ctx context.Context, spec *config.Volume, o Options) (*Volume, error) {
	v, err := newVolume(spec, o)
	if err != nil {
		return nil, err
	}
	if err := v.start(ctx, &build{mode: ModeOpen, force: o.Force}); err != nil {
		return nil, err
	}
	return v, nil
}

// start opens the whole graph.
func (v *Volume) start(ctx context.Context, b *build) error {
	n, at := v.top()
	b.volume = v
	root, err := b.open(ctx, n, at)
	v.mu.Lock()
	v.root, v.cause = root, err
	v.mu.Unlock()
	if err != nil {
		return err
	}
	v.armFaults()
	v.refillMemory(ctx)
	return nil
}

// stop closes the whole graph. A failure to flush is remembered for Disk.
func (v *Volume) stop() error {
	var top *raid.Array
	v.visitAll(func(n *config.Node, at place) {
		if a, ok := v.layer(n, at).disk.(*raid.Array); ok && at.stack == "" {
			top = a
		}
	})
	v.mu.Lock()
	root := v.root
	if root != nil {
		v.root, v.size, v.cause = nil, root.Size(), errors.New("the volume is closed")
	}
	v.mu.Unlock()
	if root == nil {
		return nil
	}
	err := root.Close()
	doubt := top != nil && top.Status().Unflushed // closing may be what fails it
	v.mu.Lock()
	defer v.mu.Unlock()
	if doubt || err != nil && !errors.Is(err, disk.ErrReadOnly) && !v.spec.Load().Root.Type.IsArray() {
		v.lost.Store(true)
	}
	for _, l := range v.layers {
		l.disk = nil
	}
	return err
}

// Close flushes the volume and releases its disks.
func (v *Volume) Close() error {
	v.admin.Lock()
	defer v.admin.Unlock()
	v.closed = true
	return v.stop()
}

// change runs a request that changes the graph, one at a time.
func (v *Volume) change(f func() error) error {
	v.admin.Lock()
	defer v.admin.Unlock()
	if v.closed {
		return fmt.Errorf("%w: the volume is closed", disk.ErrLink)
	}
	return f()
}

// Reopen closes the graph and opens it again, which is how a failed array
// recovers. Memory disks and live faults are kept. Stop I/O first, and call Disk
// again afterwards. It may be repeated after an error.
func (v *Volume) Reopen(ctx context.Context) error {
	return v.change(func() error {
		_ = v.stop() // the next Flush reports what may be lost
		return v.start(ctx, &build{mode: ModeOpen})
	})
}

// Adopted reports whether Create found the volume already on its members.
func (v *Volume) Adopted() bool { return v.adopted }

// Disk returns the top layer. Close the Volume, not this.
func (v *Volume) Disk() disk.Disk {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.root == nil:
		return unavailable{v.size, fmt.Errorf("%w: %v", disk.ErrLink, v.cause)}
	case v.lost.Load():
		return doubtful{v.root, v.lost}
	}
	return v.root
}

// doubtful is a reopened disk whose earlier writes may be lost. It fails one flush.
type doubtful struct {
	disk.Disk
	lost *atomic.Bool
}

func (d doubtful) Flush(ctx context.Context) error {
	if d.lost.Swap(false) {
		return errors.New("writes from before the volume failed may be lost")
	}
	return d.Disk.Flush(ctx)
}

func (d doubtful) Grow(ctx context.Context, size int64) error { return disk.Grow(ctx, d.Disk, size) }

// unavailable stands for a graph that is not open.
type unavailable struct {
	size int64
	err  error
}

func (u unavailable) Read(context.Context, []byte, int64) error                    { return u.err }
func (u unavailable) Write(context.Context, []byte, int64) error                   { return u.err }
func (u unavailable) Flush(context.Context) error                                  { return u.err }
func (u unavailable) Zero(context.Context, int64, int64, disk.ZeroFlags) error     { return u.err }
func (u unavailable) Extents(context.Context, int64, int64) ([]disk.Extent, error) { return nil, u.err }
func (u unavailable) Size() int64                                                  { return u.size }
func (u unavailable) Close() error                                                 { return nil }
