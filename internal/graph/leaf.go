package graph

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/web"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/nbd"
)

// canMake reports whether a leaf that is absent can be made. A device that is
// unplugged or misspelt must not turn into a file.
func canMake(n *config.Node) bool {
	return n.Size > 0 && !n.IsDevice() && (n.Type == config.TypeFile || n.Type == config.TypeWeb && !n.IsReadOnly())
}

func (b *build) openLeaf(ctx context.Context, n *config.Node, at place) (disk.Disk, error) {
	v := b.volume
	if v.options.Leaf != nil {
		return v.options.Leaf(ctx, config.Leaf{Member: at.name, Host: at.host, Node: n})
	}
	switch n.Type {
	case config.TypeMemory:
		var m *disk.Memory
		v.update(n, at, func(l *layer) {
			if l.memory == nil {
				l.memory = disk.NewMemory(n.Size)
			}
			m = l.memory
		})
		return keptMemory{m}, nil
	case config.TypeFile:
		return b.openFile(n, at)
	}
	secure, err := clientTLS(n)
	if err != nil {
		return nil, err
	}
	if n.Type == config.TypeWeb {
		return b.openWeb(ctx, n, secure)
	}
	client, err := nbd.Dial(ctx, n.URI, nbd.ClientOptions{TLS: secure, Name: v.spec.Load().Name + "/" + at.name})
	if err != nil {
		return nil, err
	}
	return client, checkSize(n, client)
}

// checkSize closes a remote disk that is smaller than its spec says.
func checkSize(n *config.Node, d disk.Disk) error {
	if d.Size() >= n.Size {
		return nil
	}
	closeAll(d)
	return fmt.Errorf("%s has %d bytes, fewer than its size of %s", n.Place(), d.Size(), config.FormatSize(n.Size))
}

// keptMemory is a memory disk that keeps its contents when it is closed.
type keptMemory struct{ *disk.Memory }

func (keptMemory) Close() error { return nil }

func (b *build) openFile(n *config.Node, at place) (disk.Disk, error) {
	o := disk.FileOptions{Direct: n.Direct, ReadOnly: b.volume.spec.Load().ReadOnly && !at.stored}
	if _, err := os.Lstat(n.Path); errors.Is(err, fs.ErrNotExist) && b.mode.makes() && canMake(n) {
		o.Create, o.Size, o.ReadOnly = true, n.Size, false
	}
	f, err := disk.OpenFile(n.Path, o)
	if err == nil && o.Create {
		b.mu.Lock()
		b.made = append(b.made, n.Path)
		b.mu.Unlock()
	}
	return f, err
}

func (b *build) openWeb(ctx context.Context, n *config.Node, secure *tls.Config) (disk.Disk, error) {
	d, err := web.Open(ctx, n.URI, web.Options{TLS: secure})
	absent := errors.Is(err, disk.ErrBlank)
	switch {
	case err == nil:
		return d, checkSize(n, d)
	case canMake(n) && (absent && b.mode.makes() || errors.Is(err, disk.ErrForeign) && b.mode == ModeWipe):
		return web.Create(ctx, n.URI, n.Size, web.Options{TLS: secure, Force: !absent})
	case absent:
		// A store that has vanished is missing, as a file is. It is not a blank disk.
		return nil, fmt.Errorf("%s: %w", n.Place(), fs.ErrNotExist)
	}
	return nil, err
}

func clientTLS(n *config.Node) (*tls.Config, error) {
	if n.TLS == nil || *n.TLS == (config.TLS{}) {
		return nil, nil
	}
	return nbd.TLSFiles(*n.TLS).Client()
}

// locked reports whether some volume has the file open.
func locked(path string) bool {
	f, err := disk.OpenFile(path, disk.FileOptions{ReadOnly: true})
	if err == nil {
		closeAll(f)
	}
	return errors.Is(err, disk.ErrLocked)
}
