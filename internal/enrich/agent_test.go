package enrich

import (
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	blink         = " AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 "
	webKit        = " AppleWebKit/605.1.15 (KHTML, like Gecko) "
	iPhone        = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X)" + webKit
	android       = "Mozilla/5.0 (Linux; Android 10; K)"
	windowsChrome = "Mozilla/5.0 (Windows NT 10.0; Win64; x64)" + blink + "Safari/537.36"
)

var agents = []struct{ header, want string }{
	{windowsChrome, "windows|chrome 140 desktop"},
	{windowsChrome + " Edg/141.0.0.0", "windows|edge 141 desktop"},
	{windowsChrome + " OPR/122.0.0.0", "windows|opera 122 desktop"},
	{"Mozilla/5.0 (Windows NT 10.0; Trident/7.0; rv:11.0) like Gecko", "windows|ie 11 desktop"},
	{"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7)" + webKit + "Version/26.0 Safari/605.1.15", "macos|safari 26 desktop"},
	{"Mozilla/5.0 (X11; Ubuntu; Linux x86_64; rv:143.0) Gecko/20100101 Firefox/143.0", "linux|firefox 143 desktop"},
	{"Mozilla/5.0 (X11; Linux x86_64; rv:143.0) Gecko/20100101Firefox/143.0", "linux|firefox 143 desktop"},
	{"Mozilla/5.0 (X11; CrOS x86_64 14541.0.0)" + blink + "Safari/537.36", "chromeos|chrome 140 desktop"},
	{iPhone + "Version/18.6 Mobile/15E148 Safari/604.1", "ios|safari 18 mobile"},
	{iPhone + "CriOS/140.0.1.2 Mobile/15E148 Safari/604.1", "ios|chrome 140 mobile"},
	{iPhone + "FxiOS/143.0 Mobile/15E148 Safari/605.1.15", "ios|firefox 143 mobile"},
	{"Mozilla/5.0 (iPad; CPU OS 17_7 like Mac OS X)" + webKit + "Version/17.7 Mobile/15E148 Safari/604.1", "ios|safari 17 tablet"},
	{android + blink + "Mobile Safari/537.36", "android|chrome 140 mobile"},
	{android + blink + "Safari/537.36", "android|chrome 140 tablet"},
	{android + " SamsungBrowser/28.0" + blink + "Mobile Safari/537.36", "android|samsung 28 mobile"},
	{"Mozilla/5.0 (Linux; Android 13; CUBOT X70)" + blink + "Mobile Safari/537.36", "android|chrome 140 mobile"},
	{"Mozilla/5.0 (X11; Linux x86_64) HeadlessChrome/140.0.0.0 Safari/537.36", "linux|headless chrome 140 bot"},
	{"curl/8.14.1", "other|curl 8 bot"},
	{"python-requests/2.32.3", "other|python-requests 2 bot"},
	{"aws-cli/2.31.0 md/awscrt#0.27.6 ua/2.1 os/macos#24.6.0 lang/python#3.13.7", "macos|aws-cli 2 bot"},
	{"[aws-cli/1.42.0 Python/3.9.6 Darwin/24.6.0 botocore/1.40.0]", "macos|aws-cli 1 bot"},
	{windowsChrome + " (compatible; ExampleBot/1.0; +https://example.com)", "windows|other  bot"},
	{"Microsoft Scenarios 1f3a", "other|other  other"},
	{" - ", "  "},
}

func TestAgents(t *testing.T) {
	for _, tt := range agents {
		a := parseAgent(tt.header)
		if got := a.Summary() + " " + a.Version + " " + a.Form; got != tt.want {
			t.Errorf("%s\ngot %q, want %q", tt.header, got, tt.want)
		}
	}
}

func FuzzAgent(f *testing.F) {
	for _, tt := range agents {
		f.Add(tt.header)
	}
	f.Add("İ\xffChrome/" + strings.Repeat("9", 100))
	var cache agentCache
	f.Fuzz(func(t *testing.T, header string) {
		a := parseAgent(header)
		if (a != (login.Agent{}) && (a.Browser == "" || a.System == "" || a.Form == "")) || len(a.Version) > 8 || strings.Trim(a.Version, "0123456789") != "" {
			t.Errorf("got %+v", a)
		}
		if cached := cache.parse(header); cached != a {
			t.Errorf("the cache returns %+v for %+v", cached, a)
		}
	})
}
