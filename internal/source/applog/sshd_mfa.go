package applog

import (
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

const maxSecondSteps = 32

// secondSteps holds the latest sshd connections that have given the right password
// ("Partial password") and still owe another step of AuthenticationMethods.
type secondSteps []sshConnection

type sshConnection struct{ host, pid, user, source, port string }

func (all *secondSteps) start(l *line, m *sshLogin) {
	if len(*all) == maxSecondSteps {
		*all = slices.Delete(*all, 0, 1)
	}
	*all = append(*all, sshConnection{
		host:   strings.Clone(l.host),
		pid:    strings.Clone(l.pid),
		user:   strings.Clone(m.user),
		source: strings.Clone(m.source),
		port:   strings.Clone(m.port),
	})
}

// setMFA records the result of the second step on e, if its line is from one of the connections.
func (all *secondSteps) setMFA(e *login.Event, l *line, m *sshLogin) {
	i := slices.IndexFunc(*all, func(c sshConnection) bool {
		samePort := c.port == m.port || (m.port == "" && c.pid != "") // PAM's lines have no port
		return samePort && c.pid == l.pid && c.host == l.host && c.user == m.user && c.source == m.source
	})
	if i < 0 {
		return
	}
	if m.outcome == login.Success {
		e.MFA = login.MFAPassed
	} else {
		e.MFA = login.MFAFailed
		e.Method = login.Password
	}
	if m.outcome == login.Success || m.sort == login.EchoClosed {
		*all = slices.Delete(*all, i, i+1)
	}
}
