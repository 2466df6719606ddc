package portal_test

import (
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
