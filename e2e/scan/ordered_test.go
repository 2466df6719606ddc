package scan_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// sshdLog has guesses that several lines tell of, some successes, and one bad line.
// Each line is up to jitter seconds out of order.
func sshdLog(r *rand.Rand, jitter int) (lines []string) {
	at := time.Date(2026, time.January, 5, 9, 0, 0, 0, time.UTC)
	for pid := range 1500 {
		at = at.Add(time.Duration(r.IntN(4)) * time.Second)
		who := fmt.Sprintf("user%d from 203.0.113.%d port %d", r.IntN(30), r.IntN(12), 1024+pid)
		for _, text := range [][]string{
			{"Invalid user " + who, "Failed password for invalid user " + who + " ssh2"},
			{"Failed password for " + who + " ssh2"},
			{"Accepted password for " + who + " ssh2"},
		}[r.IntN(21)/10] {
			lines = append(lines, fmt.Sprintf("%s host sshd[%d]: %s", at.Add(time.Duration(r.IntN(jitter+1))*time.Second).Format(time.RFC3339), pid, text))
		}
	}
	return slices.Insert(lines, 10, "2026-01-05T09:00:10Z host sshd[1]: Failed password for bob")
}

// One file is judged as it is read. With an empty folder beside it, it is sorted first.
func TestALogGivesTheSameSortedOrNot(t *testing.T) {
	for seed, jitter := range []int{0, 20, 600, 0} {
		dir, lines := t.TempDir(), sshdLog(rand.New(rand.NewPCG(uint64(seed), 0)), jitter)
		if seed == 3 {
			lines = append(lines, lines[:5]...) // out of order only at its very end
		}
		args := []string{"scan", "--format", "json", "--since", "2026-01-05T09:05:00Z", "--until", "2026-01-05T09:35:00Z", write(t, dir, "auth.log", lines...)}
		alone, sorted := binary.Run(t, dir, nil, args...), binary.Run(t, dir, nil, append(args, t.TempDir())...)
		if alone != sorted || strings.Count(alone.Stderr, "warning") != 1 || !strings.Contains(alone.Stdout, "success_after_failures") {
			t.Errorf("seed %d: status %d, %s%.600s\nwant status %d, %s%.600s", seed, alone.Status, alone.Stderr, alone.Stdout, sorted.Status, sorted.Stderr, sorted.Stdout)
		}
	}
}
