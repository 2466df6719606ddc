package applog

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv"
)

// tally counts lines, not guesses: sshd's are merged later.
type tally struct{ successes, failures, unknownUsers, users, addresses int }

// The values were counted with grep, awk, jq and Python's re.
func TestPublicLogs(t *testing.T) {
	root := testenv.Data(t, "logs")
	formats := formatsOf(t, examples(t))
	for name, want := range map[string]tally{
		"crowdsec/authelia-logs.log":         {6, 16, 8, 4, 2},
		"crowdsec/http-bf-wordpress-bf.log":  {0, 9, 0, 0, 1},
		"crowdsec/keycloak-bf.log":           {0, 7, 3, 10, 1},
		"crowdsec/keycloak-logs.log":         {0, 2, 5, 4, 4},
		"crowdsec/keycloak-slow-bf.log":      {0, 7, 5, 12, 1},
		"crowdsec/nextcloud-bf.log":          {0, 6, 0, 6, 1},
		"crowdsec/nginx-http-generic-bf.log": {0, 0, 16, 1, 1},
		"crowdsec/ssh-bf.log":                {0, 0, 6, 6, 1},
		"crowdsec/ssh-slow-bf.log":           {0, 0, 22, 1, 1},
		"crowdsec/ssh-time-based-bf.log":     {1, 0, 14, 7, 4},
		"crowdsec/sshd-invalid-bf.log":       {0, 6, 0, 1, 1},
		"crowdsec/sshd-logs.log":             {0, 4, 9, 5, 9},
		"crowdsec/sshd-success-logs.log":     {4, 0, 0, 2, 1},
		"rootly/apache_access.log":           {0, 1540, 0, 0, 84},
		"rootly/openssh.log":                 {5, 4832, 22811, 1894, 594},
	} {
		t.Run(name, func(t *testing.T) {
			if got := tallyOf(t, formats, filepath.Join(root, name)); got != want {
				t.Errorf("got %+v, want %+v", got, want)
			}
		})
	}
}

func tallyOf(t *testing.T, formats *Formats, name string) tally {
	content, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	p := formats.Open(Input{Name: name, ModTime: modTime})
	outcomes, users, addresses := map[login.Outcome]int{}, map[string]bool{}, map[netip.Addr]bool{}
	for line := range bytes.Lines(bytes.TrimSpace(content)) {
		events, known, err := p.Parse(nil, line)
		if err != nil || !known {
			t.Fatalf("%sknown is %v and the error %v", line, known, err)
		}
		for _, e := range events {
			outcomes[e.Outcome]++
			users[e.User], addresses[e.IP] = true, true
		}
	}
	delete(users, "")
	return tally{outcomes[login.Success], outcomes[login.Failure], outcomes[login.UnknownUser], len(users), len(addresses)}
}
