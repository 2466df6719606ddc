package config

import (
	"reflect"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/detect"
)

// field is one key, and where its value goes.
type field struct {
	key   string
	value reflect.Value
	tag   reflect.StructTag
	// explicit, if valid, is the bool to set when the key is given.
	explicit reflect.Value
	// fromFile is set for the name_file key of a secret.
	fromFile bool
	// rule is set for the key rules.<id>.
	rule *detect.Rule
}

// isSection reports whether a value of type t holds a fixed set of other keys.
func isSection(t reflect.Type) bool {
	return t == rulesType || (t.Kind() == reflect.Struct && t != prefixType)
}

func (f field) child(name string) string { return strings.TrimPrefix(f.key+"."+name, ".") }

// children lists the keys directly under a section.
func (f field) children() []field {
	switch {
	case f.value.Type() == rulesType:
		var rules []field
		for _, rule := range f.value.Interface().(detect.Rules) {
			rules = append(rules, field{key: f.child(rule.ID), value: reflect.ValueOf(&rule.Settings).Elem(), rule: rule})
		}
		return rules
	case f.rule != nil:
		settings := slices.DeleteFunc(f.taggedFields(f.value), func(c field) bool { return !f.rule.HasSetting(c.tag.Get("yaml")) })
		if f.rule.Options != nil {
			settings = append(settings, f.taggedFields(reflect.ValueOf(f.rule.Options).Elem())...)
		}
		return settings
	default:
		return f.taggedFields(f.value)
	}
}

// taggedFields lists a struct's fields that have a yaml tag, as keys under f.
func (f field) taggedFields(section reflect.Value) []field {
	var all []field
	for _, sf := range reflect.VisibleFields(section.Type()) {
		name, _, _ := strings.Cut(sf.Tag.Get("yaml"), ",")
		if name == "" || name == "-" {
			continue
		}
		child := field{key: f.child(name), value: section.FieldByIndex(sf.Index), tag: sf.Tag}
		if flag := sf.Tag.Get("explicit"); flag != "" {
			child.explicit = section.FieldByName(flag)
		}
		all = append(all, child)
		if sf.Tag.Get("secret") != "" {
			child.key += "_file"
			child.fromFile = true
			all = append(all, child)
		}
	}
	return all
}

// leaves lists the keys that hold a value rather than other keys.
func leaves(f field) []field {
	if !isSection(f.value.Type()) {
		return []field{f}
	}
	var all []field
	for _, child := range f.children() {
		all = append(all, leaves(child)...)
	}
	return all
}
