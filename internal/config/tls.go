package config

import (
	"crypto/tls"
	"fmt"
)

// TLS holds the settings under "tls": the names of two PEM files.
type TLS struct {
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
}

// Load reads the files. Only serving needs them, so [Load] does not try: whoever
// runs another command may not be allowed to read the key.
func (t TLS) Load() (tls.Certificate, error) {
	pair, err := tls.LoadX509KeyPair(t.Cert, t.Key)
	if err != nil {
		return pair, AsFaults(fmt.Errorf("tls.cert, tls.key: %w; they name a PEM certificate chain and its private key", err))
	}
	return pair, nil
}

// Scheme returns "https" if a certificate is set, and otherwise "http".
func (t TLS) Scheme() string {
	if t.Cert == "" {
		return "http"
	}
	return "https"
}
