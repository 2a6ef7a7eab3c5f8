package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"
)

const (
	maxDepth   = 32      // layers from a volume's top to a leaf, with `each` expanded
	maxNodes   = 100_000 // layers in a file
	maxPath    = 4096
	maxRetries = 100_000
	maxSpares  = 64
)

// Validate checks a spec that was decoded from JSON. It does no I/O.
func (f *File) Validate() error {
	seen := map[string]bool{}
	for _, v := range f.Volumes {
		if v == nil {
			return errors.New("a volume is empty")
		}
		if err := v.validate(); err != nil {
			return err
		}
		if seen[v.Name] {
			return &problem{volume: v, message: "it is given twice"}
		}
		seen[v.Name] = true
	}
	return checkDistinct(f.Volumes, spelledAs)
}

// Validate checks a spec that was decoded from JSON. It does no I/O.
func (v *Volume) Validate() error { return (&File{Volumes: []*Volume{v}}).Validate() }

func (v *Volume) validate() error {
	if err := checkName("a volume's name", v.Name); err != nil {
		return &problem{volume: v, message: err.Error()}
	}
	for _, identity := range v.Allow {
		if err := checkName("an identity", identity); err != nil {
			return &problem{volume: v, key: "allow", message: err.Error()}
		}
	}
	c := checker{volume: v, names: names{}}
	if p := c.node(v.Root, 1, true, false); p != nil {
		return p
	}
	return nil
}

type checker struct {
	volume *Volume
	names  names
	count  int
}

func (c *checker) fail(n *Node, key, format string, args ...any) *problem {
	return &problem{c.volume, n, key, fmt.Sprintf(format, args...)}
}

// node checks a subtree. written says that a layer above stores its format here.
func (c *checker) node(n *Node, depth int, top, written bool) *problem {
	c.count++
	switch {
	case n == nil:
		return c.fail(nil, "", "a disk is missing")
	case depth > maxDepth:
		return c.fail(n, "", "nested too deeply: the limit is %d layers", maxDepth)
	case c.count > maxNodes:
		return c.fail(n, "", "more than %d layers", maxNodes)
	}
	if key, err := checkLayer(n); err != nil {
		return c.fail(n, key, "%v", err)
	}
	if n.Name != "" || top || n.Node != "" || n.Type.IsArray() {
		if err := checkName("a name", n.Name); err != nil {
			return c.fail(n, "name", "%v", err)
		}
		if c.names[n.Name] {
			return c.fail(n, "name", "the name %s is used twice", quote(n.Name))
		}
		c.names[n.Name] = true
	}
	switch {
	case n.Type.IsWrapper() && n.Disk == nil:
		return c.fail(n, "", "a %s needs a \"disk\"", n.Type)
	case written && n.IsReadOnly():
		return c.fail(n, "uri", "%s is read-only, but the layer above must write to it; a writable store's URI ends in \"/\"", n.Place())
	}
	for _, child := range n.Children() {
		if p := c.node(child, depth+1, child != n.Disk, written || !n.Type.IsTransparent()); p != nil {
			return p
		}
	}
	return nil
}

// checkLayer checks a node's own keys, and says which is at fault.
func checkLayer(n *Node) (key string, err error) {
	if !slices.Contains(Types(), n.Type) {
		return "type", fmt.Errorf("unknown type %s", quote(string(n.Type)))
	}
	if key := strayField(n); key != "" {
		return key, fmt.Errorf("a %s has no %q", n.Type, key)
	}
	if n.Node != "" {
		if err := checkName("a node's name", n.Node); err != nil {
			return "node", err
		}
	}
	if n.Size < 0 {
		return "size", errors.New("size must be more than zero")
	}
	switch {
	case n.Type.IsLeaf():
		return checkLeaf(n)
	case n.Type.IsWrapper():
		return checkWrapper(n)
	}
	return checkArray(n)
}

// strayField names a field that is set although n's type has no such key.
func strayField(n *Node) string {
	for field, v := range reflect.ValueOf(n).Elem().Fields() {
		if v.IsZero() || v.Kind() == reflect.Slice && v.Len() == 0 {
			continue
		}
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		k, _ := findKey(name)
		if !slices.Contains(k.types, n.Type) && (name != "fault" || n.Type != TypeFault) && (name != "added" || !n.Type.IsArray()) {
			return name
		}
	}
	return ""
}

func checkPath(path string) error {
	switch {
	case len(path) > maxPath:
		return fmt.Errorf("the path is longer than %d bytes", maxPath)
	case strings.ContainsAny(path, "\x00\n"):
		return fmt.Errorf("the path %s holds a control character", quote(path))
	case !filepath.IsAbs(path) || filepath.Clean(path) != path:
		return fmt.Errorf("the path %s is not absolute and clean", quote(path))
	}
	return nil
}

