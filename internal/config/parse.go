package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// Load reads a YAML file. Relative paths in it are relative to its folder.
func Load(path string) (*File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(data, path, filepath.Dir(path))
}

// Parse reads YAML. Its errors are of type *Error and carry name. Relative
// paths are relative to dir. It looks at the files named only to see whether
// two are the same.
func Parse(data []byte, name, dir string) (*File, error) {
	p, err := newReader(dir)
	if err != nil {
		return nil, err
	}
	f, fail := p.file(data)
	if fail != nil {
		fail.File = name
		return nil, fail
	}
	return f, nil
}

// ParseDisk reads the DISK of `replace --with`: a path, a URI, or a graph node
// in YAML's flow style. Pass the result to Volume.WithReplacement.
func ParseDisk(arg, dir string) (*Node, error) {
	p, err := newReader(dir)
	if err != nil {
		return nil, err
	}
	v := &value{kind: scalar, text: arg}
	var n *Node
	var fail *Error
	if strings.HasPrefix(strings.TrimSpace(arg), "{") {
		v, fail = p.document([]byte(arg))
	}
	if fail == nil {
		n, fail = p.node(v, 0, nil)
	}
	if fail != nil {
		fail.File = "--with"
		return nil, fail
	}
	return n, nil
}

// A reader turns YAML values into a spec, and remembers where each came from.
type reader struct {
	dir     string
	nodes   map[*Node]*value
	volumes map[*Volume]entry
	count   int
}

func newReader(dir string) (*reader, error) {
	dir, err := filepath.Abs(dir)
	return &reader{dir: dir, nodes: map[*Node]*value{}, volumes: map[*Volume]entry{}}, err
}

func (p *reader) document(data []byte) (*value, *Error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	return readYAML(text)
}

func (p *reader) file(data []byte) (*File, *Error) {
	doc, fail := p.document(data)
	if fail != nil {
		return nil, fail
	}
	if doc.kind != mapping {
		return nil, doc.errorf("expected a \"volumes:\" key; `vlsdctl init TYPE DEVICE...` prints a file to start from")
	}
	// Keys that start with "x-" are ignored, so that anchors have somewhere to stand.
	doc.entries = slices.DeleteFunc(slices.Clone(doc.entries), func(e entry) bool { return strings.HasPrefix(e.key.text, "x-") })
	f := &File{Volumes: []*Volume{}}
	fail = doc.fields("the file", []string{"volumes", "health"}, func(name string, v *value) (fail *Error) {
		if name == "health" {
			f.Health, fail = p.health(v)
			return fail
		}
		if v.kind != mapping && v.kind != null {
			return v.errorf("\"volumes\" must map each volume's name to its graph")
		}
		for _, e := range v.entries {
			vol, fail := p.volume(e)
			if fail != nil {
				return fail
			}
			f.Volumes = append(f.Volumes, vol)
		}
		return nil
	})
	if fail != nil {
		return nil, fail
	}
	err := f.Validate()
	if err == nil {
		err = CheckShared(f.Volumes, "")
	}
	return f, p.locate(err)
}

// locate finds where the subject of a validation error was written.
func (p *reader) locate(err error) *Error {
	if err == nil {
		return nil
	}
	pr, ok := errors.AsType[*problem](err)
	if !ok {
		return &Error{Message: err.Error()}
	}
	v := p.nodes[pr.node]
	if v == nil {
		v = p.volumes[pr.volume].key
		if pr.key != "" {
			v = p.volumes[pr.volume].value
		}
	}
	if inner := v.get(pr.key); inner != nil {
		v = inner
	}
	return v.errorf("%s", pr.Error())
}

// keyName forgives capitals, and hyphens for underscores.
func keyName(s string) string { return strings.ReplaceAll(strings.ToLower(s), "-", "_") }

func (v *value) get(name string) *value {
	for _, e := range v.entries {
		if keyName(e.key.text) == name {
			return e.value
		}
	}
	return nil
}

// fields calls f for each key of a mapping, and refuses any that is not known.
func (v *value) fields(what string, known []string, f func(name string, v *value) *Error) *Error {
	if v.kind != mapping && v.kind != null {
		return v.errorf("%s must be a mapping, with keys from: %s", what, strings.Join(known, ", "))
	}
	var seen []string
	for _, e := range v.entries {
		name := keyName(e.key.text)
		switch {
		case !slices.Contains(known, name):
			return e.key.errorf("unknown key %s in %s%s", quote(e.key.text), what, keyHint(name, known))
		case slices.Contains(seen, name):
			return e.key.errorf("%s is given twice", quote(name))
		}
		seen = append(seen, name)
		if err := f(name, e.value); err != nil {
			return err
		}
	}
	return nil
}

