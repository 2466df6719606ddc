package engine_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func sso(kind login.Kind, outcome login.Outcome, workflow, name, userID string, after time.Duration) login.Event {
	e := event(kind, login.Principal{Type: login.SSOUser, App: "aws", Account: "111122223333", User: name, UserID: userID}, outcome, away, after)
	e.Link.Workflow = workflow
	return e
}

func challenge(workflow, name string, after time.Duration) login.Event {
	return sso(login.Hint, "", workflow, name, "", after)
}

func refusal(workflow, userID string, after time.Duration) login.Event {
	return sso(login.IdentityCenter, login.Failure, workflow, "", userID, after)
}

func TestIdentityCenter(t *testing.T) {
	const rule, alice = "identity_center_failures", "identity_center_failures ssouser/alice 3"
	check(t, []scenario{
		{"failures take the name of their challenge", rule, nil,
			events{challenge("a", "Alice", 0), refusal("a", "", s), refusal("a", "", m), challenge("b", "alice", 2*m), refusal("b", "", 3*m)}, alice},
		{"with no challenge they name nobody", rule, nil, events{refusal("a", "", 0), refusal("a", "", s), refusal("a", "", m)}, ""},
		{"another workflow's challenge lends nothing", rule, nil,
			events{challenge("a", "alice", 0), refusal("a", "", s), refusal("a", "", m), challenge("b", "bob", 2*m), refusal("b", "", 3*m)}, ""},
		{"name and id count together", rule, nil,
			events{challenge("a", "alice", 0), refusal("a", "", s), refusal("b", "id-1", m), refusal("c", "id-1", 2*m), sso(login.Hint, "", "d", "alice", "id-1", 3*m)}, alice},
		{"a success with only an id shows the name", "new_ip", nil,
			events{challenge("a", "alice", 0), sso(login.IdentityCenter, login.Success, "a", "", "id-1", s)}, "new_ip ssouser/alice 1"},
		{"the address is charged once", "ip_failures", nil,
			append(times(10, s, func(_ int, at time.Duration) login.Event { return refusal("a", "", at) }), challenge("a", "alice", -s)),
			"ip_failures ip/203.0.113.9 10"},
	})
}

func TestALateChallengeNamesTheStoredAttempt(t *testing.T) {
	r := newRig(t, nil)
	r.live(numbered(events{refusal("a", "", s), challenge("a", "alice", 0)})...)
	attempts, err := r.DB.Attempts(t.Context(), store.AttemptQuery{Page: store.Page{Limit: 9}})
	if err != nil || len(attempts) != 1 || attempts[0].Resource() != "ssouser/alice" {
		t.Errorf("attempts = %+v, %v", attempts, err)
	}
}

func TestTheFullCopyWins(t *testing.T) {
	full := signIn("alice", away, 0, id("shared"), func(e *login.Event) { e.Kind, e.AltID = login.Role, "own" })
	target := full
	target.Principal = login.Principal{Type: login.RoleUser, App: "aws", Account: "444455556666", User: "deploy", UserID: "caller"}
	target.Partial, target.AltID = true, "other"
	row := signIn("alice", away, 0, id("own"), func(e *login.Event) { e.Partial, e.Outcome = true, login.Unknown })
	check(t, []scenario{
		{"the target account's copy alone", "", nil, events{target}, "new_ip role/deploy 1"},
		{"both accounts' copies", "", nil, events{target, full}, "new_ip iamuser/alice 1"},
		{"both, in the global scope", "", scope("global"), events{target, full}, "new_ip iamuser/alice 1"},
		{"a spreadsheet's row and the record", "", nil, events{row, full}, "new_ip iamuser/alice 1"},
	})
	if counts := newRig(t, nil).replay(events{row, target, full}); counts.Logins != 1 || counts.Successes != 1 || counts.Duplicates != 2 {
		t.Errorf("counts = %+v", counts)
	}
}

