package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
)

type shape int

const (
	scalar shape = iota
	null
	list
	mapping
)

// node is a YAML value with its scalars as they were written, so that an account
// id keeps its leading zero and a password that looks like a number stays as it is.
type node struct {
	shape  shape
	text   string
	items  []*node // of a mapping, each with its name
	name   string
	origin string
}

func parseYAML(text, source string) (*node, error) {
	file, err := parser.ParseBytes([]byte(text), 0)
	if err != nil {
		return nil, errors.New(yaml.FormatError(err, false, false) + whitespaceHint(text)) // without the line, which can hold a secret
	}
	docs := slices.DeleteFunc(file.Docs, func(doc *ast.DocumentNode) bool {
		return doc.Body == nil || doc.Body.Type() == ast.DirectiveType
	})
	switch len(docs) {
	case 0:
		return &node{shape: null}, nil
	case 1:
		return (&converter{source, map[string]*node{}}).convert(docs[0].Body)
	default:
		return nil, errors.New("it contains several documents; remove the --- between them")
	}
}

// whitespaceHint describes the first character that looks like a space but is not one to YAML.
func whitespaceHint(text string) string {
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		switch {
		case strings.HasPrefix(strings.TrimLeft(line, " "), "\t") && strings.TrimSpace(line) != "":
			return fmt.Sprintf("; line %d is indented with a tab, so use spaces there", i+1)
		case strings.ContainsFunc(line, func(r rune) bool { return r != ' ' && unicode.Is(unicode.Zs, r) }):
			return fmt.Sprintf("; line %d has a no-break or wide space, which can come from copying a web page; retype the spaces there", i+1)
		}
	}
	return ""
}

type converter struct {
	source  string
	anchors map[string]*node
}

func (c *converter) origin(n ast.Node) string {
	return fmt.Sprintf("%s line %d", c.source, n.GetToken().Position.Line)
}

func (c *converter) convert(in ast.Node) (*node, error) {
	if in == nil {
		return &node{shape: null}, nil
	}
	out := &node{origin: c.origin(in)}
	switch in := in.(type) {
	case *ast.NullNode:
		out.shape = null
	case *ast.LiteralNode:
		out.text = in.Value.Value
	case *ast.TagNode:
		return c.convert(in.Value)
	case *ast.AnchorNode:
		value, err := c.convert(in.Value)
		c.anchors[in.Name.GetToken().Value] = value
		return value, err
	case *ast.AliasNode:
		if out = c.anchors[in.Value.GetToken().Value]; out == nil {
			return nil, fmt.Errorf("%s: a value that begins with * needs quotes", c.origin(in))
		}
	case *ast.SequenceNode:
		out.shape = list
		for _, value := range in.Values {
			item, err := c.convert(value)
			if err != nil {
				return nil, err
			}
			out.items = append(out.items, item)
		}
	case *ast.MappingNode:
		return c.convertMapping(out, in.Values)
	case *ast.MappingValueNode:
		return c.convertMapping(out, []*ast.MappingValueNode{in})
	default:
		out.text = in.GetToken().Value
	}
	return out, nil
}

func (c *converter) convertMapping(out *node, pairs []*ast.MappingValueNode) (*node, error) {
	out.shape = mapping
	for _, pair := range pairs {
		value, err := c.convert(pair.Value)
		if err != nil {
			return nil, err
		}
		if pair.Key.IsMergeKey() && value.shape == mapping {
			out.items = slices.Concat(value.items, out.items) // the mapping's own keys come later, and win
			continue
		}
		item := *value
		item.name, item.origin = pair.Key.GetToken().Value, c.origin(pair.Key)
		out.items = append(out.items, &item)
	}
	return out, nil
}
