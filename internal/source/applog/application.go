package applog

import (
	"cmp"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// application is the format of an entry that has a pattern or fields.
type application struct {
	extractor
	app, layout string
	outcomes    map[string]login.Outcome // by the lower-case value of the outcome part
	join        *joinKey                 // nil without a join
}

func newApplication(e Entry) *application {
	a := &application{extractor: newExtractor(e.Pattern, e.Fields), app: e.app(), layout: e.TimeLayout}
	a.outcomes = map[string]login.Outcome{"": outcomeNamed(e.Outcome)}
	for _, list := range e.outcomeLists() {
		if !e.listsOutcomes() {
			a.outcomes[string(list.outcome)] = list.outcome
		}
		for _, value := range list.values {
			a.outcomes[lowerTrim(value)] = list.outcome
		}
	}
	if e.Join != nil {
		a.join = newJoinKey(e)
	}
	return a
}

func (a *application) read(p *Parser, l *line) (bool, error) {
	m := a.match(l)
	if !m.ok {
		return m.known, nil
	}
	outcome := a.outcomes[lowerTrim(m.values[partOutcome])]
	if outcome == "" {
		return m.known, nil
	}
	if m.broken() {
		return true, errBrokenJSON
	}
	e := login.Event{
		Outcome:    outcome,
		Principal:  login.Principal{App: a.app, User: undash(m.values[partUser])},
		IP:         address(m.values[partIP]),
		UserAgent:  undash(m.values[partUserAgent]),
		Method:     p.method(m.values[partMethod]),
		Host:       login.Text(undash(m.values[partHost])),
		Credential: login.Text(undash(m.values[partCredential])),
	}
	if a.join != nil && !e.IP.IsValid() {
		e.Link.Join = a.join.of(&m)
	}
	return true, p.emit(&e, m.values[partTime], a.layout)
}

// method reads the value of a method group or field. An application's own name for a
// method does not make the login unreadable: it is counted with no method.
func (p *Parser) method(value string) login.Method {
	name := undash(lowerTrim(value))
	method := login.Method(login.Text(name))
	if !method.Valid() {
		method = sshMethod(name)
	}
	if method == "" && name != "" {
		p.note("a logs entry found a method that is not password, key, passkey, federated or token; those logins are counted with no method")
	}
	return method
}

// joinKey is what an entry's error lines and access lines have in common.
type joinKey struct {
	entry  string
	window time.Duration
}

func newJoinKey(e Entry) *joinKey {
	return &joinKey{login.Text(e.Name), cmp.Or(e.Join.Window, defaultWindow)}
}

// of returns nil for a line that has neither a request id nor a user.
func (k *joinKey) of(m *match) *login.Join {
	request := undash(login.Text(m.values[partRequest]))
	user := undash(login.Text(strings.ToLower(m.values[partUser])))
	if request == "" && user == "" {
		return nil
	}
	return &login.Join{Entry: k.entry, Request: request, User: user, Window: k.window}
}

// accessHints is the format of the access lines of an entry's join.
type accessHints struct {
	extractor
	app, layout string
	join        *joinKey
}

func newAccessHints(e Entry) *accessHints {
	return &accessHints{newExtractor(e.Join.Pattern, e.Join.Fields), e.app(), e.Join.TimeLayout, newJoinKey(e)}
}

// read never fails: an access line is not a login, so a bad one loses only a hint.
func (h *accessHints) read(p *Parser, l *line) (bool, error) {
	m := h.match(l)
	if !m.ok {
		return m.known, nil
	}
	e := login.Event{Kind: login.Hint, Principal: login.Principal{App: h.app}, IP: address(m.values[partIP])}
	e.Link.Join = h.join.of(&m)
	if e.Link.Join == nil || !e.IP.IsValid() || m.broken() {
		return m.known, nil
	}
	if p.emit(&e, m.values[partTime], h.layout) != nil {
		p.note("some access lines of a join have no readable timestamp, so their addresses are not used; check the join's time and time_layout")
	}
	return true, nil
}
