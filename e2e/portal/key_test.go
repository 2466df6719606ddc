package portal_test

import (
	"database/sql"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestAWrongKeyIsReportedUntilItIsFixed(t *testing.T) {
	const problem = "the store was set up with another key"
	s := start(t)
	admin := portaltest.New(t, s.URL, home)
	admin.Get(linkPath.FindString(s.user("invite", email, "--role", "admin"))).Send("password", password)
	restartAndExpect := func(wrong bool) {
		t.Helper()
		s.Stop()
		if check := s.Run("config", "check"); (check.Status != 0) != wrong || strings.Contains(check.Stderr, problem) != wrong {
			t.Errorf("config check: %+v", check)
		}
		logged := len(s.Output())
		s.Start()
		if log := s.Output()[logged:]; strings.Contains(log, problem) != wrong {
			t.Errorf("the log says:\n%s", log)
		}
		if health := admin.Get("/admin/health").Says(http.StatusOK, "key"); strings.Contains(health.Body, problem) != wrong {
			t.Errorf("the health page says %s", health)
		}
	}
	restartAndExpect(false)

	settings := s.Env
	s.Env = append(s.Env, "KNOCKWATCH_PORTAL_KEY="+strings.Repeat("k", 32))
	restartAndExpect(true)
	restartAndExpect(true)
	s.Env = settings
	restartAndExpect(false)

	if err := os.Remove(filepath.Join(s.Dir, "knockwatch.db.key")); err != nil {
		t.Fatal(err)
	}
	restartAndExpect(true)
	if accepted := s.Run("config", "accept-key"); accepted.Status != 0 {
		t.Fatalf("config accept-key: %+v", accepted)
	}
	restartAndExpect(false)
}

func TestConfigCheckCreatesNoFiles(t *testing.T) {
	dir := t.TempDir()
	check := binary.Run(t, dir, nil, "config", "check")
	if files, _ := filepath.Glob(filepath.Join(dir, "knockwatch*")); check.Status != 0 || len(files) > 0 {
		t.Errorf("%+v left %v", check, files)
	}
}

// An earlier version may still be serving from the store, and would refuse a migrated one.
func TestConfigCheckDoesNotMigrateTheStore(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "knockwatch.db")
	schema, err := os.ReadFile("../../internal/store/sqlstore/migrations/001_initial.sql")
	if err != nil {
		t.Fatal(err)
	}
	db, err := sql.Open("sqlite", path)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	_, err = db.ExecContext(t.Context(), strings.ReplaceAll(string(schema), ` COLLATE "C"`, "")+`;
		CREATE TABLE knockwatch_migrations (version INTEGER PRIMARY KEY);
		INSERT INTO knockwatch_migrations VALUES (1);
		INSERT INTO records (key, body) VALUES ('users/key-fingerprint', '"0123456789abcdef"')`)
	if err != nil {
		t.Fatal(err)
	}
	if check := binary.Run(t, dir, nil, "config", "check"); check.Status == 0 || !strings.Contains(check.Stderr, "another key") {
		t.Errorf("the key was not checked: %+v", check)
	}
	var version int
	err = db.QueryRowContext(t.Context(), `SELECT MAX(version) FROM knockwatch_migrations`).Scan(&version)
	if err != nil || version != 1 {
		t.Errorf("the store's format is now %d: %v", version, err)
	}
}
