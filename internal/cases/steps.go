package cases

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Step is one thing to do about a case.
type Step struct {
	Text string `json:"text"`
	// Command does it in a POSIX shell. Names from logs are quoted.
	Command string `json:"command"`

	// Button, if set, says that the dashboard can do it, to Who or to Client.
	Button Button          `json:"-"`
	Who    login.Principal `json:"-"`
	Client string          `json:"-"`
	// NeedsFirewall is set on a block for a service that does not ask the login gate.
	NeedsFirewall bool `json:"-"`
}

// Button is something that Knockwatch can do by itself.
type Button string

// The buttons.
const (
	BlockAddress  Button = "block"
	LockAccount   Button = "lock"
	ResetPassword Button = "reset"
	AskOwner      Button = "ask" // and record their answer
	CloseCase     Button = "close"
)

// maxStepAccounts keeps the list readable when one case has many accounts.
const maxStepAccounts = 5

func (r *Record) nextSteps(setting Setting) []Step {
	var steps []Step
	switch r.Verdict() {
	case Unusual:
		steps = askSteps(r, setting)
	case Attack:
		steps = attackSteps(r.Worst())
	default:
		var done []string
		for i := range r.Evidence {
			e := &r.Evidence[i]
			if e.Verdict().Compromised() && len(done) < maxStepAccounts && !slices.Contains(done, e.Who.Key()) {
				done = append(done, e.Who.Key())
				steps = append(steps, recoverySteps(e, e.Verdict() == Takeover, setting)...)
			}
		}
	}
	if e := r.unusualSignIn(); e != nil && (r.Verdict() == Attack || r.Verdict() == Exposed) {
		text := "Ask " + Name(&e.Who) + " whether the sign-in from " + source(e.SignIn) + " was theirs. If not, treat this as a takeover."
		steps = append(steps, Step{Text: text})
	}
	if !setting.DryRun {
		steps = append(steps, Step{
			Text: "Close the case when you are done.", Button: CloseCase,
			Command: "knockwatch cases " + r.ID + " --set-status resolved",
		})
	}
	unique := steps[:0]
	for _, step := range steps {
		if !slices.ContainsFunc(unique, func(s Step) bool { return s.Text == step.Text && s.Command == step.Command }) {
			unique = append(unique, step)
		}
	}
	return unique
}

func askSteps(r *Record, setting Setting) []Step {
	var steps []Step
	deciding := r.deciding()
	for _, e := range deciding[:min(len(deciding), maxStepAccounts)] {
		text := "Ask " + Name(&e.Who) + " whether it was them."
		if e.Who.Type == login.Root {
			text = "Find out who signed in as root. Root should have MFA and almost never be used."
		}
		steps = append(steps, Step{Text: text, Button: AskOwner, Who: e.Who})
	}
	first := recoverySteps(deciding[0], true, setting)[0]
	first.Text = "If it was someone else: " + strings.ToLower(first.Text[:1]) + first.Text[1:]
	return append(steps, first)
}

func attackSteps(e *Evidence) []Step {
	switch {
	case e.Who.User == "*":
		return []Step{{
			Text: "Reset the accounts whose password was right; the campaign's incident lists them. " +
				"Blocking helps little, since the attacker keeps changing IP address.",
			Command: "knockwatch incidents " + e.ID,
		}}
	case e.Who.Type == login.IAMUser:
		return []Step{
			{Text: "Check that " + Name(&e.Who) + " has MFA.", Command: "aws iam list-mfa-devices --user-name " + quote(e.Who.User)},
			{Text: "If the owner was only mistyping, look for a lock to lift.", Command: "knockwatch unlock"},
		}
	default:
		return []Step{{Text: "Check that " + Name(&e.Who) + " has a strong password and a second factor."}}
	}
}

// recoverySteps shut a thief out of one account, most urgent first. gotIn adds
// the steps that deal with a session.
func recoverySteps(e *Evidence, gotIn bool, setting Setting) []Step {
	who, name := &e.Who, Name(&e.Who)
	switch {
	case who.Type == login.IAMUser:
		return iamSteps(e, gotIn)
	case who.Type == login.Root:
		return []Step{
			{Text: "Change the root password, and check root's MFA devices and access keys.", Command: "aws iam get-account-summary"},
			trailStep(e, "root"),
		}
	case who.Type == login.SSOUser:
		steps := []Step{{Text: "Reset " + name + "'s password in IAM Identity Center, and check their MFA devices."}}
		if gotIn {
			steps = append(steps, Step{Text: "Delete " + name + "'s active sessions in IAM Identity Center."}, trailStep(e, name))
		}
		return steps
	case who.Type == login.RoleUser:
		return []Step{
			{Text: "Revoke the active sessions of the role " + who.User + " in IAM, and reset the sign-in at the identity provider."},
			trailStep(e, cmp.Or(who.Session, who.User)),
		}
	case who.App == "sshd":
		return append(sshSteps(e, gotIn), blockStep(e, setting)...)
	case who.App == setting.PortalApp && !setting.DryRun:
		return append([]Step{{
			Text: "Sign " + name + " out everywhere and have them choose a new password.", Button: ResetPassword, Who: *who,
			Command: "knockwatch user reset -- " + quote(who.User),
		}}, blockStep(e, setting)...)
	}
	steps := []Step{{Text: "Change " + name + "'s password in " + who.App + "."}}
	if gotIn {
		steps[0].Text = "Change " + name + "'s password in " + who.App + ", and end the account's sessions."
		steps = append(steps, Step{Text: "Check what was changed in the account, above all its email address, second factors and API tokens."})
	}
	return append(steps, blockStep(e, setting)...)
}

