package mail

import (
	"errors"
	"fmt"
	"slices"

	"github.com/wneessen/go-mail/smtp"
)

// auth signs in with a mechanism that the server offers. go-mail's own choice
// takes a connection that it did not dial for one without TLS.
type auth struct {
	smtp.Auth
	config Config
}

// Start sends the password itself only over TLS or to this machine.
func (a *auth) Start(server *smtp.ServerInfo) (string, []byte, error) {
	c := a.config
	switch {
	case slices.Contains(server.Auth, "PLAIN"):
		a.Auth = smtp.PlainAuth("", c.Username, c.Password, c.Host, false)
	case slices.Contains(server.Auth, "LOGIN"):
		a.Auth = smtp.LoginAuth(c.Username, c.Password, c.Host, false)
	case slices.Contains(server.Auth, "CRAM-MD5"):
		a.Auth = smtp.CRAMMD5Auth(c.Username, c.Password)
	default:
		return "", nil, fmt.Errorf("it offers none of PLAIN, LOGIN and CRAM-MD5, but %q; check smtp.tls, or leave smtp.username out", server.Auth)
	}
	mechanism, response, err := a.Auth.Start(server)
	if errors.Is(err, smtp.ErrUnencrypted) {
		err = errors.New("the password would travel in the clear; set smtp.tls to starttls or implicit")
	}
	return mechanism, response, err
}
