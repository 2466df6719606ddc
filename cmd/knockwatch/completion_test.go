package main

import (
	"strings"
	"testing"
)

func TestCompletion(t *testing.T) {
	for typed, want := range map[string]string{
		"sc":                               "scan",
		"comp":                             "completion",
		"scan --f":                         "--format --fail-on",
		"scan --format j":                  "json jsonl",
		"scan --format = j":                "json jsonl",
		"scan --all ":                      "",
		"scan --tz ":                       "",
		"token ":                           "create list revoke",
		"--config token token create --sc": "--scope",
		"completion ":                      "bash zsh fish",
	} {
		var out strings.Builder
		status := run(t.Context(), append([]string{"complete"}, strings.Split(typed, " ")...), nil, &out, &out)
		if got := strings.Join(strings.Fields(out.String()), " "); got != want || status != 0 {
			t.Errorf("%q: got %q and status %d, want %q", typed, got, status, want)
		}
	}
}
