package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/config"
)

const (
	// keyTask is the key's row on the health page.
	keyTask          = "match the portal's key to the store"
	keyCheckInterval = time.Minute
)

// besideStore names a file after the SQLite database, or else in the working folder.
func besideStore(cfg *config.Config, suffix string) string {
	if strings.Contains(cfg.Store, "://") {
		return "knockwatch" + suffix
	}
	return cfg.Store + suffix
}

// ReadKey returns the portal's key, from portal.key or else from the key file. It
// returns nil if there is neither.
func ReadKey(cfg *config.Config) (*account.Key, error) {
	if cfg.Portal.Key != "" {
		return account.NewKey(cfg.Portal.Key), nil
	}
	key, err := account.ReadKey(besideStore(cfg, ".key"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return key, err
}

// CheckKey is [account.Accounts.CheckKey], with an error that says what to do.
func CheckKey(ctx context.Context, cfg *config.Config, accounts *account.Accounts) error {
	err := accounts.CheckKey(ctx)
	if !errors.Is(err, account.ErrKeyMismatch) {
		return err
	}
	source := "portal.key"
	if cfg.Portal.Key == "" {
		source = "the file " + besideStore(cfg, ".key")
	}
	return fmt.Errorf("%w than the one in %s, so codes from authenticator apps do not work here. "+
		"Restore that key, and give every server the same portal.key. If it is lost, run: knockwatch config accept-key", err, source)
}

// loadKey reads or creates the key. A wrong one does not stop the server, since
// passwords, sessions and recovery codes work without it.
func (s *server) loadKey(ctx context.Context) (err error) {
	s.accounts.Key, err = ReadKey(s.Config)
	if err == nil && s.accounts.Key == nil {
		s.accounts.Key, err = account.LoadKey(besideStore(s.Config, ".key"))
	}
	if err != nil {
		return fmt.Errorf("the portal's key: %w; portal.key sets one without a file", err)
	}
	if err := s.accounts.RegisterKey(ctx); err != nil {
		return err
	}
	check := func() error { return CheckKey(ctx, s.Config, s.accounts) }
	problem := check()
	s.health.Report(keyTask, s.DB.Now(), problem)
	if problem != nil {
		s.Log.Warn(problem.Error())
	}
	s.every(ctx, keyCheckInterval, keyTask, check)
	return nil
}