func TestOneGuessCountsOnce(t *testing.T) {
	line := func(sort login.EchoSort, user string, pid int, port uint16, after time.Duration) login.Event {
		e := wrong(user, away, after, app("sshd"))
		e.Link.Echo = &login.Echo{Host: "web", PID: pid, Port: port, Sort: sort}
		return e
	}
	const invalid, pam, pamError, failed, closed = login.EchoInvalid, login.EchoPAM, login.EchoPAMError, login.EchoFailed, login.EchoClosed
	every := func(c detect.Rules) { c.Get(detect.IPFailures).Threshold = 1 }
	count := func(n int) string { return fmt.Sprint("ip_failures ip/203.0.113.9 ", n) }
	check(t, []scenario{
		{"one password", "ip_failures", every,
			events{line(invalid, "x", 1, 22, 0), line(pam, "", 1, 0, s), line(failed, "x", 1, 22, 3*s), line(closed, "x", 1, 22, m)}, count(1)},
		{"three passwords", "ip_failures", every,
			events{line(pam, "x", 1, 0, 0), line(failed, "x", 1, 22, 2*s), line(failed, "x", 1, 22, 9*s), line(failed, "x", 1, 22, 50*s), line(closed, "x", 1, 22, m)}, count(3)},
		{"keyboard-interactive, through a child process", "ip_failures", every,
			events{line(pam, "x", 2, 0, 0), line(pamError, "x", 1, 0, 2*s), line(closed, "x", 1, 22, 9*s)}, count(1)},
		{"two connections at once", "ip_failures", every,
			events{line(invalid, "x", 1, 22, 0), line(closed, "x", 2, 23, 0), line(closed, "x", 1, 22, s)}, count(2)},
		{"only pam_unix", "ip_failures", every, events{line(pam, "x", 1, 0, 0), line(pam, "x", 2, 0, s)}, count(2)},
		{"a port that is used again", "ip_failures", every, events{line(failed, "x", 1, 22, 0), line(closed, "x", 9, 22, m)}, count(2)},
	})

	// Only the order of the lines says which connection a child process belongs to.
	passwordsThenInteractive := numbered(events{
		line(pam, "x", 1, 0, 0), line(failed, "x", 1, 22, 2*s), line(failed, "x", 1, 22, 5*s), line(failed, "x", 1, 22, 6*s),
		line(pam, "x", 3, 0, 8*s), line(pamError, "x", 2, 0, 10*s), line(pam, "x", 4, 0, 11*s), line(pamError, "x", 2, 0, 13*s),
	})
	replayed, live := newRig(t, nil).replay(passwordsThenInteractive), newRig(t, nil).read(passwordsThenInteractive...)
	if replayed.Failures != 5 || live.Failures != 5 {
		t.Errorf("two connections made 5 guesses, but a replay counts %d and the server %d", replayed.Failures, live.Failures)
	}
}

func TestJoin(t *testing.T) {
	line := func(kind login.Kind, ip, request, user string, after time.Duration) login.Event {
		e := event(kind, login.Principal{App: "api", User: user}, login.Failure, ip, after)
		e.Link.Join = &login.Join{Entry: "api", Request: request, User: user, Window: 5 * s}
		return e
	}
	access := func(ip, request, user string, after time.Duration) login.Event {
		return line(login.Hint, ip, request, user, after)
	}
	failure := func(request string) login.Event { return line(login.Log, "", request, "123", 0) }
	for name, c := range map[string]struct {
		events
		charged string
	}{
		"by request id":               {events{failure("r1"), access(away, "r1", "123", 20*s), access(home, "r2", "123", 0)}, "203.0.113.9"},
		"by user, where lines agree":  {events{failure(""), access(away, "", "123", -5*s), access(away, "r1", "123", s), access(home, "", "123", 6*s), access(home, "", "9", 0)}, "203.0.113.9"},
		"where they do not":           {events{failure(""), access(away, "", "123", -s), access(home, "", "123", 5*s)}, ""},
		"another request is not this": {events{failure("r1"), access(home, "r2", "123", 0)}, ""},
		"no access line":              {events{failure("")}, ""},
	} {
		want := "account_failures api/123 1"
		if c.charged != "" {
			want += "; ip_failures ip/" + c.charged + " 1"
		}
		check(t, []scenario{{name, "", func(c detect.Rules) {
			c.Get(detect.IPFailures).Threshold, c.Get(detect.AccountFailures).Threshold = 1, 1
		}, slices.Clone(c.events), want}})
	}
}
