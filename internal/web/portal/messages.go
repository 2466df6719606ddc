package portal

import (
	"cmp"
	"fmt"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

// letter is the content of an email. It has at most one code or link, between Text and After.
type letter struct {
	Subject, Text, Code, Link, After string
}

const linkAdvice = "The link works once, for an hour. If you did not ask for it, you can ignore this email."

var linkLetters = map[account.Purpose]letter{
	account.Invite: {Subject: "Accept your invitation", Text: "You are invited to create an account. Open this link to choose your password.",
		After: "The link works once, for seven days."},
	account.Join:  {Subject: "Create your account", Text: "Open this link to confirm your email address and choose your password.", After: linkAdvice},
	account.Reset: {Subject: "Choose a new password", Text: "This email address has an account. Open this link to choose a new password for it.", After: linkAdvice},
	account.Admit: {Subject: "Let this browser in", After: linkAdvice,
		Text: "Open this link in the browser that you want to sign in with. It can then sign in even while the account is locked. Do not share the link."},
	account.Confirm: {Subject: "Confirm it's you", Text: "Open this link in the browser where you are signed in.", After: linkAdvice},
}

func linkLetter(purpose account.Purpose, link string) letter {
	l := linkLetters[purpose]
	l.Link = link
	return l
}

func forcedLetter(link string) letter {
	return letter{
		Subject: "Choose a new password", Link: link, After: "The link works once, for a day.",
		Text: "An administrator has signed you out everywhere, and your old password no longer works. Open this link to choose a new one.",
	}
}

func codeLetter(code string, e *login.Event) letter {
	return letter{
		Subject: "Your sign-in code", Code: code,
		Text: fmt.Sprintf("Someone entered your password from %s at %s (%s). If that is you, enter this code within ten minutes.",
			login.Printable(cmp.Or(page.Device(e.Agent), "an unknown device")), e.IP, place(e.City, e.Country)),
		After: "If it is not you, do not share the code, and change your password: someone else knows it.",
	}
}
