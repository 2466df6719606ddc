package incident

import (
	"fmt"
	"slices"
	"strings"
)

// Severity is how much an incident matters.
type Severity string

// The severities, least first.
const (
	Low      Severity = "LOW"
	Medium   Severity = "MEDIUM"
	High     Severity = "HIGH"
	Critical Severity = "CRITICAL"
)

var severities = []Severity{Low, Medium, High, Critical}

// Rank orders severities: the greater is the worse.
func (s Severity) Rank() int { return slices.Index(severities, s) }

// UnmarshalText reads a severity in any case.
func (s *Severity) UnmarshalText(text []byte) error {
	return choose(s, "severity", text, severities)
}

// Status is where an operator stands with an incident.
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
	return choose(s, "status", text, []Status{New, Acknowledged, Resolved, FalsePositive})
}

func choose[T ~string](into *T, what string, text []byte, choices []T) error {
	names := make([]string, len(choices))
	for i, choice := range choices {
		if strings.EqualFold(string(choice), strings.TrimSpace(string(text))) {
			*into = choice
			return nil
		}
		names[i] = string(choice)
	}
	return fmt.Errorf("%q is no %s; use one of %s", text, what, strings.Join(names, ", "))
}
