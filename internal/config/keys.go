package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A key is one YAML key of a graph node.
type key struct {
	name  string
	types []Type
	set   func(n *Node, text string) error // nil if the value is not a scalar
}

var keys = []key{
	{"type", Types(), nil},
	{"name", Types(), func(n *Node, s string) error { n.Name = s; return checkName("name", s) }},
	{"node", Types(), func(n *Node, s string) error { n.Node = s; return checkName("node", s) }},
	{"path", []Type{TypeFile}, func(n *Node, s string) error { n.Path = s; return nil }},
	{"uri", []Type{TypeNBD, TypeWeb}, func(n *Node, s string) error { n.URI = s; return nil }},
	{"size", append([]Type{TypeVariable}, leafTypes...), func(n *Node, s string) error { return setSize(&n.Size, s) }},
	{"direct", []Type{TypeFile}, func(n *Node, s string) error { return setBool(&n.Direct, s) }},
	{"serial", []Type{TypeFile}, func(n *Node, s string) error { n.Serial = s; return nil }},
	{"tls", []Type{TypeNBD, TypeWeb}, nil},
	{"disk", wrapperTypes, nil},
	{"algorithm", []Type{TypeChecksum}, func(n *Node, s string) error { return setChoice(&n.Algorithm, s, algorithms) }},
	{"attributes", []Type{TypeChecksum}, nil},
	{"verify", []Type{TypeChecksum}, func(n *Node, s string) error { return setBool(&n.Verify, s) }},
	{"retries", []Type{TypeRetry}, setRetries},
	{"backoff", []Type{TypeRetry}, func(n *Node, s string) error { return setDuration(&n.Backoff, s) }},
	{"members", arrayTypes, nil},
	{"spares", safeTypes, nil},
	{"each", arrayTypes, nil},
	{"chunk", arrayTypes, func(n *Node, s string) error { return setSize(&n.Chunk, s) }},
	{"timeout", arrayTypes, setTimeout},
	{"scrub_every", arrayTypes, setScrubEvery},
	{"rebuild_rate", arrayTypes, setRebuildRate},
	{"spare_delay", safeTypes, func(n *Node, s string) error { return setDuration(&n.SpareDelay, s) }},
	{"by", []Type{TypeVote}, func(n *Node, s string) error { return setChoice(&n.By, s, voteModes) }},
	{"parity", []Type{TypeDRNet}, func(n *Node, s string) error { return setChoice(&n.Parity, s, placements) }},
	{"reconstruct", []Type{TypeDRNet}, func(n *Node, s string) error { return setChoice(&n.Reconstruct, s, strategies) }},
}

// The first of each is the default, which a spec holds as "".
var (
	algorithms = []string{"crc32c", "sha256"}
	voteModes  = []string{"block", "bit"}
	placements = []string{"mpg", "mpn", "fixed"}
	strategies = []string{"lazy", "eager"}
)

var volumeKeys = []string{"read_only", "allow"}

func findKey(name string) (key, bool) {
	i := slices.IndexFunc(keys, func(k key) bool { return k.name == name })
	if i < 0 {
		return key{}, false
	}
	return keys[i], true
}

// Keys lists the YAML keys of a type.
func Keys(t Type) []string {
	var names []string
	for _, k := range keys {
		if slices.Contains(k.types, t) {
			names = append(names, k.name)
		}
	}
	if t == TypeFault {
		names = append(names, faultKeys...)
	}
	return names
}

func setBool(dst *bool, s string) (err error) {
	*dst, err = parseBool(s)
	return err
}

func setSize(dst *int64, s string) (err error) {
	if *dst, err = ParseSize(s); err == nil && *dst == 0 {
		return errors.New("must be more than zero")
	}
	return err
}

func setDuration(dst **Duration, s string) error {
	*dst = new(Duration)
	return (*dst).UnmarshalText([]byte(s))
}

func setChoice(dst *string, s string, choices []string) error {
	switch i := slices.Index(choices, strings.ToLower(s)); {
	case i < 0:
		return fmt.Errorf("unknown value %s%s", quote(s), Suggest(s, choices))
	case i > 0:
		*dst = choices[i]
	}
	return nil
}

func setRetries(n *Node, s string) error {
	count, err := strconv.Atoi(s)
	if err != nil {
		return fmt.Errorf("%s is not a whole number", quote(s))
	}
	n.Retries = &count
	return nil
}

func setTimeout(n *Node, s string) error {
	err := n.Timeout.UnmarshalText([]byte(s))
	if err == nil && n.Timeout == 0 {
		return errors.New("must be more than zero")
	}
	return err
}

func setScrubEvery(n *Node, s string) error {
	if slices.Contains([]string{"never", "off", "false"}, strings.ToLower(s)) {
		s = "0"
	}
	return setDuration(&n.ScrubEvery, s)
}

func setRebuildRate(n *Node, s string) error {
	if strings.EqualFold(s, "unlimited") {
		n.RebuildRate = -1
		return nil
	}
	return setSize(&n.RebuildRate, strings.TrimSuffix(s, "/s"))
}
