// Package mail sends mail over SMTP. [Client.Send] takes any message; the
// warnings to users and the notices to operators are built on it.
package mail

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	netmail "net/mail"
	"net/textproto"
	"os"
	"strconv"
	"strings"
	"time"

	gomail "github.com/wneessen/go-mail"
	"github.com/wneessen/go-mail/smtp"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
)

const (
	// stepTimeout is how long the server gets for each part of the exchange.
	stepTimeout = 30 * time.Second
	// maxSubject, in characters, keeps the header within SMTP's line of 998 bytes.
	maxSubject = 200
)

// Config holds the settings under "smtp".
type Config struct {
	Host     string `yaml:"host"`
	Port     int    `yaml:"port" max:"65535"`
	Username string `yaml:"username"`
	Password string `yaml:"password" secret:"true"`
	From     string `yaml:"from"`
	TLS      string `yaml:"tls" oneof:"starttls implicit none"`
	CAFile   string `yaml:"ca_file"` // PEM certificates to trust as well as the system's
}

// Message is one mail.
type Message struct {
	// ID makes the Message-ID, so that a mail sent again is recognized as the same.
	// If it is empty, the mail gets a new one.
	ID      string
	To      string // one address
	Subject string // line breaks and other control characters are escaped, as in \n
	Text    string
	HTML    string // optional; the caller escapes what goes into it
}

// Client sends through one server, on a new connection each time.
type Client struct {
	// Password, if set before the first use, is called for each connection
	// instead of smtp.password.
	Password func(context.Context) (string, error)

	config Config
	from   *netmail.Address
	tls    *tls.Config
}

// New connects to nothing. Its errors begin with the key of the setting at fault.
func New(config Config) (*Client, error) {
	from, err := netmail.ParseAddress(config.From)
	if err != nil {
		return nil, errors.New("smtp.from: needs an address, like knockwatch@example.com")
	}
	c := &Client{config: config, from: from, tls: &tls.Config{ServerName: config.Host, MinVersion: tls.VersionTLS12}}
	if config.CAFile == "" {
		return c, nil
	}
	certificates, err := os.ReadFile(config.CAFile)
	if err != nil {
		return nil, fmt.Errorf("smtp.ca_file: %w", err)
	}
	if c.tls.RootCAs, err = x509.SystemCertPool(); err != nil {
		c.tls.RootCAs = x509.NewCertPool()
	}
	if !c.tls.RootCAs.AppendCertsFromPEM(certificates) {
		return nil, fmt.Errorf("smtp.ca_file: %s contains no PEM certificate", config.CAFile)
	}
	return c, nil
}

// Send returns nil once the server has taken the mail. An invalid address or
// a 5xx answer is a [respond.PermanentError]. No error contains the password.
func (c *Client) Send(ctx context.Context, m Message) error {
	msg, err := c.build(m)
	if err != nil {
		return &respond.PermanentError{Err: err}
	}
	err = c.connect(ctx, func(client *gomail.Client, conn *smtp.Client) error { return client.SendWithSMTPClient(conn, msg) })
	if msg.IsDelivered() {
		return nil // whatever went wrong afterwards, sending it again would deliver it twice
	}
	return err
}

func (c *Client) build(m Message) (*gomail.Msg, error) {
	msg := gomail.NewMsg(gomail.WithNoDefaultUserAgent())
	to, err := netmail.ParseAddress(m.To)
	if err != nil || login.Printable(to.Address) != to.Address {
		return nil, fmt.Errorf("%q is not an email address", m.To)
	}
	msg.FromMailAddress(c.from)
	msg.ToMailAddress(to)
	subject := []rune(login.Printable(m.Subject))
	if len(subject) > maxSubject {
		subject = append(subject[:maxSubject-1], '…')
	}
	// A reader would decode "=?" in a subject of plain ASCII as the start of an encoded word.
	msg.Subject(strings.ReplaceAll(string(subject), "=?", "= ?"))
	msg.SetMessageIDWithValue(login.Hash(cmp.Or(m.ID, rand.Text())) + c.from.Address[strings.LastIndexByte(c.from.Address, '@'):])
	msg.SetGenHeader("Auto-Submitted", "auto-generated")
	msg.SetBodyString(gomail.TypeTextPlain, m.Text)
	if m.HTML != "" {
		msg.AddAlternativeString(gomail.TypeTextHTML, m.HTML)
	}
	return msg, nil
}

// connect calls use on a connection that has been secured and signed in to.
func (c *Client) connect(ctx context.Context, use func(*gomail.Client, *smtp.Client) error) (err error) {
	if c.Password != nil {
		c = new(*c)
		if c.config.Password, err = c.Password(ctx); err != nil {
			return err
		}
	}
	// go-mail watches ctx only while it dials, and leaves a connection open when
	// the greeting fails, so the connection is made and closed here.
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	dial := func(dialing context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(dialing, network, address)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		if c.config.TLS == "implicit" {
			return tls.Client(conn, c.tls), nil
		}
		return conn, nil
	}
	policy := gomail.NoTLS
	if c.config.TLS != "implicit" && c.config.TLS != "none" {
		policy = gomail.TLSMandatory
	}
	options := []gomail.Option{
		gomail.WithPort(c.config.Port), gomail.WithTimeout(stepTimeout), gomail.WithDialContextFunc(dial),
		gomail.WithTLSPolicy(policy), gomail.WithTLSConfig(c.tls), gomail.WithoutNoop(),
	}
	if c.config.Username != "" {
		options = append(options, gomail.WithSMTPAuthCustom(&auth{config: c.config}))
	}
	client, err := gomail.NewClient(c.config.Host, options...)
	if err != nil {
		return c.explain(err)
	}
	conn, err := client.DialToSMTPClientWithContext(ctx)
	if err != nil {
		return c.explain(err)
	}
	err = use(client, conn)
	_ = conn.Quit() // the outcome is known by now
	return c.explain(err)
}

func (c *Client) address() string {
	return net.JoinHostPort(c.config.Host, strconv.Itoa(c.config.Port))
}

// explain adds a hint on what to fix, and marks the errors that retrying will not fix.
func (c *Client) explain(err error) error {
	if err == nil {
		return nil
	}
	code, text := 0, err.Error()
	if reply, ok := errors.AsType[*textproto.Error](err); ok {
		code = reply.Code
	} else if refusal, ok := errors.AsType[*gomail.SendError](err); ok {
		code = refusal.ErrorCode()
	}
	if c.config.Password != "" {
		text = strings.ReplaceAll(text, c.config.Password, "[secret]")
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case code == 530 || code == 535:
		text += "; check smtp.username and smtp.password"
	case untrusted:
		text += "; check smtp.host, or name the issuer's certificate in smtp.ca_file"
	case plain || (code == 0 && (strings.Contains(text, "STARTTLS") || errors.Is(err, os.ErrDeadlineExceeded))):
		text += "; check that smtp.tls suits smtp.port: starttls for 587, implicit for 465"
	}
	err = fmt.Errorf("mail server %s: %s", c.address(), login.Printable(text))
	if code >= 500 {
		return &respond.PermanentError{Err: err}
	}
	return err
}

// Check signs in and names the sender, but sends nothing.
func (c *Client) Check(ctx context.Context) []respond.CheckResult {
	return []respond.CheckResult{{
		What: c.address() + " takes mail from " + c.from.Address,
		Err:  c.connect(ctx, func(_ *gomail.Client, conn *smtp.Client) error { return conn.Mail("<" + c.from.Address + ">") }),
	}}
}
