package engine

import (
	"slices"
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
	ports, samePID := g.Port != 0 && echo.Port != 0, g.PID == echo.PID
	if g.Sorts&echo.Sort != 0 || ports && (g.Port != echo.Port || !samePID) || g.User != "" && e.User != "" && !strings.EqualFold(g.User, e.User) {
		return false
	}
	apart := e.Time.Sub(time.Unix(g.At, 0)).Abs()
	if ports {
		return apart <= connectionLife
	}
	// PAM's lines have no port, and can come from a child process.
	return apart <= promptGap || samePID && g.PID != 0 && apart <= connectionLife
}

// echoes reports whether e only repeats a guess that another line has told of.
func (b *batch) echoes(e *login.Event) bool {
	echo := e.Link.Echo
	key := append(e.IP.AppendTo(append(make([]byte, 0, 128), "guesses/"...)), '/')
	guesses := change[[]guess](b, detect.Key{Name: string(append(key, echo.Host...)), Keep: connectionLife})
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
	old, since := max(len(*guesses)-maxGuesses, 0), e.Time.Unix()-int64((connectionLife+min(b.grace, detect.Lateness))/time.Second)
	for old < len(*guesses) && (*guesses)[old].At < since {
		old++
	}
	*guesses = append(slices.Delete(*guesses, 0, old), guess{e.Time.Unix(), e.User, echo.PID, echo.Port, echo.Sort})
	return false
}
