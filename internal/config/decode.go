package config

import (
	"encoding"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

var (
	prefixType   = reflect.TypeFor[netip.Prefix]()
	rulesType    = reflect.TypeFor[detect.Rules]()
	durationType = reflect.TypeFor[time.Duration]()
)

// decoder fills in the settings and collects their faults.
type decoder struct{ faults Faults }

func (d *decoder) fault(key, origin, format string, args ...any) {
	if origin != "" {
		key = strings.TrimSpace(key + " (" + origin + ")")
	}
	d.faults = append(d.faults, key+": "+login.Printable(fmt.Sprintf(format, args...)))
}

func (d *decoder) decode(f field, n *node) {
	t := f.value.Type()
	switch {
	case n.shape == null:
	case t.Kind() == reflect.Pointer:
		if f.value.IsNil() {
			f.value.Set(reflect.New(t.Elem()))
		}
		f.value = f.value.Elem()
		d.decode(f, n)
	case t.Kind() == reflect.Map || isSection(t):
		if n.shape != mapping {
			d.fault(f.key, n.origin, "needs keys under it, each written as name: value")
		} else if t.Kind() == reflect.Map {
			d.decodeMap(f, n)
		} else {
			d.decodeStruct(f, n)
		}
	case t.Kind() == reflect.Slice:
		d.decodeList(f, n)
	case n.shape != scalar:
		d.fault(f.key, n.origin, "needs a single value; put it in quotes if it contains brackets or a colon")
	default:
		if err := f.set(n.text); err != nil {
			d.fault(f.key, n.origin, "%v", err)
		} else if f.explicit.IsValid() {
			f.explicit.SetBool(true)
		}
	}
}

func (d *decoder) decodeStruct(f field, n *node) {
	children := f.children()
	for _, item := range n.items {
		// "a.b: 1" is how the docs write a key, so it means the same as nesting.
		if name, rest, dotted := strings.Cut(item.name, "."); dotted {
			inner := *item
			inner.name = rest
			item = &node{shape: mapping, name: name, origin: item.origin, items: []*node{&inner}}
		}
		key := f.child(item.name)
		if name, _, noSpace := strings.Cut(item.name, ":"); noSpace { // what follows could be a secret
			d.fault(login.Printable(f.child(name)), item.origin, "put a space after the colon")
			continue
		}
		if i := slices.IndexFunc(children, func(c field) bool { return c.key == key }); i >= 0 {
			d.decode(children[i], item)
			continue
		}
		var names []string
		for _, c := range children {
			names = append(names, strings.TrimPrefix(c.key, f.child("")))
		}
		remedy := "the keys here are " + strings.Join(names, ", ")
		if near := nearest(item.name, names, ""); near != "" {
			remedy = "did you mean " + f.child(near) + "?"
		}
		d.fault(login.Printable(key), item.origin, "no such setting; %s", remedy)
	}
}

func (d *decoder) decodeMap(f field, n *node) {
	f.value.Set(reflect.MakeMap(f.value.Type()))
	for _, item := range n.items {
		value := reflect.New(f.value.Type().Elem()).Elem()
		d.decode(field{key: f.child(item.name), value: value}, item)
		f.value.SetMapIndex(reflect.ValueOf(item.name), value)
	}
}

func (d *decoder) decodeList(f field, n *node) {
	items := n.items
	switch n.shape {
	case mapping:
		d.fault(f.key, n.origin, "needs a list: begin each item with a dash")
		return
	case scalar:
		for text := range strings.SplitSeq(n.text, ",") {
			text = strings.TrimSpace(text)
			if text != "" {
				items = append(items, &node{text: text, origin: n.origin})
			}
		}
	}
	f.value.SetZero()
	for i, item := range items {
		if item.shape != null {
			value := reflect.New(f.value.Type().Elem()).Elem()
			d.decode(field{key: fmt.Sprintf("%s[%d]", f.key, i), value: value, tag: f.tag}, item)
			f.value.Set(reflect.Append(f.value, value))
		}
	}
}

// set parses one scalar and stores it in the field.
func (f field) set(text string) error {
	t := f.value.Type()
	switch {
	case f.fromFile:
		secret, err := readText(text)
		f.value.SetString(strings.TrimSpace(secret))
		return err
	case t == prefixType:
		network, err := login.ParseNetwork(text)
		f.value.Set(reflect.ValueOf(network))
		return err
	case t == durationType:
		d, err := duration.Parse(text)
		if err == nil && d == 0 && f.tag.Get("zero") == "" {
			err = errors.New("must be longer than zero")
		}
		if err == nil {
			f.value.SetInt(int64(d))
		}
		return err
	case t.Kind() == reflect.Bool:
		return f.setBool(text)
	case t.Kind() == reflect.Int:
		return f.setInt(text)
	}
	if u, ok := f.value.Addr().Interface().(encoding.TextUnmarshaler); ok {
		return u.UnmarshalText([]byte(text))
	}
	if choices := strings.Fields(f.tag.Get("oneof")); len(choices) > 0 {
		i := slices.IndexFunc(choices, func(c string) bool { return strings.EqualFold(c, strings.TrimSpace(text)) })
		if i < 0 {
			return fmt.Errorf("%q is not one of %s", text, strings.Join(choices, ", "))
		}
		text = choices[i]
	}
	f.value.SetString(text)
	return nil
}

func (f field) setBool(text string) error {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "1":
		f.value.SetBool(true)
	case "false", "no", "off", "0":
		f.value.SetBool(false)
	default:
		return fmt.Errorf("%q is not true or false", text)
	}
	return nil
}

func (f field) setInt(text string) error {
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < 1 {
		return fmt.Errorf("%q is not a whole number of 1 or more", text)
	}
	if limit, err := strconv.Atoi(f.tag.Get("max")); err == nil && n > limit {
		return fmt.Errorf("%d is too large; the maximum is %d", n, limit)
	}
	f.value.SetInt(int64(n))
	return nil
}
