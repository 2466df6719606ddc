// Package testenv finds what tests need from outside the repository.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Data returns a path inside the folder of public data sets that the variable
// KNOCKWATCH_TEST_DATA names, and skips the test when it is not set.
func Data(tb testing.TB, path string) string {
	tb.Helper()
	root := os.Getenv("KNOCKWATCH_TEST_DATA")
	if root == "" {
		tb.Skip("set KNOCKWATCH_TEST_DATA to the folder of public data sets; see docs/testing.md")
	}
	return filepath.Join(root, filepath.FromSlash(path))
}

// Missing ends a test that needs something which is not installed: it skips,
// and fails instead when CI is true.
func Missing(tb testing.TB, what, howToInstall string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("%s is missing; %s", what, howToInstall)
	}
	tb.Skipf("%s is missing; %s", what, howToInstall)
}

// Program finds the first of the named programs that is installed, or calls [Missing].
func Program(tb testing.TB, howToInstall string, names ...string) string {
	tb.Helper()
	for _, name := range names {
		for _, candidate := range []string{name, filepath.Join("/usr/sbin", name)} {
			if path, err := exec.LookPath(candidate); err == nil {
				return path
			}
		}
	}
	Missing(tb, names[0], howToInstall)
	return ""
}

// Root returns a path inside the repository.
func Root(tb testing.TB, path string) string {
	tb.Helper()
	dir, err := os.Getwd()
	for err == nil {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, filepath.FromSlash(path))
		}
		if dir == filepath.Dir(dir) {
			err = os.ErrNotExist
		}
		dir = filepath.Dir(dir)
	}
	tb.Fatalf("find go.mod: %v", err)
	return ""
}

// NodeModule returns the folder of a package that .ci/package.json lists, or calls [Missing].
func NodeModule(tb testing.TB, name string) string {
	tb.Helper()
	dir := Root(tb, ".ci/node_modules/"+name)
	if _, err := os.Stat(dir); err != nil {
		Missing(tb, name, "install Node.js and run: npm install --prefix .ci --no-package-lock")
	}
	return dir
}
