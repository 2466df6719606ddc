package engine

import (
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
)

// sshd logs one failed attempt in up to seven lines, such as "Invalid user", PAM's "authentication failure"
// and "Failed password". This file counts them once. The parser says in [login.Echo] what kind each line is.
//
// pam_unix also logs a failure for a right password that the next module accepts, as with sssd, LDAP, winbind
// or Kerberos. So an attempt that only pam_unix has reported is held back. It counts as soon as another line
// confirms it, is dropped if its connection is accepted, and counts after maxHold if neither happens.

const (
	// maxConnectionTime is well above sshd's LoginGraceTime, 2 minutes by default.
	maxConnectionTime = 10 * time.Minute
	// maxLineGap is how far apart the lines about one password can be.
	maxLineGap = 30 * time.Second
	// maxHold is sshd's default LoginGraceTime. A second factor can delay "Accepted" for that long.
	maxHold         = 2 * time.Minute
	maxSSHDAttempts = 256
)

// sshdAttempt is one failed attempt, and the kinds of line that have reported it.
type sshdAttempt struct {
	At    int64          `json:"at"` // Unix seconds
	User  string         `json:"user,omitempty"`
	PID   int            `json:"pid,omitempty"`
	Port  uint16         `json:"port,omitempty"`
	Lines login.EchoSort `json:"sorts"`
	// Ended is the time of the first of the endingLines, in Unix seconds.
	Ended int64 `json:"ended,omitempty"`
	// Held is the id of pam_unix's event, while no other line has reported the attempt.
	Held string `json:"held,omitempty"`
	// ByPassword is set for an accepted password, which a child process may have checked.
	ByPassword bool `json:"password,omitempty"`
}

// endingLines are written only after PAM has checked the password.
const endingLines = login.EchoPAMError | login.EchoFailed | login.EchoExceeded | login.EchoClosed | login.EchoAccepted

func newSSHDAttempt(e *login.Event) sshdAttempt {
	line := e.Link.Echo
	a := sshdAttempt{At: e.Time.Unix(), User: e.User, PID: line.PID, Port: line.Port, Lines: line.Sort}
	a.ByPassword = line.Sort == login.EchoAccepted && e.Method == login.Password
	if line.Sort == login.EchoPAM {
		a.Held = e.ID
	} else if line.Sort&endingLines != 0 {
		a.Ended = a.At
	}
	return a
}

// matches reports whether line, which is an attempt of one line, can be about the same attempt as a.
func (a *sshdAttempt) matches(line *sshdAttempt) bool {
	both := a.Lines | line.Lines
	bothHavePorts := a.Port != 0 && line.Port != 0
	samePID := a.PID == line.PID
	gap := time.Unix(line.At, 0).Sub(time.Unix(a.At, 0)).Abs()
	switch {
	case a.Lines&line.Lines != 0:
		return false
	case bothHavePorts && (a.Port != line.Port || !samePID):
		return false
	case a.User != "" && line.User != "" && !strings.EqualFold(a.User, line.User):
		return false
	case both&login.EchoAccepted != 0:
		sameConnection := samePID || a.ByPassword || line.ByPassword
		return both == login.EchoAccepted|login.EchoPAM && sameConnection && gap <= maxHold && a.fitsOrder(line)
	case bothHavePorts || (samePID && a.PID != 0):
		return gap <= maxConnectionTime
	case !samePID && both&login.EchoPAMError != 0 && a.Lines != login.EchoPAM && line.Lines != login.EchoPAM:
		return false // the connection's own process logs that error, so this is another connection
	}
	// PAM's lines have no port, and can come from a child process.
	return gap <= maxLineGap && (samePID || a.fitsOrder(line))
}

// fitsOrder reports false if one of the two is pam_unix's line, and the other had ended before it.
func (a *sshdAttempt) fitsOrder(line *sshdAttempt) bool {
	pam, other := a, line
	if line.Lines == login.EchoPAM {
		pam, other = line, a
	}
	return pam.Lines != login.EchoPAM || other.Ended == 0 || pam.At <= other.Ended
}

// sshdAttempts are the latest attempts from one IP address on one host.
type sshdAttempts []sshdAttempt

// sshdResult says what to do about a line.
type sshdResult struct {
	judge bool // the line is an event of its own
	hold  bool // it may be one
	// confirmed and disproved are the id of a held event that the line has decided.
	confirmed, disproved string
}

// add matches e's line with the attempts. lateness is how much older than e a line that is still to come may be.
func (all *sshdAttempts) add(e *login.Event, lateness time.Duration) sshdResult {
	line := newSSHDAttempt(e)
	accepted := line.Lines == login.EchoAccepted
	var match *sshdAttempt
	for i := range *all {
		a := &(*all)[i]
		better := match == nil || (a.PID == line.PID && match.PID != line.PID)
		if better && a.matches(&line) {
			match = a
		}
		// PAM leaves out a name that does not exist.
		if line.User == "" && line.Port == 0 && line.PID != 0 && a.PID == line.PID {
			line.User, e.User = a.User, a.User
		}
	}
	if match == nil {
		all.dropOlder(line.At - int64((maxConnectionTime+lateness)/time.Second))
		*all = append(*all, line)
		return sshdResult{judge: line.Held == "", hold: line.Held != ""}
	}
	held := match.Held
	match.Held = ""
	match.Lines |= line.Lines
	if match.Ended == 0 || (line.Ended != 0 && line.Ended < match.Ended) {
		match.Ended = line.Ended
	}
	if match.Port == 0 && line.Lines != login.EchoPAM {
		match.Port, match.PID = line.Port, line.PID
	}
	if accepted {
		return sshdResult{judge: true, disproved: held}
	}
	return sshdResult{confirmed: held}
}

func (all *sshdAttempts) dropOlder(oldest int64) {
	drop := max(len(*all)-maxSSHDAttempts, 0)
	for drop < len(*all) && (*all)[drop].At < oldest {
		drop++
	}
	*all = slices.Delete(*all, 0, drop)
}

func sshdKey(e *login.Event) detect.Key {
	return detect.Key{Name: "guesses/" + e.IP.String() + "/" + e.Link.Echo.Host, Keep: maxConnectionTime}
}

// dedupeSSHD is [sshdAttempts.add] on the attempts in the store. It returns the event to judge
// now, if any: e itself, or a held one that e confirms.
func (b *batch) dedupeSSHD(e *login.Event) *login.Event {
	result := change[sshdAttempts](b, sshdKey(e)).add(e, detect.Lateness)
	if result.disproved != "" {
		b.release(result.disproved)
	}
	switch {
	case result.judge:
		return e
	case result.hold:
		b.hold(e, maxHold)
	case result.confirmed != "":
		return b.release(result.confirmed)
	}
	return nil
}
