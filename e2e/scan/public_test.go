package scan_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv"
)

// The expected values in this file were worked out from the data with jq, grep
// and short scripts that share no code with Knockwatch.

func TestPublicLogs(t *testing.T) {
	for path, want := range map[string][4]int{ // records, successes, failures, duplicates
		"cloudtrail/aws-guide-cloudtrail":         {20, 4, 2, 1},
		"cloudtrail/aws-guide-eventbridge":        {2, 1, 0, 0},
		"cloudtrail/aws-guide-iam":                {10, 5, 2, 1},
		"cloudtrail/aws-guide-identity-center":    {14, 3, 1, 1},
		"cloudtrail/crowdsec":                     {9, 1, 0, 7}, // all share one eventID, and the earliest is the success
		"cloudtrail/invictus":                     {2900, 12, 13, 0},
		"cloudtrail/lookup-events":                {1, 1, 0, 0},
		"cloudtrail/splunk":                       {2, 1, 1, 0},
		"logs/crowdsec/authelia-logs.log":         {30, 6, 24, 0},
		"logs/crowdsec/http-bf-wordpress-bf.log":  {9, 0, 9, 0},
		"logs/crowdsec/keycloak-bf.log":           {10, 0, 10, 0},
		"logs/crowdsec/keycloak-logs.log":         {7, 0, 7, 0},
		"logs/crowdsec/keycloak-slow-bf.log":      {12, 0, 12, 0},
		"logs/crowdsec/nextcloud-bf.log":          {19, 0, 6, 0},
		"logs/crowdsec/nginx-http-generic-bf.log": {22, 0, 16, 0},
		"logs/crowdsec/ssh-bf.log":                {6, 0, 6, 0},
		"logs/crowdsec/ssh-slow-bf.log":           {22, 0, 22, 0},
		"logs/crowdsec/ssh-time-based-bf.log":     {15, 1, 14, 0},
		"logs/crowdsec/sshd-invalid-bf.log":       {6, 0, 6, 0},
		"logs/crowdsec/sshd-logs.log":             {24, 0, 13, 0},
		"logs/crowdsec/sshd-success-logs.log":     {4, 4, 0, 0},
		"logs/rootly/apache_access.log":           {4775, 0, 1540, 0},
		"logs/rootly/openssh.log":                 {38660, 5, 16151, 0},
	} {
		t.Run(path, func(t *testing.T) {
			s := scan(t, nil, "--config", testenv.Root(t, "examples/apps.yaml"), testenv.Data(t, path)).Summary
			if got := [4]int{s.Records, s.Successes, s.Failures, s.Duplicates}; got != want || s.Logins != s.Successes+s.Failures {
				t.Errorf("got %+v, want %v", s, want)
			}
		})
	}
}

func TestRecordedCloudTrail(t *testing.T) {
	incidents := scan(t, nil, testenv.Data(t, "cloudtrail/invictus")).Incidents
	if got := ofRule(incidents, "new_ip"); len(got) != 3 {
		t.Errorf("new_ip: %+v", got)
	}
	for _, inc := range incidents {
		if _, ok := login.ParseAddr(inc.Meta.IP); !ok {
			t.Errorf("an AWS service raised %+v", inc)
		}
	}
}

func TestRecordedSSHAttacks(t *testing.T) {
	incidents := scan(t, nil, "--year", "2025", testenv.Data(t, "logs/rootly/openssh.log")).Incidents
	for rule, want := range map[string][2]int{ // incidents, and the events in them
		"account_failures": {192, 8267}, "ip_failures": {24, 1850}, "password_spray": {305, 10544}, "new_ip": {1, 1},
	} {
		var got [2]int
		for _, inc := range ofRule(incidents, rule) {
			got = [2]int{got[0] + 1, got[1] + inc.Count}
		}
		if got != want {
			t.Errorf("%s: got %v, want %v", rule, got, want)
		}
	}
}

func TestATrustedCDNIsNotBlocked(t *testing.T) {
	cdn := login.Networks{netip.MustParsePrefix("162.158.0.0/15"), netip.MustParsePrefix("172.64.0.0/13")}
	blocked := func(env ...string) (addresses []netip.Addr) {
		for _, inc := range scan(t, env, "--config", testenv.Root(t, "examples/apps.yaml"), testenv.Data(t, "logs/rootly/apache_access.log")).Incidents {
			for _, a := range inc.Actions {
				if a.Kind == incident.Block && a.State != incident.Skipped {
					addresses = append(addresses, netip.MustParseAddr(a.Target))
				}
			}
		}
		return addresses
	}
	if got := blocked(); !slices.ContainsFunc(got, cdn.Contains) {
		t.Fatalf("even with no setting, only %v are blocked", got)
	}
	got := blocked("KNOCKWATCH_TRUSTED_PROXIES=162.158.0.0/15,172.64.0.0/13")
	if slices.ContainsFunc(got, cdn.Contains) || !slices.Contains(got, netip.MustParseAddr("143.198.91.39")) {
		t.Errorf("blocked: %v", got)
	}
}
