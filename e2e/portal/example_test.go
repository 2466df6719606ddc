package portal_test

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

func TestExampleApplication(t *testing.T) {
	program := filepath.Join(t.TempDir(), "shop")
	if output, err := exec.Command("go", "build", "-o", program, testenv.Root(t, "examples/app")).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	// Everything comes from loopback, so another browser alone must reach the honeypot's band.
	s := start(t, "KNOCKWATCH_RISK_CHALLENGE=20", "KNOCKWATCH_RISK_FAILURE_BUDGET=2")
	cmd := exec.Command(program, "-listen", "127.0.0.1:0", "-knockwatch", s.URL)
	cmd.Env = []string{"KNOCKWATCH_TOKEN=" + strings.TrimSpace(s.Run("token", "create", "shop", "--scope", "ingest").Stdout)}
	output := background(t, cmd)
	printed := func(pattern string, n int) string {
		var all [][]string
		binary.Eventually(t, "the shop prints "+pattern, func() bool {
			all = regexp.MustCompile(pattern).FindAllStringSubmatch(output(), -1)
			return len(all) >= n
		})
		return all[n-1][1]
	}
	shop, secret := printed(`is at (\S+)`, 1), printed(`password (\w+)\n`, 1)
	first := browser.Open(t)
	open := func(agent string) *browser.Tab {
		tab := at(first.Stranger(), home, agent, "en")
		tab.Go(shop)
		return tab
	}
	logIn := func(tab *browser.Tab, password, says string) {
		t.Helper()
		tab.Type("[name=user]", "demo")
		tab.Type("[name=password]", password)
		tab.Submit("button")
		tab.WaitText(says)
	}

	logIn(open(chrome), secret, "Welcome, demo")
	logIn(open(firefox), secret, "Welcome, demo")
	s.wantLatest(20, login.Allow)

	bot := open(firefox)
	bot.Run(trap + ".dataset.timestamp")
	logIn(bot, secret, "Wrong name or password")
	s.wantLatest(20, login.Deny)

	careful := open(firefox)
	careful.NoScripts()
	careful.Go(shop)
	logIn(careful, secret, "The code that we mailed you")
	careful.Type("[name=code]", printed(`code is (\w+)`, 1))
	careful.Submit("button")
	careful.WaitText("Welcome, demo")
	if s.latest().MFA != login.MFAPassed {
		t.Errorf("the attempt is %+v", s.latest())
	}

	locked := open(chrome)
	for _, password := range []string{"guess", "guess", secret} {
		logIn(locked, password, "Wrong name or password")
	}
	locked.Type("[name=user]", "demo")
	locked.Submit("[formaction]")
	locked.Go(printed(`open (\S+)`, 1))
	locked.Submit("button")
	logIn(locked, secret, "Welcome, demo")

	for body, want := range map[string]int{"": 200, "{}": 200, `{"origin": "shop"}`: 400, `{"devise": "x"}`: 400} {
		if status, answer, err := s.Try(http.MethodPost, "/v1/challenges", body); status != want {
			t.Errorf("a challenge for %q: %d %.200s %v", body, status, answer, err)
		}
	}

	s.Stop()
	logIn(open(chrome), secret, "The code that we mailed you")
}
