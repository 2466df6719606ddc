package awsfake

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Request is what IAM knows of a call when it evaluates a user's policies.
type Request struct {
	At time.Time // now if zero
	// SourceIP is empty for a call through a VPC endpoint, which has VPCSourceIP instead.
	SourceIP, VPCSourceIP string
	// ViaService is set when an AWS service calls with the user's credentials.
	ViaService bool
	// TokenIssued is zero for a long-term key.
	TokenIssued time.Time
}

func (r Request) keys() map[string]string {
	if r.At.IsZero() {
		r.At = time.Now()
	}
	keys := map[string]string{
		"aws:currenttime": r.At.Format(time.RFC3339Nano), "aws:viaawsservice": strconv.FormatBool(r.ViaService),
		"aws:sourceip": r.SourceIP, "aws:vpcsourceip": r.VPCSourceIP, "aws:tokenissuetime": "",
	}
	if !r.TokenIssued.IsZero() {
		keys["aws:tokenissuetime"] = r.TokenIssued.Format(time.RFC3339Nano)
	}
	return keys
}

// values is one string or a list of them.
type values []string

func (v *values) UnmarshalJSON(data []byte) error {
	if data[0] != '[' {
		data = slices.Concat([]byte("["), data, []byte("]"))
	}
	return json.Unmarshal(data, (*[]string)(v))
}

type statement struct {
	Sid, Effect      string
	Action, Resource values
	Condition        map[string]map[string]values
}

// parsePolicy refuses what IAM would, and also what [User.Denies] cannot evaluate.
func parsePolicy(document string) ([]statement, error) {
	var policy struct {
		Version   string
		Statement []statement
	}
	decoder := json.NewDecoder(strings.NewReader(document))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&policy); err != nil {
		return nil, err
	}
	if policy.Version != "2012-10-17" || len(policy.Statement) == 0 {
		return nil, fmt.Errorf("version %q with %d statements", policy.Version, len(policy.Statement))
	}
	for _, st := range policy.Statement {
		if (st.Effect != "Allow" && st.Effect != "Deny") || len(st.Action) == 0 || len(st.Resource) == 0 {
			return nil, fmt.Errorf("statement %+v lacks an effect, action or resource", st)
		}
		if _, err := st.applies(Request{At: time.Now(), SourceIP: "192.0.2.1", VPCSourceIP: "10.0.0.1", TokenIssued: time.Now()}); err != nil {
			return nil, err
		}
	}
	return policy.Statement, nil
}

// applies reports whether every condition holds.
func (st statement) applies(r Request) (bool, error) {
	all, keys := true, r.keys()
	for operator, tests := range st.Condition {
		for key, wanted := range tests {
			got, known := keys[strings.ToLower(key)]
			if !known || len(wanted) == 0 {
				return false, fmt.Errorf("the condition key %s is unknown or has no value", key)
			}
			ok, err := holds(operator, got, wanted)
			if err != nil {
				return false, fmt.Errorf("%s %s: %w", operator, key, err)
			}
			all = all && ok
		}
	}
	return all, nil
}

// holds follows IAM on a key that is absent: only negated and IfExists operators hold.
func holds(operator, got string, wanted values) (bool, error) {
	operator, ifExists := strings.CutSuffix(operator, "IfExists")
	negated := operator == "NotIpAddress"
	if operator == "Null" {
		return wanted[0] == strconv.FormatBool(got == ""), nil
	}
	if got == "" {
		return ifExists || negated, nil
	}
	matched := false
	for _, want := range wanted {
		ok, err := matches(operator, got, want)
		if err != nil {
			return false, err
		}
		matched = matched || ok
	}
	return matched != negated, nil
}

func matches(operator, got, want string) (bool, error) {
	switch operator {
	case "Bool":
		return got == want, nil
	case "DateLessThan":
		at, _ := time.Parse(time.RFC3339, got)
		limit, err := time.Parse(time.RFC3339, want)
		return at.Before(limit), err
	case "IpAddress", "NotIpAddress":
		if !strings.ContainsAny(want, "/:") {
			want += "/32"
		}
		network, err := netip.ParsePrefix(want)
		return network.Contains(netip.MustParseAddr(got)), err
	}
	return false, fmt.Errorf("the operator %s is unknown", operator)
}

// Denies reports whether the user's inline policies deny the request, whatever
// its action and resource.
func (u User) Denies(r Request) bool {
	for _, document := range u.Policies {
		statements, err := parsePolicy(document)
		if err != nil {
			panic(err)
		}
		for _, st := range statements {
			if ok, _ := st.applies(r); ok && st.Effect == "Deny" && slices.Contains(st.Action, "*") && slices.Contains(st.Resource, "*") {
				return true
			}
		}
	}
	return false
}
