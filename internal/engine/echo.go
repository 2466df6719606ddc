package engine

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
)

// sshd logs one failed attempt in up to seven lines, such as "Invalid user", PAM's "authentication failure"
// and "Failed password". This file counts them once. The parser says in [login.Echo] what kind each line is.

const (
	// maxConnectionTime is well above sshd's LoginGraceTime, 2 minutes by default.
	maxConnectionTime = 10 * time.Minute
	// maxLineGap is how far apart the lines about one password can be.
	maxLineGap      = 30 * time.Second
	maxSSHDAttempts = 256
)

// sshdAttempt is one failed attempt, and the kinds of line that have reported it.
type sshdAttempt struct {
	At    int64          `json:"at"` // Unix seconds
	User  string         `json:"user,omitempty"`
	PID   int            `json:"pid,omitempty"`
	Port  uint16         `json:"port,omitempty"`
	Lines login.EchoSort `json:"sorts"`
}

// matches reports whether e can be another line about the same attempt.
func (a *sshdAttempt) matches(e *login.Event) bool {
	line := e.Link.Echo
	bothHavePorts := a.Port != 0 && line.Port != 0
	samePID := a.PID == line.PID
	switch {
	case a.Lines&line.Sort != 0:
		return false
	case bothHavePorts && (a.Port != line.Port || !samePID):
		return false
	case a.User != "" && e.User != "" && !strings.EqualFold(a.User, e.User):
		return false
	}
	gap := e.Time.Sub(time.Unix(a.At, 0)).Abs()
	if bothHavePorts || (samePID && a.PID != 0) {
		return gap <= maxConnectionTime
	}
	// PAM's lines have no port, and can come from a child process.
	return gap <= maxLineGap
}

// sshdAttempts are the latest attempts from one IP address on one host.
type sshdAttempts []sshdAttempt

// isRepeat reports whether e is about an attempt that another line has already reported. If not, it adds
// the attempt. lateness is how much older than e a line that is still to come may be.
func (all *sshdAttempts) isRepeat(e *login.Event, lateness time.Duration) bool {
	line := e.Link.Echo
	var match *sshdAttempt
	for i := range *all {
		a := &(*all)[i]
		better := match == nil || (a.PID == line.PID && match.PID != line.PID)
		if better && a.matches(e) {
			match = a
		}
		// PAM leaves out a name that does not exist.
		if e.User == "" && line.Port == 0 && line.PID != 0 && a.PID == line.PID {
			e.User = a.User
		}
	}
	if match != nil {
		match.Lines |= line.Sort
		if match.Port == 0 && line.Sort != login.EchoPAM {
			match.Port, match.PID = line.Port, line.PID
		}
		return true
	}
	oldest := e.Time.Unix() - int64((maxConnectionTime+lateness)/time.Second)
	drop := max(len(*all)-maxSSHDAttempts, 0)
	for drop < len(*all) && (*all)[drop].At < oldest {
		drop++
	}
	*all = append(slices.Delete(*all, 0, drop), sshdAttempt{e.Time.Unix(), e.User, line.PID, line.Port, line.Sort})
	return false
}

// isSSHDRepeat is [sshdAttempts.isRepeat] on the attempts in the store.
func (b *batch) isSSHDRepeat(e *login.Event) bool {
	key := detect.Key{Name: "guesses/" + e.IP.String() + "/" + e.Link.Echo.Host, Keep: maxConnectionTime}
	return change[sshdAttempts](b, key).isRepeat(e, detect.Lateness)
}

// sshdDeduper keeps the attempts of a replay outside the store, so that the [preparer] can drop repeats.
type sshdDeduper struct {
	attempts  map[sshdPeers]*sshdAttempts
	lastSweep time.Time
}

type sshdPeers struct {
	ip   netip.Addr
	host string
}

func (d *sshdDeduper) isRepeat(e *login.Event) bool {
	if d.attempts == nil {
		d.attempts = map[sshdPeers]*sshdAttempts{}
	}
	if e.Time.Sub(d.lastSweep) > maxConnectionTime {
		d.lastSweep = e.Time
		oldest := e.Time.Add(-maxConnectionTime).Unix()
		maps.DeleteFunc(d.attempts, func(_ sshdPeers, all *sshdAttempts) bool { return (*all)[len(*all)-1].At < oldest })
	}
	peers := sshdPeers{e.IP, e.Link.Echo.Host}
	all := d.attempts[peers]
	if all == nil {
		all = &sshdAttempts{}
		d.attempts[peers] = all
	}
	return all.isRepeat(e, 0)
}
