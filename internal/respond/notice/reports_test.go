package notice_test

import (
	"strings"
	"testing"
	"time"
)

func (r *rig) sendReports() {
	r.must(r.Stats.RollUp(r.t.Context()))
	r.must(r.SendReports(r.t.Context()))
}

func TestTheDigestIsSentOnceBySeveralServers(t *testing.T) {
	r := newRig(t, "NOTIFY_MAIL_MIN_SEVERITY=CRITICAL")
	second := r.process("NOTIFY_MAIL_TO=" + operator)
	tick := func(after time.Duration) {
		r.sleep(after)
		r.sendReports()
		second.sendReports()
		r.work(0)
	}
	tick(0)
	r.signIn("sshd/mira", home)
	for range 30 {
		r.signIn("sshd/root", away, fails)
	}
	tick(7*day - 2*time.Hour)
	r.expect(operator)
	tick(time.Hour)
	tick(time.Hour)
	m := r.expect(operator, "Weekly digest: no sign that anyone got in")[0]
	for _, want := range []string{"1 succeeded, 30 failed", "Most tried: sshd/root", " (1)", "Last heard from: sshd"} {
		if !strings.Contains(m.Text, want) {
			t.Errorf("no %q in:\n%s", want, m.Text)
		}
	}
	t.Log(m.Text)
	tick(30 * day)
	tick(time.Hour)
	r.expect(operator, "Weekly digest: no sign-ins were seen")
}

func TestHowOftenTheDigestIsSent(t *testing.T) {
	for setting, want := range map[string]int{"weekly": 1, "daily": 8, "off": 0} {
		r := newRig(t, "NOTIFY_DIGEST="+setting, "TZ=Asia/Seoul")
		for range 8*4 + 1 {
			r.sendReports()
			r.work(0)
			r.sleep(6 * time.Hour)
		}
		if got := len(r.smtp.Mails()); got != want {
			t.Errorf("%s: %d digests in eight days, want %d", setting, got, want)
		}
	}
}

func TestSilentSources(t *testing.T) {
	r := newRig(t, "NOTIFY_DIGEST=off")
	// run has sshd send all the time, and the office on working days.
	run := func(d time.Duration, sshd, office bool) {
		for end := r.now().Add(d); r.now().Before(end); r.sleep(20 * time.Minute) {
			now := r.now()
			working := now.Weekday() != time.Saturday && now.Weekday() != time.Sunday && now.Hour() >= 9 && now.Hour() < 17
			if sshd {
				r.signIn("sshd/mira", home)
			}
			if office && working {
				r.signIn("office/mira", home)
			}
			r.sendReports()
		}
		r.work(0)
	}
	run(15*day, true, true)
	r.expect(operator)

	r.sleep(2 * day) // Knockwatch is down, and the sources are slow to come back
	run(3*time.Hour, false, false)
	run(5*day, true, true)
	r.expect(operator)

	run(8*time.Hour, false, true)
	r.expect(operator, "no sign-ins from sshd")
	run(2*day, false, true)
	r.expect(operator)

	run(7*day, true, false)
	r.expect(operator, "no sign-ins from office")
	run(8*time.Hour, false, false)
	r.expect(operator, "no sign-ins from sshd")
}

func TestTheDigestGivesNoAllClearWhileACaseIsOpen(t *testing.T) {
	r := newRig(t, "NOTIFY_DIGEST=daily")
	r.takeover("sshd/mira")
	r.work(time.Minute)
	r.expect(operator, "CRITICAL")
	r.sendReports()
	r.signIn("sshd/al", home)
	r.sleep(day)
	r.sendReports()
	r.work(0)
	r.expect(operator, "Daily digest: no new cases, and 1 still open")
}
