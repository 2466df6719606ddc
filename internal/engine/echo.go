package engine

import (
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// connectionLife is well above sshd's LoginGraceTime, 2 minutes by default.
	connectionLife = 10 * time.Minute
	// promptGap is how far apart the lines about one password can be.
	promptGap  = 30 * time.Second
	maxGuesses = 256
)

// guess is one try at sshd, and the sorts of line that have told of it.
type guess struct {
	At    int64          `json:"at"` // Unix seconds
	User  string         `json:"user,omitempty"`
	PID   int            `json:"pid,omitempty"`
	Port  uint16         `json:"port,omitempty"`
	Sorts login.EchoSort `json:"sorts"`
}

func (g *guess) toldBy(e *login.Event) bool {
	echo := e.Link.Echo
	if g.Sorts&echo.Sort != 0 || g.User != "" && e.User != "" && !strings.EqualFold(g.User, e.User) {
		return false
	}
	apart, samePID := e.Time.Sub(time.Unix(g.At, 0)).Abs(), g.PID == echo.PID
	if g.Port != 0 && echo.Port != 0 {
		return g.Port == echo.Port && samePID && apart <= connectionLife
	}
	// PAM's lines have no port, and can come from a child process.
	return apart <= promptGap || samePID && g.PID != 0 && apart <= connectionLife
}

// echoes reports whether e only repeats a guess that another line has told of.
func (b *batch) echoes(e *login.Event) bool {
	echo := e.Link.Echo
	guesses := change[[]guess](b, detect.Key{Name: "guesses/" + login.Hash(echo.Host, e.IP.String()), Keep: connectionLife})
	var match *guess
	for i := range *guesses {
		g := &(*guesses)[i]
		if g.toldBy(e) && (match == nil || g.PID == echo.PID && match.PID != echo.PID) {
			match = g
		}
		// PAM leaves out a name that does not exist.
		if e.User == "" && echo.Port == 0 && echo.PID != 0 && g.PID == echo.PID {
			e.User = g.User
		}
	}
	if match != nil {
		match.Sorts |= echo.Sort
		if match.Port == 0 && echo.Sort != login.EchoPAM {
			match.Port, match.PID = echo.Port, echo.PID
		}
		return true
	}
	recent := (*guesses)[max(len(*guesses)-maxGuesses, 0):]
	for len(recent) > 0 && e.Time.Sub(time.Unix(recent[0].At, 0)) > connectionLife+min(b.grace, detect.Lateness) {
		recent = recent[1:]
	}
	*guesses = append(recent, guess{e.Time.Unix(), e.User, echo.PID, echo.Port, echo.Sort})
	return false
}
