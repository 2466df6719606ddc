package binary

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Race reports whether KNOCKWATCH_TEST_RACE asks for the programs under test to be
// built with the race detector.
func Race() bool { return os.Getenv("KNOCKWATCH_TEST_RACE") == "1" }

// SkipUnderRace skips a test that cannot work on a program built with the race detector.
func SkipUnderRace(tb testing.TB, why string) {
	tb.Helper()
	if Race() {
		tb.Skip(why)
	}
}

// Build compiles a main package to path, with the race detector if [Race] says so.
func Build(path, pkg string, flags ...string) error {
	cmd := exec.Command("go", "build", "-ldflags=-w", "-o", path)
	if Race() {
		cmd.Args = append(cmd.Args, "-race")
		cmd.Env = append(os.Environ(), "CGO_ENABLED=1")
	}
	cmd.Args = append(append(cmd.Args, flags...), pkg)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", pkg, err, output)
	}
	return nil
}

// RaceEnv is the environment variable that makes a program write race reports where
// [Main] looks for them. Each is written when the race happens, so it survives
// kill -9. [Environ] includes it.
func RaceEnv() string {
	return fmt.Sprintf(`GORACE=log_path="%s" atexit_sleep_ms=0`, filepath.Join(os.Getenv(folderVariable), "race"))
}

// raceReports returns the text of every report as an error, or nil if there is none.
func raceReports() error {
	paths, err := filepath.Glob(filepath.Join(os.Getenv(folderVariable), "race.*"))
	for _, path := range paths {
		report, readErr := os.ReadFile(path)
		err = errors.Join(err, readErr, fmt.Errorf("a program under test had a data race (%s):\n%s", filepath.Base(path), report))
	}
	return err
}