func keyHint(name string, known []string) string {
	switch {
	case name == "disk" && slices.Contains(known, "members"), name == "disks" && slices.Contains(known, "members"):
		return "; an array has \"members\""
	case name == "members" && slices.Contains(known, "disk"):
		return "; a wrapper has one \"disk\""
	case name == "spares" && slices.Contains(known, "members"):
		return "; it has no redundancy to rebuild a spare from"
	case slices.Contains(volumeKeys, name):
		return "; it belongs at the top of a volume"
	}
	return Suggest(name, known)
}

// scalar passes v's text to set, and puts v's place on the error.
func (v *value) scalar(name string, set func(string) error) *Error {
	switch {
	case v.kind == null, v.kind == scalar && v.text == "":
		return v.errorf("%s has no value", name)
	case v.kind != scalar:
		return v.errorf("%s must be a single value, not a list or a mapping", name)
	}
	if err := set(v.text); err != nil {
		return v.errorf("%s: %v", name, err)
	}
	return nil
}

// scalars is scalar for a list, or a lone value.
func (v *value) scalars(name string, set func(string) error) *Error {
	for _, item := range v.asList() {
		if err := item.scalar(name, set); err != nil {
			return err
		}
	}
	return nil
}

func (p *reader) abs(path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(p.dir, path)
}

func (p *reader) health(v *value) (*healthapi.Settings, *Error) {
	s := &healthapi.Settings{}
	return s, v.fields("health", healthapi.Keys(), func(name string, v *value) *Error {
		set := func(text string) error {
			if name == "model" || name == "smartctl" && strings.Contains(text, "/") {
				text = p.abs(text)
			}
			return s.Set(name, text)
		}
		if name == "windows" {
			return v.scalars(name, set)
		}
		return v.scalar(name, set)
	})
}

func (p *reader) volume(e entry) (*Volume, *Error) {
	vol := &Volume{Name: e.key.text}
	p.volumes[vol] = e
	if err := checkName("a volume's name", vol.Name); err != nil {
		return nil, e.key.errorf("%v", err)
	}
	var fail *Error
	if vol.Root, fail = p.node(e.value, 0, volumeKeys); fail != nil {
		return nil, fail
	}
	if v := e.value.get("read_only"); v != nil {
		if fail = v.scalar("read_only", func(s string) error { return setBool(&vol.ReadOnly, s) }); fail != nil {
			return nil, fail
		}
	}
	if v := e.value.get("allow"); v != nil {
		if fail = v.scalars("allow", func(s string) error { vol.Allow = append(vol.Allow, s); return nil }); fail != nil {
			return nil, fail
		}
		if len(vol.Allow) == 0 {
			return nil, v.errorf("allow lists nobody; leave it out to allow anyone")
		}
	}
	vol.ReadOnly = vol.ReadOnly || vol.Root.Bottom().IsReadOnly()
	nameVolume(vol)
	return vol, nil
}

// node reads a graph node. It skips the keys in extra.
func (p *reader) node(v *value, depth int, extra []string) (*Node, *Error) {
	if depth >= maxDepth {
		return nil, v.errorf("nested too deeply: the limit is %d layers", maxDepth)
	}
	if fail := p.spend(v, 1); fail != nil {
		return nil, fail
	}
	switch v.kind {
	case scalar:
		return p.shorthand(v)
	case null, list:
		return nil, v.errorf("expected a disk: a path, a URI, or a mapping with a \"type\"")
	}
	n, fail := p.layer(v, depth, extra)
	if fail != nil || !n.Type.IsArray() {
		return n, fail
	}
	if v.get("each") == nil && slices.Contains(checkedTypes, n.Type) {
		n.Each = []*Node{{Type: TypeRetry}, {Type: TypeChecksum}}
	}
	for _, group := range [][]*Node{n.Members, n.Spares} {
		if fail := p.spend(v, len(group)*len(n.Each)); fail != nil {
			return nil, fail
		}
		for i, m := range group {
			group[i] = withEach(n.Each, m)
			for l := group[i]; l != m; l = l.Disk {
				p.nodes[l] = p.nodes[m]
			}
		}
	}
	return n, nil
}

func (p *reader) spend(v *value, nodes int) *Error {
	if p.count += nodes; p.count > maxNodes {
		return v.errorf("more than %d layers in one file", maxNodes)
	}
	return nil
}

func (p *reader) shorthand(v *value) (*Node, *Error) {
	n := &Node{}
	p.nodes[n] = v
	scheme, _, isURI := strings.Cut(strings.ToLower(v.text), "://")
	switch {
	case v.text == "":
		return nil, v.errorf("the path is empty")
	case !isURI:
		n.Type, n.Path = TypeFile, p.abs(v.text)
	case strings.HasPrefix(scheme, "nbd"):
		n.Type, n.URI = TypeNBD, v.text
	case scheme == "http" || scheme == "https":
		n.Type, n.URI = TypeWeb, v.text
	default:
		return nil, v.errorf("unknown URI scheme %s%s", quote(scheme),
			Suggest(scheme, []string{"nbd", "nbds", "nbd+unix", "http", "https"}))
	}
	return n, nil
}

