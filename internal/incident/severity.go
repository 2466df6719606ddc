package incident

import (
	"fmt"
	"slices"
	"strings"
)

// Severity is how much an incident matters.
type Severity string

// The severities, lowest first.
const (
	Low      Severity = "LOW"
	Medium   Severity = "MEDIUM"
	High     Severity = "HIGH"
	Critical Severity = "CRITICAL"
)

var severities = []Severity{Low, Medium, High, Critical}

// Rank orders severities: a higher rank is worse.
func (s Severity) Rank() int { return slices.Index(severities, s) }

// UnmarshalText reads a severity in any case.
func (s *Severity) UnmarshalText(text []byte) error {
	return parseChoice(s, "severity", text, severities)
}

// Status is how far an operator has dealt with an incident.
type Status string

// The statuses of an incident.
const (
	New           Status = "NEW"
	Acknowledged  Status = "ACKNOWLEDGED"
	Resolved      Status = "RESOLVED"
	FalsePositive Status = "FALSE_POSITIVE"
)

// UnmarshalText reads a status in any case.
func (s *Status) UnmarshalText(text []byte) error {
	return parseChoice(s, "status", text, []Status{New, Acknowledged, Resolved, FalsePositive})
}

func parseChoice[T ~string](into *T, what string, text []byte, choices []T) error {
	names := make([]string, len(choices))
	for i, choice := range choices {
		if strings.EqualFold(string(choice), strings.TrimSpace(string(text))) {
			*into = choice
			return nil
		}
		names[i] = string(choice)
	}
	return fmt.Errorf("%q is not a %s; use one of %s", text, what, strings.Join(names, ", "))
}
