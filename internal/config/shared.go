package config

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// CheckShared refuses a file or URI that these volumes use twice. Files on the
// cluster node self, or on none, are also compared through symbolic and hard
// links. Pass every volume, stored and new.
func CheckShared(vols []*Volume, self string) error {
	return checkDistinct(vols, func(l Leaf) string {
		if l.Host == self {
			l.Host = ""
		}
		if l.Host == "" && l.Node.Path != "" {
			return fileIdentity(l.Node.Path)
		}
		return spelledAs(l)
	})
}

// checkDistinct refuses two leaves of the same identity. "" is no identity.
func checkDistinct(vols []*Volume, identity func(Leaf) string) error {
	type use struct {
		volume *Volume
		leaf   Leaf
	}
	seen := map[string]use{}
	for _, v := range vols {
		for _, l := range v.Leaves() {
			id := identity(l)
			if id == "" || l.Node.IsReadOnly() {
				continue
			}
			prev, twice := seen[id]
			if !twice {
				seen[id] = use{v, l}
				continue
			}
			message := fmt.Sprintf("%s is used twice: it is already %s in volume %s", l.Node.Place(), quote(prev.leaf.Member), quote(prev.volume.Name))
			if prev.leaf.Node.Place() != l.Node.Place() {
				message += ", as " + prev.leaf.Node.Place()
			}
			if l.Node.Path == "" {
				return &problem{v, l.Node, "uri", message}
			}
			return &problem{v, l.Node, "path", message}
		}
	}
	return nil
}

// spelledAs identifies a leaf without I/O.
func spelledAs(l Leaf) string {
	if l.Node.Path != "" {
		return l.Host + "\x00" + l.Node.Path
	}
	u, err := url.Parse(l.Node.URI)
	if l.Node.URI == "" || err != nil {
		return ""
	}
	ports := map[string]string{"nbd": "10809", "nbds": "10809", "http": "80", "https": "443"}
	host := strings.ToLower(u.Hostname())
	if host == "" || host == "localhost" || host == "127.0.0.1" {
		host = l.Host + "\x00" + u.Query().Get("socket")
	}
	return strings.Join([]string{string(l.Node.Type), host, cmp.Or(u.Port(), ports[u.Scheme]), strings.TrimPrefix(u.Path, "/")}, "\x00")
}

// fileIdentity identifies the file at path, or the one that would be made there.
func fileIdentity(path string) string {
	const maxLinks = 40
	rest := ""
	for links := 0; ; {
		if info, err := os.Stat(path); err == nil {
			st := info.Sys().(*syscall.Stat_t)
			if info.Mode()&os.ModeDevice != 0 {
				return fmt.Sprint("device ", info.Mode().Type(), st.Rdev, rest)
			}
			return fmt.Sprint("inode ", st.Dev, st.Ino, rest)
		}
		dir := filepath.Dir(path)
		if target, err := os.Readlink(path); err == nil && links < maxLinks {
			links++
			if resolved, err := filepath.EvalSymlinks(dir); err == nil && !filepath.IsAbs(target) {
				target = filepath.Join(resolved, target)
			}
			path = target
			continue
		}
		if dir == path {
			return path + rest
		}
		path, rest = dir, "/"+filepath.Base(path)+rest
	}
}
