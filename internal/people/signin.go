package people

import (
	"cmp"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// SignIn is a piece of evidence as its account's owner sees it. Its texts come from logs.
type SignIn struct {
	ID   string
	Time time.Time
	// Account is the name, and Service what it signed in to.
	Account, Service string
	IP               string
	Place            login.Place
	Agent            login.Agent
	// Key is the fingerprint of the key, if one was used.
	Key                 string
	Confirmed, Disowned bool
}

// Describe returns what the owner needs in order to recognize a sign-in.
func Describe(tx *store.Tx, e *cases.Evidence) SignIn {
	s := SignIn{
		ID: e.ID, Time: e.Time, Account: cases.Name(&e.Who), Service: e.Who.App, IP: e.Client,
		Confirmed: e.Confirmed, Disowned: e.Disowned,
	}
	if e.Who.Type != "" {
		s.Service = "AWS"
	}
	var attemptID string
	if in := e.SignIn; in != nil {
		attemptID, s.Place, s.Key = in.AttemptID, in.Place, in.Credential
		if in.IP.IsValid() {
			s.IP = in.IP.String()
		}
		if in.Host != "" {
			s.Service += " on " + in.Host
		}
	} else if inc := tx.Incident(e.ID); inc != nil {
		attemptID, s.Time, s.IP = inc.Meta.AttemptID, inc.CreatedAt, cmp.Or(inc.Meta.IP, s.IP)
	}
	if attemptID == "" {
		return s
	}
	if attempt := tx.Attempt(attemptID); attempt != nil {
		s.Place, s.Agent = attempt.Place, attempt.Agent
	}
	return s
}
