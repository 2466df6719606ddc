package detect

import (
	"fmt"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// The ids of the rules about successful console sign-ins.
const (
	NewDevice         = "new_device"
	RootLogin         = "root_login"
	ConsoleWithoutMFA = "console_without_mfa"
)

func isConsoleSignIn(o *Observation) bool { return o.Event.AtConsole() && o.VerifiedSuccess() }

func newDevice() *Rule {
	return &Rule{
		ID:       NewDevice,
		Title:    "Sign-in from a new device",
		Advice:   askOwnerAdvice,
		Subject:  SubjectAccount,
		Settings: Settings{Enabled: true, Severity: incident.Low, Window: 90 * duration.Day},
		Applies:  func(o *Observation) bool { return isConsoleSignIn(o) && o.Event.Summary() != "" },
		Needs:    []KeyFunc{historyKey},
		Observe: func(o *Observation) {
			history := Change[History](o, historyKey(o))
			o.reportIfNew(&history.Devices, o.Event.Summary(), false, func(device string) string {
				system, browser, _ := strings.Cut(device, "|")
				return fmt.Sprintf("Signed in with a browser and system that are new to this user: %s on %s.", browser, system)
			})
		},
	}
}

func rootLogin() *Rule {
	return &Rule{
		ID:       RootLogin,
		Title:    "Root user signed in",
		Advice:   "Find out who it was. Root should have MFA and almost never be used.",
		Subject:  SubjectAccount,
		Verdict:  cases.Unusual,
		Settings: Settings{Enabled: true, Severity: incident.High, Notify: true, Window: time.Hour},
		Applies:  func(o *Observation) bool { return isConsoleSignIn(o) && o.Event.Type == login.Root },
		Needs:    []KeyFunc{knownKey},
		Observe: func(o *Observation) {
			known := Change[Known](o, knownKey(o))
			o.reportEvery(&known.Root, "The root user signed in")
		},
	}
}

func consoleWithoutMFA() *Rule {
	return &Rule{
		ID:       ConsoleWithoutMFA,
		Title:    "Console sign-in without MFA",
		Advice:   "Have the user turn on MFA.",
		Subject:  SubjectAccount,
		Settings: Settings{Enabled: true, Severity: incident.Low, Notify: true, Window: duration.Day},
		Applies: func(o *Observation) bool {
			return isConsoleSignIn(o) && o.Event.Type == login.IAMUser && o.Event.MFA == login.MFANone
		},
		Needs: []KeyFunc{historyKey},
		Observe: func(o *Observation) {
			history := Change[History](o, historyKey(o))
			o.reportEvery(&history.WithoutMFA, "Signed in to the console with a password alone")
		},
	}
}
