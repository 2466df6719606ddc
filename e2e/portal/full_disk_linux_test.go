package portal_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

// A file size limit of zero stands in for the full disk.
func TestSessionsKeepWorkingOnAFullDisk(t *testing.T) {
	binary.SkipUnderRace(t, "a race report could not be written either")
	const idle = 6 * time.Second
	s := start(t, "KNOCKWATCH_PORTAL_SESSION_IDLE="+idle.String())
	link := linkPath.FindString(s.user("invite", email, "--role", "admin"))
	owner := portaltest.New(t, s.URL, home)
	owner.Get(link).Send("password", password)
	if err := unix.Prlimit(s.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: unix.RLIM_INFINITY}, nil); err != nil {
		t.Fatal(err)
	}

	// The session stays in use for longer than the idle timeout, with no renewal stored.
	for end := time.Now().Add(idle + time.Second); time.Now().Before(end); {
		for _, path := range []string{"/auth/verify", "/account", "/admin"} {
			time.Sleep(idle / 9)
			owner.Get(path).Says(http.StatusOK, "")
		}
	}
	if !strings.Contains(s.Output(), "cannot store a session's renewal") {
		t.Error("the log does not mention the failed renewals")
	}
	time.Sleep(idle)
	owner.Get("/auth/verify").Says(http.StatusUnauthorized, "Sign in")
}
