package respond_test

import (
	"fmt"
	"testing"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
)

const ssoStreak = "identity_center_failures"

func TestOneMailForEachStreak(t *testing.T) {
	r := newRig(t, nil)
	r.fail(20, "alice", identityCenter)
	r.errors["mail"] = errBusy
	r.expect(0, "mail alice@example.com")
	r.errors["mail"] = nil
	r.expect(s, "mail alice@example.com")
	r.fail(20, "alice", identityCenter)
	r.expect(h+s, "")
	r.fail(3, "alice", identityCenter)
	r.expect(0, "mail alice@example.com")
	r.shows(ssoStreak, "mail SUCCEEDED", "mail SUCCEEDED")
}

func TestAMailThatOutlastsItsLeaseIsNotSentAgain(t *testing.T) {
	r := newRig(t, nil)
	r.during["mail"] = func() {
		delete(r.during, "mail")
		r.sleep(m)
		if err := r.Drain(t.Context()); err != nil {
			t.Error(err)
		}
	}
	r.fail(3, "alice", identityCenter)
	r.expect(0, "mail alice@example.com")
}

func TestMailThatCannotBeSent(t *testing.T) {
	for want, c := range map[string]struct {
		call string
		err  error
	}{
		"mail FAILED: *policies are full": {"mail", errFinal},
		"mail FAILED: *throttled":         {"mail", errBusy},
		"mail SKIPPED: *no address":       {"email", &respond.SkipError{Reason: "no address"}},
	} {
		r := newRig(t, nil)
		r.errors[c.call] = c.err
		r.fail(3, "alice", identityCenter)
		r.work(0)
		r.fail(3, "alice", identityCenter)
		r.expect(25*h, "")
		r.shows(ssoStreak, want)
	}
}

func TestBurstsAreFolded(t *testing.T) {
	r := newRig(t, func(p *settings) { p.Webhook.MinSeverity = incident.High })
	sizes := func() (sizes []int) {
		for _, notice := range r.notices {
			sizes = append(sizes, len(notice.Items))
		}
		return sizes
	}
	r.fail(1, "old", succeeds, from(away), ago(2*h))
	r.fail(1, "alice", succeeds, from(away))
	r.work(0)
	r.fail(1, "bob", succeeds, from(away))
	r.fail(1, "low", from(away))
	r.work(0)
	for i := range 20 {
		r.fail(1, fmt.Sprint("u", i), succeeds, from(away))
		r.work(0)
	}
	r.errors["notify"] = errBusy
	r.work(10 * s)
	r.fail(1, "late", succeeds, from(away))
	r.errors["notify"] = nil
	r.work(0)
	r.work(30 * s)
	r.work(h)
	if got := fmt.Sprint(sizes()); got != "[2 20 20 1]" || r.notices[1].ID != r.notices[2].ID || r.notices[0].ID == r.notices[1].ID {
		t.Errorf("notices of %s items, want [2 20 20 1] with the retry under the same id", got)
	}
}

func TestAWithdrawnIncidentNotifiesNobody(t *testing.T) {
	r := newRig(t, nil)
	r.fail(3, "alice", identityCenter)
	r.fail(1, "alice", identityCenter, succeeds, from(home))
	r.fail(1, "alice", identityCenter, succeeds, from(home), ago(10*m))
	r.work(m)
	if len(r.notices) != 0 {
		t.Errorf("notices = %+v", r.notices)
	}
}
