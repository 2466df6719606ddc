package mail_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

const alice, bob = "alice@example.com", "bob@example.com"

func client(t *testing.T, config mail.Config) *mail.Client {
	t.Helper()
	c, err := mail.New(config)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func permanent(err error) bool {
	_, ok := errors.AsType[*respond.PermanentError](err)
	return ok
}

func TestSendsInEveryTLSMode(t *testing.T) {
	for _, mode := range []string{"starttls", "implicit", "none"} {
		server := smtpfake.StartWith(t, mode)
		c := client(t, server.Config())
		if err := c.Check(t.Context())[0].Err; err != nil || len(server.Mails()) != 0 {
			t.Fatalf("%s: check: %v, %d mails", mode, err, len(server.Mails()))
		}
		sent := mail.Message{To: "Alice <" + alice + ">", Subject: "안녕", Text: "one\n.\n둘\n", HTML: "<p>one</p>"}
		if err := c.Send(t.Context(), sent); err != nil {
			t.Fatalf("%s: %v", mode, err)
		}
		if got := server.Mails(alice)[0]; got.Subject != sent.Subject || got.Text != sent.Text || got.HTML != sent.HTML {
			t.Errorf("%s: got %+v", mode, got)
		}
	}
}

func TestMessageIDFollowsTheID(t *testing.T) {
	server := smtpfake.Start(t)
	var ids []string
	for i, id := range []string{"a", "a", "b", "", ""} {
		if err := client(t, server.Config()).Send(t.Context(), mail.Message{ID: id, To: alice, Text: "x"}); err != nil {
			t.Fatal(err)
		}
		ids = append(ids, server.Mails()[i].Header.Get("Message-ID"))
	}
	if ids[0] != ids[1] || ids[1] == ids[2] || ids[3] == ids[4] || !strings.HasSuffix(ids[0], "@example.com>") {
		t.Errorf("ids = %q", ids)
	}
}

func TestFailuresNameTheirCause(t *testing.T) {
	type config = mail.Config
	for name, c := range map[string]struct {
		mode      string
		spoil     func(*smtpfake.Server, *config)
		says      string
		permanent bool
	}{
		"no such mailbox": {"starttls", func(s *smtpfake.Server, _ *config) { s.Refuse(alice, 550) }, "550", true},
		"greylisted":      {"starttls", func(s *smtpfake.Server, _ *config) { s.Refuse(alice, 451) }, "451", false},
		"down":            {"starttls", func(s *smtpfake.Server, _ *config) { s.Down() }, "mail server 127.0.0.1:", false},
		"wrong password":  {"starttls", func(_ *smtpfake.Server, c *config) { c.Password += "!" }, "smtp.password", true},
		"no credentials":  {"starttls", func(_ *smtpfake.Server, c *config) { c.Username = "" }, "smtp.username", true},
		"unknown issuer":  {"starttls", func(_ *smtpfake.Server, c *config) { c.CAFile = "" }, "smtp.ca_file", false},
		"no STARTTLS":     {"none", func(_ *smtpfake.Server, c *config) { c.TLS = "starttls" }, "smtp.tls", false},
		"not implicit":    {"starttls", func(_ *smtpfake.Server, c *config) { c.TLS = "implicit" }, "smtp.tls", false},
		"TLS is demanded": {"starttls", func(_ *smtpfake.Server, c *config) { c.TLS = "none" }, "smtp.tls", false},
	} {
		server := smtpfake.StartWith(t, c.mode)
		settings := server.Config()
		c.spoil(server, &settings)
		err := client(t, settings).Send(t.Context(), mail.Message{To: alice, Text: "x"})
		if err == nil || !strings.Contains(err.Error(), c.says) || permanent(err) != c.permanent ||
			strings.Contains(err.Error(), smtpfake.Password) || len(server.Mails()) != 0 {
			t.Errorf("%s: error = %v, permanent = %t", name, err, permanent(err))
		}
	}
}

func TestSilentServerEndsWithTheContext(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			t.Cleanup(func() { conn.Close() })
			cancel()
		}
	}()
	c := client(t, mail.Config{Host: "127.0.0.1", Port: listener.Addr().(*net.TCPAddr).Port, From: bob})
	if err := c.Send(ctx, mail.Message{To: alice}); err == nil || strings.Contains(err.Error(), "timeout") {
		t.Errorf("error = %v", err)
	}
}

func TestUsersTextStaysText(t *testing.T) {
	server := smtpfake.Start(t)
	c := client(t, server.Config())
	for _, to := range []string{"", alice + "\r\nBcc: " + bob, alice + ", " + bob} {
		if err := c.Send(t.Context(), mail.Message{To: to}); !permanent(err) {
			t.Errorf("to %q: error = %v", to, err)
		}
	}
	odd := "x\r\nBcc: " + bob + "\r\n\r\n<b>bold</b> =?utf-8?q?=0A?= " + strings.Repeat("y", 1000)
	inc := incident.Incident{Resource: odd, Summary: odd, Count: 3, Meta: incident.Meta{User: odd, Device: incident.Device{UA: odd}}}
	err := errors.Join(c.SendLetter(t.Context(), "id", alice, notice.FailureWarning(&inc)),
		c.Operators([]string{alice}).Notify(t.Context(), notice.Notice{ID: "n", Items: []notice.Item{notice.IncidentItem(&inc, "", "")}}))
	if err != nil || len(server.Mails()) != 2 {
		t.Fatalf("error = %v with %d mails", err, len(server.Mails()))
	}
	for _, m := range server.Mails() {
		if len(m.To) != 1 || m.Header.Get("Bcc") != "" || strings.ContainsAny(m.Subject, "\r\n") || strings.Contains(m.Text, "\nBcc") ||
			!strings.Contains(m.Text, `x\r\nBcc`) || strings.Contains(m.HTML, "<b>") || !strings.Contains(m.HTML, "&lt;b&gt;bold") {
			t.Errorf("got %+v", m)
		}
	}
}

func TestWarningSaysWhatWhenWhereAndWhatToDo(t *testing.T) {
	server := smtpfake.Start(t)
	at := time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)
	inc := incident.Incident{Count: 3, FirstSeen: at, LastSeen: at.Add(time.Minute), Meta: incident.Meta{User: "alice", IP: "203.0.113.9", Country: "KR"}}
	if err := client(t, server.Config()).SendLetter(t.Context(), "id", alice, notice.FailureWarning(&inc)); err != nil {
		t.Fatal(err)
	}
	m := server.Mails()[0]
	for _, want := range []string{"3 failed attempts", "2026-01-05 09:00:00 UTC", "203.0.113.9", "KR", "change your password"} {
		if !strings.Contains(m.Text, want) || !strings.Contains(m.HTML, want) {
			t.Errorf("%q is missing from\n%s\n%s", want, m.Text, m.HTML)
		}
	}
}

func TestOneBadMailboxDoesNotAffectTheOthers(t *testing.T) {
	server := smtpfake.Start(t)
	channel := client(t, server.Config()).Operators([]string{bob, alice})
	many := notice.Notice{ID: "n", Items: make([]notice.Item, 60)}
	server.Refuse(bob, 451)
	if err := channel.Notify(t.Context(), many); err == nil || permanent(err) {
		t.Fatalf("error = %v", err)
	}
	server.Refuse(bob, 550)
	if err := channel.Notify(t.Context(), many); !permanent(err) {
		t.Fatalf("error = %v", err)
	}
	if mails := server.Mails(); len(mails) != 1 || mails[0].To[0] != alice || !strings.Contains(mails[0].Text, "And 10 more") {
		t.Errorf("mails = %+v", mails)
	}
}
