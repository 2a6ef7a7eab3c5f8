package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

const (
	maxYAMLDepth = 64
	maxKeyPath   = 1024   // the YAML parser keeps each value's path, so long keys cost memory many times over
	maxKeys      = 10_000 // in one mapping; the YAML parser's time is quadratic in them
	maxTokens    = 300_000
	maxOpenLines = 30_000  // that end in ":" or "-"; the YAML parser takes linear time over each empty value
	maxValues    = 500_000 // with aliases expanded
)

type kind int

const (
	null kind = iota
	scalar
	list
	mapping
)

// A value is a YAML value with its aliases and merges resolved. Aliases share values.
type value struct {
	kind         kind
	line, column int
	text         string
	items        []*value
	entries      []entry
	weight       int // values in it, with aliases expanded
}

type entry struct{ key, value *value }

func (v *value) errorf(format string, args ...any) *Error {
	return &Error{Line: v.line, Column: v.column, Message: fmt.Sprintf(format, args...)}
}

func at(t *token.Token) *value {
	if t == nil || t.Position == nil {
		return &value{line: 1, column: 1, weight: 1}
	}
	return &value{line: max(t.Position.Line, 1), column: max(t.Position.Column, 1), weight: 1}
}

// readYAML parses one document.
func readYAML(text string) (v *value, fail *Error) {
	defer func() {
		// The text is a user's, and a fault in the parser must not stop the daemon.
		if r := recover(); r != nil {
			v, fail = nil, &Error{Message: "this is not valid YAML"}
		}
	}()
	tokens := lexer.Tokenize(text)
	if err := checkNesting(tokens); err != nil {
		return nil, err
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		if syntax, ok := errors.AsType[yaml.Error](err); ok {
			return nil, at(syntax.GetToken()).errorf("%s", syntax.GetMessage())
		}
		return nil, &Error{Message: err.Error()}
	}
	v = at(nil)
	for _, doc := range file.Docs {
		if _, directive := doc.Body.(*ast.DirectiveNode); directive || doc.Body == nil {
			continue
		}
		if v.kind != null {
			return nil, at(doc.Body.GetToken()).errorf("a second YAML document; put all volumes under one \"volumes\" key")
		}
		if v, fail = (anchors{}).resolve(doc.Body); fail != nil {
			return nil, fail
		}
	}
	return v, nil
}

// checkNesting bounds the parser's work before it starts.
func checkNesting(tokens token.Tokens) *Error {
	type level struct {
		column     int // 0 in flow style
		path, keys int
		key        int // length of the current key
	}
	stack := []level{{}}
	flow, run, open := 0, 0, 0
	push := func(column int) {
		top := stack[len(stack)-1]
		stack = append(stack, level{column: column, path: top.path + top.key})
	}
	block := func(column int) {
		for len(stack) > 1 && stack[len(stack)-1].column > column {
			stack = stack[:len(stack)-1]
		}
		if stack[len(stack)-1].column < column {
			push(column)
		}
	}
	for i, t := range tokens {
		run++
		if (t.Type == token.SequenceEntryType || t.Type == token.MappingValueType) && t.Next != nil &&
			(t.Next.Position.Line > t.Position.Line || t.Next.Type == token.CommentType) {
			open++
		}
		if i == maxTokens || open > maxOpenLines {
			return at(t).errorf("the file has too many values; split it into several")
		}
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			flow++
			push(0)
		case token.SequenceEndType, token.MappingEndType:
			if flow > 0 {
				flow--
				stack = stack[:len(stack)-1]
			}
			run = 0
		case token.CollectEntryType, token.CommentType:
			run = 0
		case token.MappingKeyType:
			return at(t).errorf("explicit keys (\"? \") are not supported")
		case token.SequenceEntryType:
			if flow == 0 {
				block(t.Position.Column)
				run = 0
			}
		case token.MappingValueType:
			key := tokens[max(i-1, 0)]
			if flow == 0 {
				block(key.Position.Column)
				run = 0
			}
			top := &stack[len(stack)-1]
			top.key = len(key.Value)
			if top.keys++; top.keys > maxKeys {
				return at(key).errorf("more than %d keys in one mapping", maxKeys)
			}
			if top.path+top.key > maxKeyPath {
				return at(key).errorf("this key is too long")
			}
		}
		if len(stack) > maxYAMLDepth || run > 4*maxYAMLDepth {
			return at(t).errorf("nested too deeply: the limit is %d levels", maxYAMLDepth)
		}
	}
	return nil
}