func readType(v *value) (t Type, fail *Error) {
	fail = v.scalar("type", func(s string) error {
		if t = Type(strings.ToLower(s)); !slices.Contains(Types(), t) {
			return fmt.Errorf("unknown type %s%s", quote(s), Suggest(s, Types()))
		}
		return nil
	})
	return t, fail
}

// layer reads the keys of a mapping.
func (p *reader) layer(v *value, depth int, extra []string) (*Node, *Error) {
	n := &Node{}
	p.nodes[n] = v
	written := v.get("type")
	if written == nil {
		for _, e := range v.entries {
			if _, known := findKey(keyName(e.key.text)); !known && strings.Contains(Suggest(e.key.text, []string{"type"}), "did you") {
				return nil, e.key.errorf("unknown key %s; did you mean \"type\"?", quote(e.key.text))
			}
		}
		return nil, v.errorf("\"type\" is missing%s", Suggest("", Types()))
	}
	var fail *Error
	if n.Type, fail = readType(written); fail != nil {
		return nil, fail
	}
	fail = v.fields("a "+string(n.Type), append(Keys(n.Type), extra...), func(name string, v *value) *Error {
		if name == "type" || slices.Contains(extra, name) {
			return nil
		}
		return p.field(n, name, v, depth)
	})
	if n.Path != "" {
		n.Path = p.abs(n.Path)
	}
	return n, fail
}

func (p *reader) field(n *Node, name string, v *value, depth int) (fail *Error) {
	switch name {
	case "disk":
		n.Disk, fail = p.node(v, depth+1, nil)
	case "attributes":
		n.Attributes, fail = p.node(v, depth+1, nil)
	case "members":
		n.Members, fail = p.members(name, v, depth+1)
	case "spares":
		n.Spares, fail = p.members(name, v, depth+1)
	case "each":
		n.Each, fail = p.each(v, depth+1)
	case "tls":
		n.TLS, fail = p.tls(v)
	default:
		if k, ok := findKey(name); ok {
			return v.scalar(name, func(s string) error { return k.set(n, s) })
		}
		if n.Fault == nil {
			n.Fault = &Fault{}
		}
		return readFault(n.Fault, name, v)
	}
	return fail
}

func (p *reader) members(name string, v *value, depth int) ([]*Node, *Error) {
	if v.kind != list && v.kind != null {
		return nil, v.errorf("%s must be a list: start each with \"- \"", name)
	}
	var members []*Node
	for _, item := range v.items {
		m, fail := p.node(item, depth, nil)
		if fail != nil {
			return nil, fail
		}
		members = append(members, m)
	}
	return members, nil
}

func (p *reader) each(v *value, depth int) ([]*Node, *Error) {
	var layers []*Node
	if len(v.items) >= maxDepth {
		return nil, v.errorf("nested too deeply: the limit is %d layers", maxDepth)
	}
	for _, item := range v.asList() {
		n := &Node{}
		var fail *Error
		if item.kind == mapping {
			n, fail = p.layer(item, depth, nil)
		} else {
			n.Type, fail = readType(item)
			p.nodes[n] = item
		}
		if fail != nil {
			return nil, fail
		}
		if err := checkTemplate(n); err != nil {
			return nil, item.errorf("%v", err)
		}
		layers = append(layers, n)
	}
	return layers, nil
}

func (p *reader) tls(v *value) (*TLS, *Error) {
	t := &TLS{}
	if on, _ := parseBool(v.text); on {
		return t, nil
	}
	files := map[string]*string{"ca": &t.CA, "cert": &t.Cert, "key": &t.Key}
	return t, v.fields("tls", []string{"ca", "cert", "key"}, func(name string, v *value) *Error {
		return v.scalar(name, func(s string) error { *files[name] = p.abs(s); return nil })
	})
}

func readFault(f *Fault, name string, v *value) *Error {
	set := func(s string) error { return setFault(f, name, s) }
	if name != "bad" && name != "rot" {
		return v.scalar(name, set)
	}
	for _, item := range v.asList() {
		if item.kind == mapping {
			parts := map[string]string{"permanent": "false"}
			fail := item.fields("a range", []string{"offset", "length", "permanent"}, func(name string, v *value) *Error {
				return v.scalar(name, func(s string) error { parts[name] = s; return nil })
			})
			if fail != nil {
				return fail
			}
			permanent, err := parseBool(parts["permanent"])
			if err != nil {
				return item.errorf("permanent: %v", err)
			}
			item = &value{kind: scalar, line: item.line, column: item.column, text: parts["offset"] + "+" + parts["length"]}
			if permanent {
				item.text += ":permanent"
			}
		}
		if fail := item.scalar(name, set); fail != nil {
			return fail
		}
	}
	return nil
}
