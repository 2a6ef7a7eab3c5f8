package nbd

import (
	"bufio"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

// A link is one connection of a Client, with a goroutine for each direction.
type link struct {
	*dial.Link
	client *Client
	in     *bufio.Reader
	wake   chan struct{} // the outbox has calls
	heard  atomic.Int64  // the clock at the last sign of life, or when waiting began

	once    sync.Once
	broken  chan struct{}
	cause   error // set before broken is closed
	running sync.WaitGroup

	// Client.mu guards these.
	cookie    uint64
	sent      map[uint64]*call // not yet answered
	changes   []*call          // the writes and zeroes among them
	flushes   int
	bytes     int
	outbox    []*call
	replaying bool
}

func (c *Client) start(d *dial.Link) *link {
	l := &link{
		Link: d, client: c,
		in:     bufio.NewReaderSize(d.Conn, bufferSize),
		wake:   make(chan struct{}, 1),
		broken: make(chan struct{}),
		sent:   map[uint64]*call{},

		replaying: true, // until it is published
	}
	l.running.Go(func() { l.fail(l.transmit()) })
	l.running.Go(func() { l.fail(l.receive()) })
	return l
}

func (l *link) fail(cause error) {
	l.once.Do(func() {
		l.cause = cause
		close(l.broken)
		dial.Sever(l.Conn)
	})
}

// admits reports whether k may be sent now. It needs Client.mu.
func (l *link) admits(k *call) bool {
	if len(l.sent) >= maxRequests || l.bytes+k.payload() > maxSent {
		return false
	}
	if k.Type == wire.CmdFlush {
		// A server may report a loss to only one of two flushes that overlap.
		return l.flushes == 0 || l.client.opts.Shared
	}
	// A server may reorder what is outstanding, so overlapping changes go one at a
	// time. A read waits only for a change whose caller thinks it is over.
	return !slices.ContainsFunc(l.changes, func(w *call) bool {
		return (changes(k.Type) || w.abandoned) &&
			k.Offset < w.Offset+uint64(w.Length) && w.Offset < k.Offset+uint64(k.Length)
	})
}

// submit needs Client.mu.
func (l *link) submit(k *call) {
	if len(l.sent) == 0 {
		l.heard.Store(int64(clock()))
	}
	l.cookie++
	k.Cookie, k.progress = l.cookie, progress{spans: k.spans[:0]}
	k.refs.Add(2)
	l.sent[k.Cookie] = k
	l.outbox = append(l.outbox, k)
	l.bytes += k.payload()
	if changes(k.Type) {
		l.changes = append(l.changes, k)
	} else if k.Type == wire.CmdFlush {
		l.flushes++
		k.covers = l.client.journal.count
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// settle ends k's time on the link. It needs Client.mu.
func (l *link) settle(k *call, err error) {
	delete(l.sent, k.Cookie)
	l.bytes -= k.payload()
	if i := slices.Index(l.changes, k); i >= 0 {
		l.changes = slices.Delete(l.changes, i, i+1)
	} else if k.Type == wire.CmdFlush {
		l.flushes--
	}
	k.done <- err
	k.release()
	l.client.notify()
}

// transmit sends the outbox until the link breaks.
func (l *link) transmit() error {
	out := newVectorWriter(l.Conn)
	var batch []*call
	var vector [][]byte
	var headers []byte
	for {
		select {
		case <-l.wake:
		case <-l.broken:
			return nil
		}
		l.client.mu.Lock()
		batch, l.outbox = l.outbox, batch[:0]
		l.client.mu.Unlock()
		vector, headers = vector[:0], slices.Grow(headers[:0], len(batch)*wire.RequestSize)
		for _, k := range batch {
			headers = k.Append(headers)
			vector = append(vector, headers[len(headers)-wire.RequestSize:])
			if k.Type == wire.CmdWrite {
				vector = append(vector, k.data)
			}
		}
		err := out.write(vector)
		for _, k := range batch {
			k.release()
		}
		if err != nil {
			return err
		}
	}
}

// end waits for a broken link's goroutines, and turns its calls away.
func (l *link) end() {
	l.running.Wait()
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	if l.client.link == l {
		l.client.link = nil
	}
	for _, k := range l.outbox {
		k.release()
	}
	l.outbox = nil
	for _, k := range l.sent {
		l.settle(k, errBroken)
	}
}
