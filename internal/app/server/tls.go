package server

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
	"time"
)

// certificateInterval is how often the certificate is read again, to pick up a renewed one.
const certificateInterval = time.Minute

// secure wraps the listener in TLS if the settings ask for it. While the files
// do not match, as in the middle of a renewal, the last good pair is served.
func (s *server) secure(ctx context.Context, listener net.Listener) (net.Listener, error) {
	if s.Config.TLS.Cert == "" {
		return listener, nil
	}
	var current atomic.Pointer[tls.Certificate]
	load := func() error {
		pair, err := s.Config.TLS.Load()
		if err == nil {
			current.Store(&pair)
		}
		return err
	}
	if err := load(); err != nil {
		return nil, err
	}
	s.every(ctx, certificateInterval, "read the certificate", load)
	return tls.NewListener(listener, &tls.Config{
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current.Load(), nil },
	}), nil
}
