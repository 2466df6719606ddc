package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func TestEveryKeyIsInTheDocs(t *testing.T) {
	pages, _ := filepath.Glob("../../docs/*.md")
	var docs string
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		docs += string(text)
	}
	ofAnyRule := regexp.MustCompile(`^rules\.\w+\.`)
	for _, f := range leaves(field{value: reflect.ValueOf(new(Default())).Elem()}) {
		key := strings.TrimSuffix(f.key, "_file")
		if !strings.Contains(docs, "`"+key+"`") && !strings.Contains(docs, "`"+f.key+"`") && !strings.Contains(docs, ofAnyRule.ReplaceAllString(key, "`rules.<id>.")+"`") {
			t.Errorf("%s is on no page", f.key)
		}
	}
}