// anchors holds the anchors that are complete, so an alias cannot contain itself.
type anchors map[string]*value

func (a anchors) resolve(n ast.Node) (*value, *Error) {
	if n == nil {
		return at(nil), nil
	}
	v := at(n.GetToken())
	switch n := n.(type) {
	case *ast.NullNode:
	case *ast.AnchorNode:
		inner, err := a.resolve(n.Value)
		a[n.Name.GetToken().Value] = inner
		return inner, err
	case *ast.AliasNode:
		name := n.Value.GetToken().Value
		if a[name] == nil {
			return nil, v.errorf("no anchor %s is complete above this alias", quote(name))
		}
		return a[name], nil
	case *ast.TagNode:
		if !slices.Contains([]string{"!!str", "!!int", "!!float", "!!bool", "!!map", "!!seq"}, n.Start.Value) {
			return nil, v.errorf("the tag %s is not supported", quote(n.Start.Value))
		}
		return a.resolve(n.Value)
	case *ast.LiteralNode:
		v.kind, v.text = scalar, n.Value.Value
	case *ast.StringNode:
		v.kind, v.text = scalar, n.Value
	case *ast.SequenceNode:
		v.kind = list
		for _, item := range n.Values {
			inner, err := a.resolve(item)
			if err == nil {
				err = v.hold(inner, item)
			}
			if err != nil {
				return nil, err
			}
			v.items = append(v.items, inner)
		}
	case *ast.MappingNode:
		if !n.IsFlowStyle && len(n.Values) > 0 {
			v = at(n.Values[0].Key.GetToken())
		}
		return v, a.fill(v, n.Values)
	case *ast.MappingValueNode:
		v = at(n.Key.GetToken())
		return v, a.fill(v, []*ast.MappingValueNode{n})
	default: // numbers and booleans keep their spelling: serial 0123 is not 83
		v.kind, v.text = scalar, n.GetToken().Value
	}
	return v, nil
}

func (v *value) hold(inner *value, written ast.Node) *Error {
	if v.weight += inner.weight; v.weight > maxValues {
		return at(written.GetToken()).errorf("aliases expand to more than %d values", maxValues)
	}
	return nil
}

// fill resolves a mapping. Its own keys win over merged ones, and earlier merges over later.
func (a anchors) fill(v *value, pairs []*ast.MappingValueNode) *Error {
	v.kind = mapping
	seen := map[string]bool{}
	var merged []entry
	for _, p := range pairs {
		key, err := a.resolve(p.Key)
		if err != nil {
			return err
		}
		inner, err := a.resolve(p.Value)
		if err != nil {
			return err
		}
		if err := v.hold(inner, p.Key); err != nil {
			return err
		}
		if inner.kind == null {
			inner = &value{line: key.line, column: key.column, weight: 1}
		}
		switch {
		case p.Key.IsMergeKey():
			for _, m := range inner.asList() {
				if m.kind != mapping {
					return key.errorf("\"<<\" merges only mappings")
				}
				merged = append(merged, m.entries...)
			}
		case key.kind != scalar:
			return key.errorf("a key must be text")
		case seen[key.text]:
			return key.errorf("%s is given twice", quote(key.text))
		default:
			seen[key.text] = true
			v.entries = append(v.entries, entry{key, inner})
		}
	}
	for _, e := range merged {
		if !seen[e.key.text] {
			seen[e.key.text] = true
			v.entries = append(v.entries, e)
		}
	}
	return nil
}

// asList reads a lone value as a list of one, and nothing as an empty list.
func (v *value) asList() []*value {
	switch v.kind {
	case null:
		return nil
	case list:
		return v.items
	}
	return []*value{v}
}
