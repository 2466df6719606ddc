// Package smtpfake is a real mail server on loopback, with TLS and AUTH, that
// keeps what it is sent. Start at [Start].
package smtpfake

import (
	"crypto/tls"
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	sender "github.com/knockwatch/knockwatch/internal/respond/mail"
)

// The only credentials that the server accepts.
const (
	Username = "knockwatch"
	Password = "smtp-password-for-tests-only"
)

// Server is the mail server. Its methods may be called from any goroutine.
type Server struct {
	config sender.Config

	mu       sync.Mutex
	down     bool
	refusals map[string]int
	attempts int
	mails    []Mail
	received func(Mail)
}

// Start starts a server that demands STARTTLS and AUTH, and ends with the test.
func Start(tb testing.TB) *Server { return StartWith(tb, "starttls") }

// StartWith is [Start] with another value of smtp.tls: "implicit" or "none".
func StartWith(tb testing.TB, mode string) *Server {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	s := &Server{refusals: map[string]int{}, config: sender.Config{
		Host: "127.0.0.1", Port: listener.Addr().(*net.TCPAddr).Port, Username: Username, Password: Password,
		From: "knockwatch@example.com", TLS: mode, CAFile: filepath.Join(tb.TempDir(), "ca.pem"),
	}}
	// httptest has a certificate for 127.0.0.1, which it shows only once started.
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	if err := os.WriteFile(s.config.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}), 0o600); err != nil {
		tb.Fatal(err)
	}
	secure := &tls.Config{Certificates: donor.TLS.Certificates, MinVersion: tls.VersionTLS12}

	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return &session{server: s}, nil }))
	server.Domain, server.ErrorLog = "localhost", log.New(io.Discard, "", 0)
	listener = gate{listener, s}
	switch mode {
	case "starttls":
		server.TLSConfig = secure
	case "implicit":
		listener = tls.NewListener(listener, secure)
	default:
		server.AllowInsecureAuth = true
	}
	go func() { _ = server.Serve(listener) }() // it ends when the listener is closed
	tb.Cleanup(func() {
		server.Close()
		listener.Close()
	})
	return s
}

// Config returns the settings that reach the server.
func (s *Server) Config() sender.Config { return s.config }

// Env is [Server.Config] as environment variables.
func (s *Server) Env() []string {
	c := s.config
	return []string{
		"KNOCKWATCH_SMTP_HOST=" + c.Host, "KNOCKWATCH_SMTP_PORT=" + strconv.Itoa(c.Port), "KNOCKWATCH_SMTP_USERNAME=" + c.Username,
		"KNOCKWATCH_SMTP_PASSWORD=" + c.Password, "KNOCKWATCH_SMTP_FROM=" + c.From, "KNOCKWATCH_SMTP_TLS=" + c.TLS,
		"KNOCKWATCH_SMTP_CA_FILE=" + c.CAFile,
	}
}

func (s *Server) locked(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

// Down makes the server drop every connection. It keeps its port, which another test could take.
func (s *Server) Down() { s.locked(func() { s.down = true }) }

// Up ends [Server.Down].
func (s *Server) Up() { s.locked(func() { s.down = false }) }

// Refuse answers a recipient with an SMTP code such as 550 or 451; 0 accepts it again.
func (s *Server) Refuse(to string, code int) { s.locked(func() { s.refusals[to] = code }) }

// Received calls hook when a mail is kept and its sender has not yet had the response.
func (s *Server) Received(hook func(Mail)) { s.locked(func() { s.received = hook }) }

// Attempts counts the connections so far, including those while it was down.
func (s *Server) Attempts() (n int) {
	s.locked(func() { n = s.attempts })
	return n
}

// Mails lists the mails so far, oldest first: all, or those to any of the addresses.
func (s *Server) Mails(to ...string) (mails []Mail) {
	s.locked(func() { mails = slices.Clone(s.mails) })
	return slices.DeleteFunc(mails, func(m Mail) bool {
		return len(to) > 0 && !slices.ContainsFunc(m.To, func(address string) bool { return slices.Contains(to, address) })
	})
}

type gate struct {
	net.Listener
	server *Server
}

func (g gate) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		if err != nil {
			return nil, err
		}
		var down bool
		g.server.locked(func() { g.server.attempts, down = g.server.attempts+1, g.server.down })
		if !down {
			return conn, nil
		}
		conn.Close()
	}
}

type session struct {
	server   *Server
	signedIn bool
	from     string
	to       []string
}

func (*session) AuthMechanisms() []string { return []string{sasl.Plain} }

func (s *session) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, username, password string) error {
		if s.signedIn = username == Username && password == Password; !s.signedIn {
			return smtp.ErrAuthFailed
		}
		return nil
	}), nil
}

func (s *session) Mail(from string, _ *smtp.MailOptions) error {
	if !s.signedIn {
		return &smtp.SMTPError{Code: 530, Message: "Authentication required"}
	}
	s.from = from
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	var code int
	s.server.locked(func() { code = s.server.refusals[to] })
	if code != 0 {
		return &smtp.SMTPError{Code: code, Message: "Mailbox unavailable"}
	}
	s.to = append(s.to, to)
	return nil
}

func (s *session) Data(r io.Reader) error {
	raw, err := io.ReadAll(r)
	m, parseErr := parse(raw)
	if err := errors.Join(err, parseErr); err != nil {
		return err
	}
	m.From, m.To = s.from, s.to
	var hook func(Mail)
	s.server.locked(func() { s.server.mails, hook = append(s.server.mails, m), s.server.received })
	if hook != nil {
		hook(m)
	}
	return nil
}

func (s *session) Reset()      { s.from, s.to = "", nil }
func (*session) Logout() error { return nil }
