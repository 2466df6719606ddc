package account_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
)

func TestParseEmail(t *testing.T) {
	for typed, want := range map[string]string{
		" Ada@Example.COM ": ada, "o'neil+shop@example.com": "o'neil+shop@example.com",
		"": "", "ada": "", "Ada <ada@example.com>": "", ada + ",bob@example.com": "", ada + "\r\nBcc: bob@example.com": "",
		"аda@example.com": "", `"a b"@example.com`: "", "ada@[192.0.2.1]": "", strings.Repeat("a", 250) + "@example.com": "",
	} {
		if got, err := account.ParseEmail(typed); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v", typed, got, err)
		}
	}
}

func TestAnAdminAlwaysRemains(t *testing.T) {
	r := newFixture(t)
	links := make([]string, 2)
	for i := range links {
		link, err := r.SetupLink(t.Context())
		r.ok(err)
		links[i] = tokenOf(link)
	}
	r.ok(r.redeem(account.Setup, links[0], "laptop"))
	r.is(r.redeem(account.Setup, links[1], "phone"), account.ErrLink)
	r.ok(r.SetRole(t.Context(), ada, account.Admin))
	admins := make(chan string, 2)
	admins <- ada
	admins <- "new@example.com"
	if n := atOnce(2, account.ErrLastAdmin, func() error { return r.SetDisabled(t.Context(), <-admins, true) }); n != 1 {
		t.Errorf("%d of two admins who disable each other were refused", n)
	}
}

func TestALinkWorksOnceForItsPurposeAndInTime(t *testing.T) {
	r := newFixture(t)
	token := r.ask(account.Admit, ada)
	r.is(r.redeem(account.Reset, token, "phone"), account.ErrLink)
	r.is(r.redeem(account.Admit, "", "phone"), account.ErrLink)
	_, err := r.Inspect(t.Context(), account.Admit, token)
	r.ok(err)
	if n := atOnce(8, nil, func() error { return r.redeem(account.Admit, token, "phone") }); n != 1 {
		t.Errorf("it worked %d times", n)
	}
	token = r.ask(account.Reset, ada)
	r.pass(account.MailedLife)
	r.is(r.redeem(account.Reset, token, "phone"), account.ErrLink)

	token = r.ask(account.Reset, ada)
	r.ok(r.Delete(t.Context(), ada))
	r.ok(r.Add(t.Context(), ada, account.Ordinary, "someone else's"))
	r.is(r.redeem(account.Reset, token, "phone"), account.ErrLink)
}

func TestWhoIsMailedALink(t *testing.T) {
	r := newFixture(t)
	first := r.ask(account.Reset, ada)
	for n := 2; n <= 4; n++ {
		if sent := r.ask(account.Reset, ada) != ""; sent != (n <= 3) {
			t.Errorf("link %d of the hour is sent: %v", n, sent)
		}
	}
	r.ok(r.redeem(account.Reset, first, "laptop")) // a stranger's requests cancel no earlier link

	if _, purpose, _ := r.Request(t.Context(), account.Link{Purpose: account.Join, Email: ada}, false); purpose != account.Reset {
		t.Errorf("signing up twice gives a link to %s", purpose)
	}
	r.ok(r.SetDisabled(t.Context(), ada, true))
	if r.ask(account.Reset, ada) != "" || r.ask(account.Reset, "nobody@example.com") != "" {
		t.Error("a disabled or unknown account gets a link")
	}
}

func TestOnlyTheLatestInvitationCounts(t *testing.T) {
	r := newFixture(t)
	invite := func(role account.Role) string {
		link, err := r.Invite(t.Context(), "bob@example.com", role)
		r.ok(err)
		return tokenOf(link)
	}
	withdrawn := invite(account.Admin)
	r.ok(r.Withdraw(t.Context(), "bob@example.com"))
	r.is(r.redeem(account.Invite, withdrawn, "laptop"), account.ErrLink)
	replaced, latest := invite(account.Admin), invite(account.Viewer)
	r.is(r.redeem(account.Invite, replaced, "laptop"), account.ErrLink)
	r.pass(account.InvitationLife - time.Second)
	r.ok(r.redeem(account.Invite, latest, "laptop"))
	if u, _ := r.Find(t.Context(), "bob@example.com"); u.Role != account.Viewer || !u.Verified {
		t.Errorf("the user is %+v", u)
	}
}

func TestAClientOverItsLimitGetsOneLinkSent(t *testing.T) {
	r := newFixture(t)
	for _, want := range []bool{true, false} {
		link, _, err := r.Request(t.Context(), account.Link{Purpose: account.Admit, Email: ada}, true)
		if (link != "") != want || err != nil {
			t.Errorf("the link is %q, %v; want one: %v", link, err, want)
		}
	}
}

func TestANoticeIsRetriedAndThenSentOnce(t *testing.T) {
	r := newFixture(t)
	r.ok(r.SetRole(t.Context(), ada, account.Admin))
	r.ok(r.NotifyAdmins(t.Context(), "a change"))
	down := errors.New("the mail server is down")
	r.is(r.SendNotices(t.Context(), func(context.Context, string, account.Notice) error { return down }), down)
	sent := make(chan string, 16)
	for range 2 {
		r.pass(5 * time.Minute)
		atOnce(8, nil, func() error {
			return r.SendNotices(t.Context(), func(_ context.Context, to string, n account.Notice) error {
				sent <- to + ": " + n.Text
				return nil
			})
		})
	}
	if len(sent) != 1 || <-sent != ada+": a change" {
		t.Errorf("%d notices were sent, or the wrong one", len(sent))
	}
}
