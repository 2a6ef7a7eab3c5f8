package config

import (
	"cmp"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxName = 255

func checkName(what, s string) error {
	switch {
	case s == "":
		return fmt.Errorf("%s is empty", what)
	case len(s) > maxName:
		return fmt.Errorf("%s is longer than %d bytes", what, maxName)
	case !utf8.ValidString(s), strings.ContainsFunc(s, unicode.IsControl):
		return fmt.Errorf("%s %s holds a control character", what, quote(s))
	}
	return nil
}

// withEach puts layers on a member that ends in a leaf. They run where the
// member does. A member that starts with the same layers is not given them twice.
func withEach(layers []*Node, m *Node) *Node {
	if m.Bottom().Type.IsArray() {
		return m
	}
	for skip := range layers {
		if startsWith(m, layers[skip:]) {
			layers = layers[:skip]
			break
		}
	}
	for _, l := range slices.Backward(layers) {
		l = l.Clone()
		l.Disk = m
		l.Name, l.Node, m.Name, m.Node = m.Name, m.Node, "", ""
		m = l
	}
	return m
}

// startsWith reports whether m's top layers are these, and these have no keys.
func startsWith(m *Node, layers []*Node) bool {
	for _, l := range layers {
		if m == nil || m.Type != l.Type || !sameJSON(l, &Node{Type: l.Type}) {
			return false
		}
		m = m.Disk
	}
	return true
}

// names is the set of names that a volume uses.
type names map[string]bool

func namesOf(root *Node) names {
	used := names{}
	for n := range root.Walk() {
		used[n.Name] = true
	}
	return used
}

// claim takes want, or failing that want with a number.
func (u names) claim(want string) string {
	const room = maxName - 8
	want = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return '_'
		}
		return r
	}, want)
	if len(want) > room {
		want = strings.ToValidUTF8(want[len(want)-room:], "")
	}
	name := want
	for i := 2; name == "" || u[name]; i++ {
		name = want + "-" + strconv.Itoa(i)
	}
	u[name] = true
	return name
}

// An unnamed stack, and the names it could take, shortest first.
type unnamed struct {
	top     *Node
	choices []string
	spare   bool
}

// nameVolume names all that must have a name. A stack is called after its
// leaf, so that the name follows the disk when a list is reordered.
func nameVolume(v *Volume) {
	if v.Root.Bottom().Type.IsArray() {
		nameStack(v.Root, v.Name, namesOf(v.Root))
		return
	}
	nameStack(v.Root, cmp.Or(first(leafNames(v.Root)), v.Name), namesOf(v.Root))
}

func first(list []string) string {
	if len(list) == 0 {
		return ""
	}
	return list[0]
}

// nameStack names top, preferring fallback, and everything beneath it.
func nameStack(top *Node, fallback string, used names) {
	var found []unnamed
	for n := range top.Walk() {
		for i, m := range n.All() {
			if liftName(m); m.Name == "" && len(leafNames(m)) > 0 {
				found = append(found, unnamed{m, leafNames(m), i >= len(n.Members)})
			}
		}
	}
	// Members choose before spares, so that a new spare renames nothing.
	for _, spare := range []bool{false, true} {
		claimDistinct(slices.DeleteFunc(slices.Clone(found), func(u unnamed) bool { return u.spare != spare }), used)
	}
	nameByPosition(top, fallback, false, used)
}

// claimDistinct gives each stack the shortest of its choices that no other wants.
func claimDistinct(stacks []unnamed, used names) {
	wanted := map[string]int{}
	for _, s := range stacks {
		for _, c := range s.choices {
			wanted[c]++
		}
	}
	for _, s := range stacks {
		i := slices.IndexFunc(s.choices, func(c string) bool { return wanted[c] == 1 && !used[c] })
		s.top.Name = used.claim(s.choices[max(i, 0)])
	}
}

// liftName moves the first name in a stack to its top.
func liftName(top *Node) {
	for l := range top.Stack() {
		if l.Name != "" {
			l.Name, top.Name = "", l.Name
			return
		}
	}
}

func nameByPosition(top *Node, fallback string, nested bool, used names) {
	if liftName(top); top.Name == "" {
		top.Name = used.claim(fallback)
	}
	for l := range top.Stack() {
		if l.Name == "" && (l.Node != "" || l.Type.IsArray()) {
			l.Name = used.claim(top.Name + "." + string(l.Type))
		}
		if l.Attributes != nil {
			nameByPosition(l.Attributes, top.Name+".attributes", true, used)
		}
		inner := ""
		if nested {
			inner = top.Name + "."
		}
		for i, m := range l.Members {
			nameByPosition(m, inner+"m"+strconv.Itoa(i), true, used)
		}
		for i, m := range l.Spares {
			nameByPosition(m, inner+"s"+strconv.Itoa(i), true, used)
		}
	}
}

// leafNames offers names for a stack that ends in a file or a URI.
func leafNames(top *Node) []string {
	leaf, host := top.Bottom(), ""
	for l := range top.Stack() {
		host = cmp.Or(l.Node, host)
	}
	var short, outer string
	switch u, err := url.Parse(leaf.URI); {
	case leaf.Path != "":
		short, outer = filepath.Base(leaf.Path), filepath.Base(filepath.Dir(leaf.Path))
	case leaf.URI != "" && err == nil:
		short, outer = filepath.Base(u.Path), strings.ReplaceAll(u.Host, ":", "-")
		if socket := u.Query().Get("socket"); socket != "" {
			outer = strings.TrimSuffix(filepath.Base(socket), ".sock")
		}
		if short == "." || short == "/" {
			short = outer
		}
	default:
		return nil
	}
	if ext := filepath.Ext(short); ext != short && slices.Contains([]string{".img", ".raw", ".dat", ".bin", ".disk"}, ext) {
		short = strings.TrimSuffix(short, ext)
	}
	choices := []string{short}
	if host != "" {
		choices = append(choices, host+"-"+short)
	}
	choices = append(choices, outer+"-"+short)
	if host != "" {
		choices = append(choices, host+"-"+outer+"-"+short)
	}
	return choices
}
