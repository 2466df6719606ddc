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

// guesses are the latest of one address at one host.
type guesses []guess

func (b *batch) echoes(e *login.Event) bool {
	key := detect.Key{Name: "guesses/" + e.IP.String() + "/" + e.Link.Echo.Host, Keep: connectionLife}
	return change[guesses](b, key).echoes(e, detect.Lateness)
}

// chamber holds the guesses of a replay, which needs no store for them.
type chamber struct {
	bySource map[origin]*guesses
	swept    time.Time
}

type origin struct {
	ip   netip.Addr
	host string
}

func (c *chamber) echoes(e *login.Event) bool {
	if e.Time.Sub(c.swept) > connectionLife {
		c.swept = e.Time
		since := e.Time.Add(-connectionLife).Unix()
		maps.DeleteFunc(c.bySource, func(_ origin, all *guesses) bool { return (*all)[len(*all)-1].At < since })
	}
	from := origin{e.IP, e.Link.Echo.Host}
	all := c.bySource[from]
	if all == nil {
		all = &guesses{}
		c.bySource[from] = all
	}
	return all.echoes(e, 0)
}

// echoes reports whether e only repeats a guess that another line has told of,
// and else adds it. lateness is how far behind e a line may still come.
func (all *guesses) echoes(e *login.Event, lateness time.Duration) bool {
	echo := e.Link.Echo
	var match *guess
	for i := range *all {
		g := &(*all)[i]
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
	old, since := max(len(*all)-maxGuesses, 0), e.Time.Unix()-int64((connectionLife+lateness)/time.Second)
	for old < len(*all) && (*all)[old].At < since {
		old++
	}
	*all = append(slices.Delete(*all, 0, old), guess{e.Time.Unix(), e.User, echo.PID, echo.Port, echo.Sort})
	return false
}
