package aws_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

// stack is a template as CloudFormation would see it with some parameters. A
// template is a tree of any shape, hence the use of any.
type stack struct {
	tb       testing.TB
	template ast.Node
	// values are parameters, and what Ref and GetAtt return. Without one here, a
	// resource's is made up from its name.
	values map[string]string
}

func deploy(tb testing.TB, file string, values map[string]string) *stack {
	text := must(os.ReadFile(testenv.Root(tb, "deploy/aws/"+file)))
	return &stack{tb, must(parser.ParseBytes(text, 0)).Docs[0].Body, values}
}

func members(n ast.Node) []*ast.MappingValueNode {
	if m, ok := n.(*ast.MappingNode); ok {
		return m.Values
	}
	return nil
}

func find(n ast.Node, path ...string) ast.Node {
	if len(path) == 0 {
		return n
	}
	for _, m := range members(n) {
		if m.Key.GetToken().Value == path[0] {
			return find(m.Value, path[1:]...)
		}
	}
	return nil
}

func (s *stack) eval(n ast.Node) any {
	switch n := n.(type) {
	case *ast.TagNode:
		return s.call(n.Start.Value, n.Value)
	case *ast.MappingNode:
		object := map[string]any{}
		for _, m := range n.Values {
			object[m.Key.GetToken().Value] = s.eval(m.Value)
		}
		return object
	case *ast.SequenceNode:
		list := []any{}
		for _, item := range n.Values {
			list = append(list, s.eval(item))
		}
		return list
	case ast.ScalarNode:
		return n.GetValue()
	}
	return nil
}

var placeholder = regexp.MustCompile(`\$\{[^}]+\}`)

func (s *stack) call(function string, argument ast.Node) any {
	if function == "!If" {
		args := argument.(*ast.SequenceNode).Values
		if s.holds(args[0]) {
			return s.eval(args[1])
		}
		return s.eval(args[2])
	}
	value := s.eval(argument)
	args, _ := value.([]any)
	switch function {
	case "!Ref", "!GetAtt":
		return s.ref(value.(string))
	case "!Sub":
		return placeholder.ReplaceAllStringFunc(value.(string), func(p string) string { return fmt.Sprint(s.ref(p[2 : len(p)-1])) })
	case "!Condition":
		return s.holds(argument)
	case "!Equals":
		return args[0] == args[1]
	case "!Not":
		return args[0] == false
	case "!And":
		return !slices.Contains(args, false)
	case "!Split":
		return strings.Split(args[1].(string), args[0].(string))
	case "!Join":
		return strings.Join(args[1].([]string), args[0].(string))
	case "!Select":
		return args[1].([]string)[args[0].(uint64)]
	}
	s.tb.Fatalf("the test does not know %s", function)
	return nil
}

func (s *stack) holds(condition ast.Node) bool {
	return condition == nil || s.eval(find(s.template, "Conditions", condition.GetToken().Value)) == true
}

func (s *stack) ref(name string) any {
	pseudo := map[string]string{
		"AWS::Partition": "aws", "AWS::Region": awsfake.Region, "AWS::AccountId": awsfake.Account, "AWS::StackName": "knockwatch", "AWS::URLSuffix": "amazonaws.com",
	}
	value := cmp.Or(s.values[name], pseudo[name])
	parameter := find(s.template, "Parameters", name)
	if parameter == nil {
		return cmp.Or(value, "the-"+name)
	}
	if value == "" {
		value = fmt.Sprint(s.eval(find(parameter, "Default")))
	}
	if s.eval(find(parameter, "Type")) == "CommaDelimitedList" {
		return strings.Split(value, ",")
	}
	return value
}

// resources returns the properties of those of a type that would be created, by name.
func (s *stack) resources(kind string) map[string]gjson.Result {
	all := map[string]gjson.Result{}
	for _, m := range members(find(s.template, "Resources")) {
		if s.eval(find(m.Value, "Type")) == kind && s.holds(find(m.Value, "Condition")) {
			all[m.Key.GetToken().Value] = gjson.ParseBytes(must(json.Marshal(s.eval(find(m.Value, "Properties")))))
		}
	}
	return all
}

// statements returns all the permissions of a role.
func (s *stack) statements(role string) []gjson.Result {
	all := s.resources("AWS::IAM::Role")[role].Get("Policies.#.PolicyDocument.Statement|@flatten").Array()
	for _, policy := range s.resources("AWS::IAM::RolePolicy") {
		if policy.Get("RoleName").Str == s.ref(role) {
			all = append(all, policy.Get("PolicyDocument.Statement").Array()...)
		}
	}
	return all
}

// texts converts a string, or a list of strings, to a list.
func texts(value gjson.Result) (all []string) {
	for _, item := range value.Array() {
		all = append(all, item.Str)
	}
	return all
}

// granted lists the actions that a role is allowed on anything.
func (s *stack) granted(role string) (actions []string) {
	for _, statement := range s.statements(role) {
		if statement.Get("Effect").Str == "Allow" {
			actions = append(actions, texts(statement.Get("Action"))...)
		}
	}
	slices.Sort(actions)
	return slices.Compact(actions)
}
