// Package testenv finds what tests need from outside the repository.
package testenv

import (
	"os"
	"path/filepath"
	"testing"
)

// Data gives a path inside the folder of public data sets that the variable
// KNOCKWATCH_TEST_DATA names, and skips the test when it is not set.
func Data(tb testing.TB, path string) string {
	tb.Helper()
	root := os.Getenv("KNOCKWATCH_TEST_DATA")
	if root == "" {
		tb.Skip("set KNOCKWATCH_TEST_DATA to the folder of public data sets; see docs/testing.md")
	}
	return filepath.Join(root, filepath.FromSlash(path))
}
