package engine_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
)

func sshdLine(sort login.EchoSort, pid int, after time.Duration) login.Event {
	e := wrong("mira", away, after, app("sshd"))
	e.Method = login.Password
	e.Link.Echo = &login.Echo{Host: "web", PID: pid, Sort: sort}
	if sort != login.EchoPAM {
		e.Link.Echo.Port = uint16(pid)
	}
	if sort == login.EchoAccepted {
		e.Outcome = login.Success
	}
	return e
}

// read gives each line a transaction of its own, and does not wait for held ones.
func (r *rig) read(lines ...login.Event) (total engine.Counts) {
	r.t.Helper()
	for _, e := range lines {
		if e.Time.After(r.now) {
			r.now = e.Time
		}
		counts, err := r.Ingest(r.t.Context(), events{e}, nil)
		if err == nil {
			err = r.Settle(r.t.Context(), r.now)
		}
		if err != nil {
			r.t.Fatal(err)
		}
		total.Add(counts)
	}
	return total
}

func TestPAMsFailureBeforeAnAcceptedPasswordIsNotCounted(t *testing.T) {
	const pam, failed, accepted = login.EchoPAM, login.EchoFailed, login.EchoAccepted
	every := func(c detect.Rules) { c.Get(detect.IPFailures).Threshold = 1 }
	count := func(n int) string { return fmt.Sprint("ip_failures ip/203.0.113.9 ", n) }
	byKey := sshdLine(accepted, 2, s)
	byKey.Method = login.Key
	check(t, []scenario{
		{"in the same second", "ip_failures", every, events{sshdLine(pam, 1, 0), sshdLine(accepted, 1, 0)}, ""},
		{"with a slow directory", "ip_failures", every, events{sshdLine(pam, 1, 0), sshdLine(accepted, 1, 20*s)}, ""},
		{"through a child process", "ip_failures", every, events{sshdLine(pam, 2, 0), sshdLine(accepted, 1, s)}, ""},
		{"with a slow second factor", "ip_failures", every, events{sshdLine(pam, 2, 0), sshdLine(accepted, 1, 70*s)}, ""},
		{"two at once", "ip_failures", every,
			events{sshdLine(pam, 1, 0), sshdLine(pam, 2, 0), sshdLine(accepted, 2, s), sshdLine(accepted, 1, 2*s)}, ""},
		{"two wrong passwords and the right one", "ip_failures", every,
			events{sshdLine(pam, 1, 0), sshdLine(failed, 1, 2*s), sshdLine(failed, 1, 6*s), sshdLine(accepted, 1, 9*s)}, count(2)},
		{"a wrong password beside a right one", "ip_failures", every,
			events{sshdLine(pam, 1, 0), sshdLine(pam, 2, 0), sshdLine(accepted, 2, s), sshdLine(failed, 1, 2*s)}, count(1)},
		{"an earlier success", "ip_failures", every, events{sshdLine(accepted, 1, 0), sshdLine(pam, 2, s)}, count(1)},
		{"a much later success", "ip_failures", every, events{sshdLine(pam, 1, 0), sshdLine(accepted, 2, 130*s)}, count(1)},
		{"another connection's key", "ip_failures", every, events{sshdLine(pam, 1, 0), byKey}, count(1)},
	})

	// Many connections, so that a replay's events wait behind each other.
	lines := numbered(slices.Concat(
		times(600, s, func(i int, at time.Duration) login.Event { return sshdLine(pam, i+1, at) }),
		times(600, s, func(i int, at time.Duration) login.Event { return sshdLine(accepted, i+1, at+3*s) }),
	))
	slices.SortFunc(lines, func(a, b login.Event) int { return engine.Compare(&a, &b) })
	want := engine.Counts{Logins: 600, Successes: 600}
	if replayed, live := newRig(t, nil).replay(lines), newRig(t, nil).read(lines...); replayed != want || live != want {
		t.Errorf("replayed %+v and live %+v, want %+v", replayed, live, want)
	}
}

func TestAWrongPasswordIsNotKeptWaiting(t *testing.T) {
	var lines events
	for i := range 10 {
		at := time.Duration(i) * s
		lines = append(lines, sshdLine(login.EchoPAM, i+1, at), sshdLine(login.EchoFailed, i+1, at))
	}
	r := newRig(t, nil)
	if counts := r.read(numbered(lines)...); counts.Failures != 10 || !r.blocks(away) {
		t.Errorf("got %+v, and blocked is %v", counts, r.blocks(away))
	}
}
