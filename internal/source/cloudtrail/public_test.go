package cloudtrail

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv"
)

// The expected values were read from the files with jq. Repeats are counted,
// since dropping them is the engine's job.
func TestPublicRecords(t *testing.T) {
	for folder, want := range map[string]map[string]int{
		"invictus": {
			"role success iamuser/bert-jan 192.168.10.20":                                   10,
			"role denied iamuser/bert-jan 192.168.10.20":                                    13,
			"console success iamuser/bert-jan 10.8.8.10 passed":                             1,
			"console success iamuser/stratus-red-team-nmfalu-gfjyeaypjt 192.168.10.20 none": 1,
		},
		"aws-guide-cloudtrail": {
			"console failure iamuser/anaya 192.0.2.0":              1,
			"console success iamuser/anaya 192.0.2.0 none":         1,
			"console success iamuser/anaya 192.0.2.0 passed":       1,
			"console failure root/111122223333 192.0.2.0":          1,
			"console success root/111122223333 192.0.2.0 none":     1,
			"console success root/111122223333 192.0.2.0 passed":   1,
			"console success iamuser/mary_major 203.0.113.67 none": 1,
		},
		"aws-guide-eventbridge": {"console success root/123456789012 0.0.0.0 none": 1},
		"aws-guide-iam": {
			"role success iamuser/johndoe 192.0.2.101":                                         1,
			"role success role/ec2-dev 192.0.2.101":                                            1,
			"role success role/johndoe 123.145.67.89":                                          1,
			"role success role/samltestroleshibboleth/myassignedrolesessionname 192.0.2.101":   1,
			"role success role/federatedwebidentityrole/myassignedrolesessionname 192.0.2.101": 1,
			"console success iamuser/johndoe 192.0.2.110 none":                                 1,
			"console failure iamuser/janedoe 192.0.2.100":                                      1,
			"console unknown_user  192.0.2.101":                                                1,
		},
		"aws-guide-identity-center": {
			"hint unknown ssouser/user1 203.0.113.0":                   9,
			"identity_center success ssouser/user1 203.0.113.0":        3,
			"identity_center success ssouser/user1 203.0.113.0 passed": 1,
			"identity_center failure ssouser/user1 203.0.113.0":        1,
		},
		"crowdsec": {
			"console failure iamuser/<username> 1.2.3.4":        7,
			"console success iamuser/<username> 1.2.3.4 passed": 1,
		},
		"lookup-events": {"console success role/my-role/my-session-name 72.21.198.70": 1},
		"splunk": {
			"role success role/rodonmicrotestrole/rodsoto@rodsoto.onmicrosoft.com 72.21.217.152": 1,
			"console unknown_user  142.254.89.27":                                                1,
		},
	} {
		t.Run(folder, func(t *testing.T) {
			got := map[string]int{}
			for _, record := range recordsIn(t, testenv.Data(t, "cloudtrail/"+folder)) {
				e, ok, err := Parse(record)
				if err != nil {
					t.Error(err)
				}
				if ok {
					checkClean(t, e)
					got[strings.TrimSpace(fmt.Sprintf("%s %s %s %s %s", e.Kind, e.Outcome, e.Resource(), e.IP, e.MFA))]++
				}
			}
			if !maps.Equal(got, want) {
				t.Errorf("got  %v\nwant %v", got, want)
			}
		})
	}
}

// recordsIn takes the records out of a folder's files and their envelopes.
func recordsIn(t *testing.T, dir string) (records []json.RawMessage) {
	t.Helper()
	files, _ := filepath.Glob(filepath.Join(dir, "*.[jl][so][og]*")) // .json, .jsonl and .log
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for d := json.NewDecoder(bytes.NewReader(data)); d.More(); {
			var value json.RawMessage
			var envelope struct {
				Records []json.RawMessage
				Detail  json.RawMessage
				Events  []struct{ CloudTrailEvent string }
			}
			if err := errors.Join(d.Decode(&value), json.Unmarshal(value, &envelope)); err != nil {
				t.Fatalf("%s: %v", file, err)
			}
			switch {
			case envelope.Records != nil:
				records = append(records, envelope.Records...)
			case envelope.Detail != nil:
				records = append(records, envelope.Detail)
			case envelope.Events != nil:
				for _, e := range envelope.Events {
					records = append(records, json.RawMessage(e.CloudTrailEvent))
				}
			default:
				records = append(records, value)
			}
		}
	}
	return records
}
