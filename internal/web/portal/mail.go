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
	"github.com/knockwatch/knockwatch/internal/respond/mail"
)

const (
	maxErrands = 1024
	couriers   = 4
	// lastErrands is how long the mail in hand gets at shutdown.
	lastErrands = 5 * time.Second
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

// MailIsLocal reports whether mail goes to a [MailFolder], where nobody would look for it untold.
func (p *Portal) MailIsLocal() bool {
	_, local := p.Mailer.(MailFolder)
	return local
}

// Run does the errands until ctx ends, and then briefly those that are left. They
// are not stored, since a mail holds a token that the store must not.
func (p *Portal) Run(ctx context.Context) {
	work, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	context.AfterFunc(ctx, func() { time.AfterFunc(lastErrands, stop) })
	var running sync.WaitGroup
	for range couriers {
		running.Go(func() {
			for work.Err() == nil && (ctx.Err() == nil || len(p.errands) > 0) {
				select {
				case errand := <-p.errands:
					if err := errand(work); err != nil {
						p.Log.Error("cannot send the portal's mail", "error", err)
					}
				case <-ctx.Done():
				}
			}
		})
	}
	running.Wait()
}

// later leaves an errand for [Portal.Run], or returns [account.ErrBusy].
func (p *Portal) later(errand func(context.Context) error) error {
	select {
	case p.errands <- errand:
		return nil
	default:
		return account.ErrBusy
	}
}

// notify mails word of something that has been done, and holds nothing up.
func (p *Portal) notify(to string, l letter) {
	if p.later(func(ctx context.Context) error { return p.send(ctx, to, l) }) != nil {
		p.Log.Error("a mail is dropped because too many are waiting", "to", to)
	}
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
