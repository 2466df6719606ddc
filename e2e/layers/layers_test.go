// Package layers_test checks the program's imports against ARCHITECTURE.md.
package layers_test

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv"
)

const internal = "github.com/knockwatch/knockwatch/internal/"

// core lists the packages that must not depend on AWS, even indirectly.
var core = []string{"engine", "detect", "risk", "cases"}

type goPackage struct {
	ImportPath    string
	Imports, Deps []string
}

// listPackages returns the packages under internal/ by their short name, without the test helpers.
func listPackages(t *testing.T) map[string]goPackage {
	t.Helper()
	cmd := exec.Command("go", "list", "-json=ImportPath,Imports,Deps", "./internal/...")
	cmd.Dir = testenv.Root(t, ".")
	cmd.Stderr = os.Stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	packages := map[string]goPackage{}
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var p goPackage
		if err := decoder.Decode(&p); err != nil {
			t.Fatal(err)
		}
		name := strings.TrimPrefix(p.ImportPath, internal)
		if strings.HasPrefix(name+"/", "testenv/") || strings.HasSuffix(name, "test") {
			continue
		}
		packages[name] = p
		// go test caches a result until something that the test itself read has changed.
		if _, err := os.ReadDir(testenv.Root(t, "internal/"+name)); err != nil {
			t.Fatal(err)
		}
	}
	return packages
}

// layers maps each name in the table's first column to its row, counted from the top.
type layers map[string]int

func readLayers(t *testing.T) layers {
	t.Helper()
	doc, err := os.ReadFile(testenv.Root(t, "ARCHITECTURE.md"))
	if err != nil {
		t.Fatal(err)
	}
	table := regexp.MustCompile(`(?s:Imports point down this list.*?)\n\|.*\n\|[-|]+\n((?:\|.*\n)+)`).FindSubmatch(doc)
	if table == nil {
		t.Fatal(`ARCHITECTURE.md has no table after "Imports point down this list"`)
	}
	rows := layers{}
	for row, line := range slices.Collect(strings.Lines(string(table[1]))) {
		for _, name := range regexp.MustCompile("`([^`]+)`").FindAllStringSubmatch(strings.Split(line, "|")[1], -1) {
			rows[name[1]] = row
		}
	}
	return rows
}

// row returns the row of a package, or else that of its nearest listed parent.
func (l layers) row(name string) (row int, found bool) {
	for ; name != "."; name = path.Dir(name) {
		if row, found := l[name]; found {
			return row, true
		}
	}
	return 0, false
}

func TestImportsPointDownTheTable(t *testing.T) {
	table := readLayers(t)
	for name := range table {
		if _, err := os.Stat(testenv.Root(t, "internal/"+name)); err != nil {
			t.Errorf("ARCHITECTURE.md lists %s, which does not exist", name)
		}
	}
	for name, p := range listPackages(t) {
		own, found := table.row(name)
		if !found {
			t.Errorf("%s is missing from the table in ARCHITECTURE.md", name)
			continue
		}
		for _, imported := range p.Imports {
			imported, isInternal := strings.CutPrefix(imported, internal)
			if row, found := table.row(imported); isInternal && (!found || row < own) {
				t.Errorf("%s imports %s, which is not in its row or below in ARCHITECTURE.md", name, imported)
			}
		}
	}
}

func TestTheCoreDoesNotDependOnAWS(t *testing.T) {
	packages := listPackages(t)
	for _, name := range core {
		p, found := packages[name]
		if !found {
			t.Errorf("there is no package %s", name)
		}
		if i := slices.IndexFunc(p.Deps, func(dep string) bool { return strings.HasPrefix(dep, "github.com/aws/") }); i >= 0 {
			t.Errorf("%s depends on %s", name, p.Deps[i])
		}
	}
}
