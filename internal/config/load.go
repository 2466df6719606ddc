package config

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/knockwatch/knockwatch/internal/detect"
)

const envPrefix = "KNOCKWATCH_"

// Faults lists the errors in the settings, one line each.
type Faults []string

func (f Faults) Error() string {
	if len(f) == 1 {
		return "the settings have an error: " + f[0]
	}
	return fmt.Sprintf("the settings have %d errors:\n  %s", len(f), strings.Join(f, "\n  "))
}

// AsFaults turns an error about something that the settings name, such as a file, into one fault per line.
func AsFaults(err error) Faults { return strings.Split(err.Error(), "\n") }

// Sources are where settings come from. Flags override Environ, which overrides File.
type Sources struct {
	File    string   // a YAML file, if not empty
	Environ []string // as [os.Environ] returns it
	Flags   map[string]string
	// ExtraRules run after the built-in ones. Load writes their settings into them.
	ExtraRules detect.Rules
}

// Load returns valid settings, or [Faults].
func Load(from Sources) (*Config, error) {
	cfg := Default()
	cfg.Rules = append(cfg.Rules, from.ExtraRules...)
	root := field{value: reflect.ValueOf(&cfg).Elem()}
	d := &decoder{}
	if from.File != "" {
		text, err := readText(from.File)
		if err != nil {
			return nil, Faults{err.Error()}
		}
		tree, err := parseYAML(text, from.File)
		if err != nil {
			return nil, Faults{fmt.Sprintf("%s is not valid YAML: %v", from.File, err)}
		}
		d.decode(root, tree)
	}
	keys := leaves(root)
	d.environment(keys, from.Environ)
	for _, f := range keys {
		if text := from.Flags[f.key]; text != "" {
			d.decode(f, &node{text: text, origin: "--" + f.key})
		}
	}
	cfg.validate(d)
	if len(d.faults) > 0 {
		return nil, d.faults
	}
	return &cfg, nil
}

// readText reads a UTF-8 or UTF-16 file, with any kind of line ending.
func readText(path string) (string, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	if err != nil || slices.Contains(text, 0) {
		return "", fmt.Errorf("%s is not text in a known encoding; save it as UTF-8", path)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), nil
}

func variable(key string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
}

func (d *decoder) environment(keys []field, environ []string) {
	byName := map[string]field{}
	var sections []string
	for _, f := range keys {
		byName[variable(f.key)] = f
		if section, _, nested := strings.Cut(f.key, "."); nested {
			sections = append(sections, variable(section)+"_")
		}
	}
	names := slices.Sorted(maps.Keys(byName))
	for _, pair := range slices.Sorted(slices.Values(environ)) {
		name, text, _ := strings.Cut(pair, "=")
		if !strings.HasPrefix(name, envPrefix) || text == "" {
			continue
		}
		if f, known := byName[name]; known {
			d.decodeVariable(f, name, text)
			continue
		}
		// Kubernetes and others set variables with this prefix too, so only a
		// name that looks meant for a setting is a fault.
		near := nearest(strings.TrimPrefix(name, envPrefix), names, envPrefix)
		if near != "" {
			d.faults = append(d.faults, fmt.Sprintf("%s: no such setting; did you mean %s?", name, near))
		} else if slices.ContainsFunc(sections, func(s string) bool { return strings.HasPrefix(name, s) }) {
			d.faults = append(d.faults, name+": no such setting; see docs/settings.md")
		}
	}
}

func (d *decoder) decodeVariable(f field, name, text string) {
	n := &node{text: text, origin: name}
	t := f.value.Type()
	if t.Kind() == reflect.Map || (t.Kind() == reflect.Slice && isSection(t.Elem())) {
		var err error
		if n, err = parseYAML(text, name); err != nil {
			d.fault(f.key, name, "not valid YAML or JSON: %v", err)
			return
		}
	}
	d.decode(f, n)
}

// nearest returns the choice that word is most likely a typo for, or "". It compares choices without prefix.
func nearest(word string, choices []string, prefix string) string {
	best, least := "", 1+min(2, len(word)/4)
	for _, choice := range choices {
		if n := editDistance(strings.ToLower(word), strings.ToLower(strings.TrimPrefix(choice, prefix))); n < least {
			best, least = choice, n
		}
	}
	return best
}

// editDistance is the Levenshtein distance.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
