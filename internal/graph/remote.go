package graph

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/config"
)

// remotePoll is how often a part that has a status of its own is asked for it.
const remotePoll = time.Second

// A Part is a subtree that another cluster node, Spec.Node, opens. The volume's
// name and Spec.Name identify it.
type Part struct {
	Volume   string       `json:"volume"`
	Spec     *config.Node `json:"spec"`
	Unlogged bool         `json:"unlogged,omitempty"` // it is an array's member
}

// Remote carries a volume's calls to the nodes that hold its parts.
type Remote interface {
	// Survey runs SurveyPart there.
	Survey(ctx context.Context, p Part) (Survey, error)
	// Open runs OpenPart there, and returns a client of its Disk. After the part
	// has grown, disk.Grow(client, 0) must learn its new size.
	Open(ctx context.Context, p Part, mode Mode) (disk.Disk, error)
	// Do runs Volume.Do on the open part there.
	Do(ctx context.Context, p Part, op Op) (Result, error)
}

func newPart(p Part, o Options) (*Volume, error) {
	if p.Spec != nil {
		o.Self = p.Spec.Node
	}
	v, err := newVolume(&config.Volume{Name: p.Volume, Root: p.Spec}, o)
	if err == nil {
		v.unlogged = p.Unlogged
	}
	return v, err
}

// SurveyPart looks at a part on the node that holds it, and writes nothing.
func SurveyPart(ctx context.Context, p Part, o Options) (Survey, error) {
	v, err := newPart(p, o)
	if err != nil {
		return Survey{}, err
	}
	root, at := v.top()
	return v.survey(ctx, root, at), ctx.Err()
}

// OpenPart opens a part on the node that holds it.
func OpenPart(ctx context.Context, p Part, mode Mode, o Options) (*Volume, error) {
	if mode != ModeOpen && mode != ModeFormat && !mode.makes() {
		return nil, invalidf("unknown mode %q", mode)
	}
	v, err := newPart(p, o)
	if err != nil {
		return nil, err
	}
	b := &build{volume: v, mode: mode}
	if mode.makes() {
		if err := b.makeFiles(ctx); err != nil {
			return nil, err
		}
	}
	if err := v.start(ctx, b); err != nil {
		return nil, err
	}
	return v, nil
}

func (v *Volume) part(n *config.Node, at place) (Part, error) {
	if v.options.Remote == nil {
		return Part{}, fmt.Errorf("%s is on node %s, but this vlsd is not in a cluster", n.Name, n.Node)
	}
	return Part{Volume: v.spec.Load().Name, Spec: n, Unlogged: at.unlogged}, nil
}

func (v *Volume) surveyRemote(ctx context.Context, n *config.Node, at place) (s Survey) {
	p, err := v.part(n, at)
	if err == nil {
		s, err = v.options.Remote.Survey(ctx, p)
	}
	if err != nil {
		return Survey{Unusable: []string{fmt.Sprintf("%s on node %s: %v", n.Name, n.Node, err)}}
	}
	for _, lines := range []*[]string{&s.Unusable, &s.Absent, &s.Foreign, &s.Mismatch} {
		for i, line := range *lines {
			(*lines)[i] = "on node " + n.Node + ", " + line
		}
	}
	return s
}

// A remoteDisk is the client of a part.
type remoteDisk struct {
	disk.Disk
	remote Remote
	part   Part
	status atomic.Pointer[Node] // nil unless the part has a status of its own
	stop   context.CancelFunc
	polls  sync.WaitGroup
}

func (b *build) openRemote(ctx context.Context, n *config.Node, at place) (disk.Disk, error) {
	p, err := b.volume.part(n, at)
	if err != nil {
		return nil, err
	}
	r := &remoteDisk{remote: b.volume.options.Remote, part: p}
	if r.Disk, err = r.remote.Open(ctx, p, b.mode); err != nil {
		return nil, onNode(n.Node, err)
	}
	var polling context.Context
	polling, r.stop = context.WithCancel(context.Background())
	if n.Has(func(l *config.Node) bool {
		return l.Type.IsArray() || l.Type == config.TypeVariable || l.Type == config.TypeFault
	}) {
		_, _ = r.do(ctx, Op{Kind: opStatus}) // polling tries again
		r.polls.Go(func() { r.poll(polling) })
	}
	return r, nil
}

// onNode says where an error arose, unless it does so itself.
func onNode(node string, err error) error {
	if strings.HasPrefix(err.Error(), "node "+node+": ") {
		return err
	}
	return fmt.Errorf("node %s: %w", node, err)
}

// do runs op on the part. Every answer brings its status.
func (r *remoteDisk) do(ctx context.Context, op Op) (Result, error) {
	result, err := r.remote.Do(ctx, r.part, op)
	if err != nil {
		return result, onNode(r.part.Spec.Node, err)
	}
	if result.Graph != nil {
		r.status.Store(result.Graph)
	}
	return result, nil
}

func (r *remoteDisk) poll(ctx context.Context) {
	tick := time.NewTicker(remotePoll)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		call, cancel := context.WithTimeout(ctx, 5*remotePoll)
		_, err := r.do(call, Op{Kind: opStatus})
		cancel()
		if last := r.status.Load(); err != nil && last != nil {
			stale := *last
			stale.Error = err.Error()
			r.status.Store(&stale)
		}
	}
}

// Grow implements disk.Grower.
func (r *remoteDisk) Grow(ctx context.Context, size int64) error {
	if _, err := r.do(ctx, Op{Kind: opGrow, Size: max(size, 0)}); err != nil && (size == 0 || size > r.Size()) {
		return err
	}
	return disk.Grow(ctx, r.Disk, 0)
}

func (r *remoteDisk) Close() error {
	r.stop()
	r.polls.Wait()
	return r.Disk.Close()
}

var errNotOpen = errors.New("it is not open")
