package binary

import (
	"bufio"
	"strings"
	"testing"
)

func TestARaceInAKilledProgramIsReported(t *testing.T) {
	if !Race() {
		t.Skip("set KNOCKWATCH_TEST_RACE=1; it needs a C compiler")
	}
	t.Setenv(folderVariable, t.TempDir())
	if err := Build(Path(), "./testdata/racy"); err != nil {
		t.Fatal(err)
	}
	if err := raceReports(); err != nil {
		t.Fatalf("before any program ran: %v", err)
	}
	cmd := Command(t.TempDir(), nil)
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	bufio.NewScanner(stdout).Scan()
	if err := cmd.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = cmd.Wait() // it was killed
	if err := raceReports(); err == nil || !strings.Contains(err.Error(), "DATA RACE") {
		t.Errorf("the report is %v", err)
	}
}
