package iam

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxSize is how many characters, not counting white space, a user's inline policies may total.
const maxSize = 2048

// condition holds when all of its parts do.
type condition struct {
	DateLessThan map[string]string
	Bool         map[string]string   `json:",omitempty"`
	NotIPAddress map[string][]string `json:"NotIpAddress,omitempty"`
}

// until is the condition that makes a policy end by itself.
func until(end time.Time) condition {
	return condition{DateLessThan: map[string]string{"aws:CurrentTime": formatTime(end)}}
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// deny returns the policy that denies everything under the condition.
func (c condition) deny() string {
	encoded, _ := json.Marshal(c) // maps of strings always encode
	return `{"Version":"2012-10-17","Statement":[{"Effect":"Deny","Action":"*","Resource":"*","Condition":` + string(encoded) + `}]}`
}

func lockPolicy(d Denial, spare []netip.Prefix) string {
	c := until(d.Until)
	if d.Profile == DenyAll {
		return c.deny()
	}
	// A service that calls on the user's behalf may do so from an address of its own.
	c.Bool, c.NotIPAddress = map[string]string{"aws:ViaAWSService": "false"}, map[string][]string{}
	for _, network := range spare {
		// A call through a VPC endpoint has no aws:SourceIp, and only such a call
		// can come from a private address. NotIpAddress holds for a key that is absent.
		key := "aws:SourceIp"
		if network.Addr().IsGlobalUnicast() && !login.Public(network.Addr()) {
			key = "aws:VpcSourceIp"
		}
		if !slices.Contains(c.NotIPAddress[key], network.String()) {
			c.NotIPAddress[key] = append(c.NotIPAddress[key], network.String())
		}
	}
	return c.deny()
}

// revokePolicy leaves long-term keys alone: they have no aws:TokenIssueTime.
func revokePolicy(issuedBefore, end time.Time) string {
	c := until(end)
	c.DateLessThan["aws:TokenIssueTime"] = formatTime(issuedBefore)
	return c.deny()
}

// howManyFit returns how many of the networks to spare fit into room, and is at least 1.
func howManyFit(d Denial, room int) int {
	n := 1
	for n < len(d.Spare) && size(lockPolicy(d, d.Spare[:n+1])) <= room {
		n++
	}
	return n
}

func size(policy string) int { return len(strings.Join(strings.Fields(policy), "")) }
