package login

import (
	"fmt"
	"strings"
)

// This file has the questions that rules and the engine may ask about an event, so
// that they need not know which program sent it. See also [Method.Guessable].

// Gated reports whether the login gate scores the event.
func (e *Event) Gated() bool { return e.Kind == Native }

// AtConsole reports whether a person signed in to a cloud console with a browser.
func (e *Event) AtConsole() bool { return e.Kind == Console }

// AtAWS reports whether the sign-in was to AWS itself, where no block of an IP address has any effect.
func (e *Event) AtAWS() bool { return e.Kind == Console || e.Kind == Role || e.Kind == IdentityCenter }

// AlwaysProbed reports whether the event is from a kind of service that bots on
// the internet guess at all the time, so that guesses from many addresses are normal.
func (e *Event) AlwaysProbed() bool { return e.App == "sshd" }

// NamedInSteps reports whether the event's source spreads one sign-in over several log
// records, so that its user may have to be filled in from the others. See [Link.Workflow].
func (e *Event) NamedInSteps() bool { return e.Kind == IdentityCenter }

// AsSignIn returns a copy of an event that is [Event.NamedInSteps], or of one of its
// hints, that can stand as an incident's evidence.
func (e *Event) AsSignIn() *Event {
	signIn := *e
	signIn.Kind = IdentityCenter
	return &signIn
}

// HasDirectoryID reports whether the principal is of a kind that has a globally unique
// id beside its name. A log record may carry only one of the two.
func (p *Principal) HasDirectoryID() bool { return p.Type == SSOUser }

// OnlyOfferedKeys reports whether the event is an SSH connection that ended with no
// sign that a password was tried.
func (e *Event) OnlyOfferedKeys() bool { return e.Link.Echo != nil && e.Method == "" }

// Verified reports whether the event is a success that passed everything that was
// asked of it. Rules and the gate learn only from such events.
func (e *Event) Verified() bool {
	if e.Outcome != Success || e.MFA == MFAFailed {
		return false
	}
	return e.Decision == nil || !e.Decision.Enforced || e.Decision.Cleared(e.MFA)
}

// SourceLabel returns the name that incidents show for the event's source.
func (e *Event) SourceLabel() string {
	switch e.Kind {
	case Console, Role:
		return "AWS SignIn/STS"
	case IdentityCenter:
		return "AWS IAM Identity Center"
	default:
		return e.App
	}
}

// ARNIn returns the principal's ARN. CloudTrail leaves it out of failed sign-ins, so
// for an IAM user it is then built from the name, without the user's path, in the
// partition that region belongs to.
func (p *Principal) ARNIn(region string) string {
	if p.ARN != "" || p.Type != IAMUser || p.Account == "" {
		return p.ARN
	}
	partition := "aws"
	if strings.HasPrefix(region, "cn-") {
		partition = "aws-cn"
	} else if strings.HasPrefix(region, "us-gov-") {
		partition = "aws-us-gov"
	}
	return fmt.Sprintf("arn:%s:iam::%s:user/%s", partition, p.Account, p.User)
}