func checkLeaf(n *Node) (key string, err error) {
	switch n.Type {
	case TypeMemory:
		if n.Size == 0 {
			return "", errors.New("a memory disk needs a \"size\"")
		}
		return "", nil
	case TypeFile:
		if n.Path == "" {
			return "", errors.New("a file needs a \"path\"")
		}
		if n.Serial != "" {
			if err := checkName("the serial", n.Serial); err != nil {
				return "serial", err
			}
		}
		return "path", checkPath(n.Path)
	}
	if n.URI == "" {
		return "", fmt.Errorf("a %s disk needs a \"uri\"", n.Type)
	}
	if len(n.URI) > maxPath {
		return "uri", fmt.Errorf("the URI is longer than %d bytes", maxPath)
	}
	if err := checkURI(n); err != nil {
		return "uri", err
	}
	return "tls", checkTLS(n)
}

func checkTLS(n *Node) error {
	if n.TLS == nil {
		return nil
	}
	scheme, _, _ := strings.Cut(strings.ToLower(n.URI), "://")
	if !slices.Contains([]string{"nbds", "nbds+unix", "https"}, scheme) {
		return fmt.Errorf("tls is set, but %s:// does not use it; write nbds:// or https://", scheme)
	}
	if (n.TLS.Cert == "") != (n.TLS.Key == "") {
		return errors.New("tls needs both \"cert\" and \"key\", or neither")
	}
	for _, path := range []string{n.TLS.CA, n.TLS.Cert, n.TLS.Key} {
		if err := checkPath(path); path != "" && err != nil {
			return err
		}
	}
	return nil
}

func checkChoice(name, value string, choices []string) error {
	if value != "" && !slices.Contains(choices[1:], value) {
		return fmt.Errorf("%s: unknown value %s", name, quote(value))
	}
	return nil
}

func checkWrapper(n *Node) (key string, err error) {
	switch {
	case n.Type == TypeVariable && n.Size == 0:
		return "", errors.New("a variable disk needs a \"size\"")
	case n.Type == TypeVariable && n.Size > maxVariable:
		return "size", fmt.Errorf("a variable disk holds at most %d bytes (8EiB less one block)", int64(maxVariable))
	case n.Retries != nil && (*n.Retries < 0 || *n.Retries > maxRetries):
		return "retries", fmt.Errorf("retries must be from 0 to %d", maxRetries)
	case n.Backoff != nil && (*n.Backoff < 0 || *n.Backoff > Duration(time.Hour)):
		return "backoff", errors.New("backoff must be at most 1h")
	case n.Fault != nil:
		return "", n.Fault.Check()
	}
	return "algorithm", checkChoice("algorithm", n.Algorithm, algorithms)
}

// checkTemplate checks one layer of `each`.
func checkTemplate(n *Node) error {
	switch {
	case n == nil || !n.Type.IsWrapper():
		return errors.New("each takes only wrappers: retry, checksum, fault, variable")
	case n.Disk != nil || n.Attributes != nil || n.Name != "" || n.Node != "":
		return errors.New("a layer in each is put on every member, so it cannot have a disk, attributes, name or node")
	}
	_, err := checkLayer(n)
	return err
}

func checkArray(n *Node) (key string, err error) {
	for _, l := range n.Each {
		if err := checkTemplate(l); err != nil {
			return "each", err
		}
	}
	err = errors.Join(checkChoice("by", n.By, voteModes), checkChoice("parity", n.Parity, placements),
		checkChoice("reconstruct", n.Reconstruct, strategies))
	switch {
	case err != nil:
		return "", err
	case n.Timeout != 0 && n.Timeout < Duration(time.Millisecond):
		return "timeout", errors.New("timeout must be at least 1ms")
	case n.ScrubEvery != nil && *n.ScrubEvery != 0 && *n.ScrubEvery < Duration(time.Second):
		return "scrub_every", errors.New("scrub_every must be at least 1s, or never")
	case n.RebuildRate < -1 || n.RebuildRate > 0 && n.RebuildRate < 4096:
		return "rebuild_rate", errors.New("rebuild_rate must be at least 4KiB, or unlimited")
	case n.SpareDelay != nil && *n.SpareDelay < 0:
		return "spare_delay", errors.New("spare_delay cannot be negative")
	case len(n.Spares) > maxSpares:
		return "spares", fmt.Errorf("more than %d spares", maxSpares)
	}
	return checkGeometry(n)
}
