package portal

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
)

const (
	maxMailJobs = 1024
	mailWorkers = 4
	// drainTimeout is how long queued mail may delay a shutdown.
	drainTimeout = 5 * time.Second
	// noticePoll is how often the store is checked for notices, which commands queue too.
	noticePoll = 2 * time.Second
)

// Mailer sends a mail.
type Mailer interface {
	Send(ctx context.Context, m mail.Message) error
}

// MailFolder is the [Mailer] of a server with no SMTP. It writes text files.
type MailFolder struct {
	Path string
	Log  *slog.Logger
}

// Send writes a file that only its owner can read, whole or not at all.
func (f MailFolder) Send(_ context.Context, m mail.Message) error {
	if err := os.MkdirAll(f.Path, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(f.Path, time.Now().UTC().Format("20060102-150405.000000")+"-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = fmt.Fprintf(file, "To: %s\nSubject: %s\n\n%s", m.To, m.Subject, m.Text)
	name := file.Name() + ".txt"
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), name)
	}
	if err == nil {
		f.Log.Info("smtp.host is not set, so a mail was written to a file", "to", m.To, "file", name)
	}
	return err
}

// MailIsLocal reports whether mail goes to a [MailFolder], so that pages can say where to find it.
func (p *Portal) MailIsLocal() bool {
	_, local := p.Mailer.(MailFolder)
	return local
}

// Run sends mail until ctx ends, and then briefly what is still queued. Mail with a link
// is queued only in memory, because the store must not hold its token.
func (p *Portal) Run(ctx context.Context) {
	work, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	context.AfterFunc(ctx, func() { time.AfterFunc(drainTimeout, stop) })
	var running sync.WaitGroup
	for range mailWorkers {
		running.Go(func() {
			for work.Err() == nil && (ctx.Err() == nil || len(p.mailJobs) > 0) {
				select {
				case job := <-p.mailJobs:
					if err := job(work); err != nil {
						p.Log.Error("cannot send the portal's mail", "error", err)
					}
				case <-ctx.Done():
				}
			}
		})
	}
	p.sendNotices(ctx)
	running.Wait()
}

// sendNotices sends the stored notices until ctx ends.
func (p *Portal) sendNotices(ctx context.Context) {
	send := func(ctx context.Context, to string, n account.Notice) error {
		return p.send(ctx, to, letter{Subject: n.Subject, Text: n.Text, After: n.Advice})
	}
	for failing := false; ctx.Err() == nil; {
		err := p.Accounts.SendNotices(ctx, send)
		if err != nil && !failing && ctx.Err() == nil {
			p.Log.Error("cannot send a notice about an account; it will be retried", "error", err)
		}
		failing = err != nil
		select {
		case <-time.After(noticePoll):
		case <-ctx.Done():
		}
	}
}

// enqueue queues a job for [Portal.Run], or returns [account.ErrBusy].
func (p *Portal) enqueue(job func(context.Context) error) error {
	select {
	case p.mailJobs <- job:
		return nil
	default:
		return account.ErrBusy
	}
}

func (p *Portal) sendLater(to string, l letter) {
	if p.enqueue(func(ctx context.Context) error { return p.send(ctx, to, l) }) != nil {
		p.Log.Error("an email was dropped because too many are waiting", "to", to)
	}
}

// sendCode is the flow's [account.SendCode]. It waits, so that the page can report a failure.
func (p *Portal) sendCode(ctx context.Context, to, code string, e *login.Event) error {
	if err := p.send(ctx, to, codeLetter(code, e)); err != nil {
		p.Log.Error("cannot mail a sign-in code", "error", err)
		return account.Refusal("we need to email you a code, but could not; try again later, or tell whoever runs this site")
	}
	return nil
}

var letterHTML = template.Must(template.New("").Parse(`<!DOCTYPE html>
<html lang="en"><body style="font-family:system-ui,sans-serif;line-height:1.5;color:#171b26;max-width:32em">
<h1 style="font-size:1.25em">{{.Subject}}</h1>
<p>{{.Text}}</p>
{{with .Code}}<p style="font-size:1.8em;font-weight:700;letter-spacing:.15em">{{.}}</p>
{{end}}{{with .Link}}<p><a href="{{.}}" style="display:inline-block;padding:.6em 1.1em;border-radius:8px;background:#4650dd;color:#fff;text-decoration:none">{{$.Subject}}</a></p>
{{end}}<p style="color:#596175">{{.After}}</p>
</body></html>
`))

func (p *Portal) send(ctx context.Context, to string, l letter) error {
	var html strings.Builder
	if err := letterHTML.Execute(&html, l); err != nil {
		return err
	}
	parts := slices.DeleteFunc([]string{l.Text, l.Code, l.Link, l.After}, func(s string) bool { return s == "" })
	return p.Mailer.Send(ctx, mail.Message{
		To: to, Subject: l.Subject + " (" + p.site.Hostname() + ")", Text: strings.Join(parts, "\n\n") + "\n", HTML: html.String(),
	})
}