// blockStep offers a block where the gate or a host's firewall can enforce it, so never for AWS.
func blockStep(e *Evidence, setting Setting) []Step {
	s := e.SignIn
	if s == nil || !login.Public(s.IP) || s.Neutral || !s.New.Address {
		return nil
	}
	step := Step{Button: BlockAddress, Client: e.Client, Command: "knockwatch block " + e.Client}
	switch s.Kind {
	case login.Native:
		step.Text = "Block " + e.Client + " at the login gate."
	case login.Log:
		if where := setting.enforced(e); where != "" {
			// No button, since a block of the usual length could shorten this one.
			return []Step{{Text: e.Client + " is blocked already, " + where + ". You can make that last longer.", Command: step.Command + " --for 30d"}}
		}
		step.NeedsFirewall = true
		step.Text = "Block " + e.Client + ". That stops new connections once knockwatch firewall runs on " + cmp.Or(s.Host, "the host") +
			"; until then the address is listed, not enforced."
	default:
		return nil
	}
	return []Step{step}
}

func (s Setting) enforced(e *Evidence) string {
	if s.Enforced == nil {
		return ""
	}
	return s.Enforced(e.SignIn.IP, e.Who.App, e.SignIn.Host)
}

func iamSteps(e *Evidence, gotIn bool) []Step {
	name, user := Name(&e.Who), " --user-name "+quote(e.Who.User)
	steps := []Step{{
		Text:    "Remove " + name + "'s console password, and then set a new one.",
		Command: "aws iam delete-login-profile" + user,
	}}
	if !gotIn {
		return steps
	}
	return append(steps,
		Step{
			Text: "Deny " + name + " everything while you look, which also stops open sessions.", Button: LockAccount, Who: e.Who,
			Command: "aws iam attach-user-policy" + user + " --policy-arn arn:aws:iam::aws:policy/AWSDenyAll",
		},
		Step{Text: "Look for access keys that the intruder created.", Command: "aws iam list-access-keys" + user},
		trailStep(e, e.Who.User),
	)
}

func trailStep(e *Evidence, user string) Step {
	return Step{
		Text: "See what was done after the sign-in. Repeat this in each Region.",
		Command: "aws cloudtrail lookup-events --lookup-attributes " + quote("AttributeKey=Username,AttributeValue="+user) +
			" --start-time " + e.Time.UTC().Format(time.RFC3339),
	}
}

func sshSteps(e *Evidence, gotIn bool) []Step {
	name, user, on := Name(&e.Who), quote(e.Who.User), ""
	if e.SignIn != nil && e.SignIn.Host != "" {
		on = " on " + e.SignIn.Host
	}
	keys := `sudo ssh-keygen -lf "$(getent passwd -- ` + user + ` | cut -d: -f6)/.ssh/authorized_keys"`
	steps := []Step{
		{Text: "Change " + name + "'s password" + on + ".", Command: "sudo passwd -- " + user},
		{Text: "Look for SSH keys that the intruder added.", Command: keys},
	}
	if e.SignIn != nil && e.SignIn.Method == login.Key {
		steps = []Step{{Text: "Remove the key " + e.SignIn.Credential + " from " + name + "'s authorized_keys" + on + ".", Command: keys}}
	}
	if !gotIn {
		return steps[:1]
	}
	sessions := Step{
		Text:    "End " + name + "'s sessions and processes. This also stops any service, or session of yours, that runs as " + name + ".",
		Command: "sudo pkill -KILL -u " + user,
	}
	if e.Who.User == "root" { // which would take the machine down
		sessions = Step{Text: "Find root's sessions, and end the intruder's.", Command: "who -u"}
	}
	return append(steps, sessions, Step{
		Text:    "See what was done since. If the account can use sudo, rebuild the host.",
		Command: "sudo journalctl --since " + quote(e.Time.UTC().Format("2006-01-02 15:04:05 UTC")),
	})
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./][\w@%+=:,./-]*$`)

// quote makes any text one word of a POSIX shell, on one line.
func quote(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(login.Printable(s), "'", `'\''`) + "'"
}
