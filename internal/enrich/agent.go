package enrich

import (
	"hash/crc32"
	"strings"
	"sync/atomic"

	"github.com/knockwatch/knockwatch/internal/login"
)

// agentCache has one slot for each hash, so a client that sends a new agent every
// time can displace entries but not add any.
type agentCache [1024]atomic.Pointer[cachedAgent]

type cachedAgent struct {
	header string
	agent  login.Agent
}

func (c *agentCache) parse(header string) login.Agent {
	slot := &c[crc32.ChecksumIEEE([]byte(header))%uint32(len(c))]
	cached := slot.Load()
	if cached == nil || cached.header != header {
		cached = &cachedAgent{header, parseAgent(header)}
		slot.Store(cached)
	}
	return cached.agent
}

const other = "other"

// A product is a browser, tool or system. A user agent matches it if one of its tokens starts
// a word, and the version is the number after the token. In each table the first match wins,
// so a product comes before those that it imitates or is built on. Names are stored in users'
// histories: changing one makes a known device look new.
type product struct {
	name   string
	tokens []string
}

func named(name string, tokens ...string) product { return product{name, tokens} }

var programs = []product{
	named("headless chrome", "headlesschrome"),
	named("phantomjs", "phantomjs/"),
	named("terraform", "terraform/"),
	named("aws-cli", "aws-cli/"),
	named("boto3", "boto3/", "botocore/"),
	named("aws-sdk", "aws-sdk-"),
	named("curl", "curl/", "libcurl/"),
	named("wget", "wget/"),
	named("httpie", "httpie/"),
	named("postman", "postmanruntime/"),
	named("powershell", "powershell/", "windowspowershell/"),
	named("python-requests", "python-requests/"),
	named("python", "python-urllib/", "python-urllib3/", "python-httpx/", "python/"),
	named("go-http-client", "go-http-client/"),
	named("okhttp", "okhttp/"),
	named("java", "apache-httpclient/", "java-http-client/"),
	named("node", "axios/", "node-fetch", "undici"),
	named("perl", "libwww-perl/"),
	named("hydra", "hydra)"),
	named("sqlmap", "sqlmap/"),
	named("googlebot", "googlebot/"),
	named("bingbot", "bingbot/"),
}

var browsers = []product{
	named("edge", "edg/", "edge/", "edga/", "edgios/"),
	named("opera", "opr/", "opios/", "opt/", "opx/", "opera mini/", "opera/", "opera "),
	named("samsung", "samsungbrowser/"),
	named("yandex", "yabrowser/"),
	named("vivaldi", "vivaldi/"),
	named("whale", "whale/"),
	named("uc", "ucbrowser/"),
	named("duckduckgo", "duckduckgo/", "ddg/"),
	named("facebook", "fbav/", "fban/"),
	named("instagram", "instagram "),
	named("wechat", "micromessenger/"),
	named("google", "gsa/"),
	named("electron", "electron/"),
	named("firefox", "firefox/", "fxios/"),
	named("chrome", "chrome/", "crios/", "crmo/", "chromium/"),
	named("ie", "iemobile/", "iemobile ", "msie ", "trident/"),
	named("safari", "safari"),
}

var systems = []product{
	named("windows phone", "windows phone", "windows mobile"),
	named("windows", "windows", "win32", "win64", "winnt", "win9"),
	named("ios", "iphone;", "ipad;"),
	named("android", "android"),
	named("ios", "iphone", "ipad", "ipod", "ios ", "ios/", "ios;", "crios/", "fxios/", "edgios/"),
	named("chromeos", "cros "),
	named("macos", "macintosh", "mac os", "macos", "mac_os", "darwin"),
	named("bsd", "freebsd", "openbsd", "netbsd"),
	named("linux", "linux", "ubuntu", "debian", "fedora"),
}

func parseAgent(header string) login.Agent {
	ua := strings.ToLower(strings.TrimSpace(header))
	if ua == "" || ua == "-" { // access logs write "-" for none
		return login.Agent{}
	}
	var a login.Agent
	a.System, _ = match(systems, ua)
	if a.System == "macos" && strings.Contains(ua, "cfnetwork/") && !strings.Contains(ua, "mac") && !strings.Contains(ua, "x86_64") {
		a.System = "ios" // where apps name only the kernel, Darwin
	}
	a.Browser, a.Version = match(programs, ua)
	if a.Browser != other || isCrawler(ua) {
		a.Form = "bot"
		return a
	}

	a.Browser, a.Version = match(browsers, ua)
	switch {
	case a.Browser == "safari" && a.System != "macos" && a.System != "ios" && a.System != "windows":
		a.Browser, a.Version = other, "" // every WebKit browser says Safari
	case a.Browser == "safari", a.Browser == "opera" && strings.HasPrefix(ua, "opera/9.8") && !strings.Contains(ua, "opera mini/"):
		a.Version, _ = versionAfter(ua, "version/")
	case a.Browser == "ie" && strings.Contains(ua, "rv:11"):
		a.Version = "11"
	}
	a.Form = form(a.System, ua)
	return a
}

// isCrawler does not match a bare "bot", which would include Cubot phones.
func isCrawler(ua string) bool {
	return containsAny(ua, "bot/", "+http", "spider", "crawler") || strings.HasSuffix(ua, "bot")
}

func form(system, ua string) string {
	switch {
	case system == other:
		return other
	case strings.Contains(ua, "ipad"), system == "android" && !strings.Contains(ua, "mobi") && containsAny(ua, "safari/", "tablet"):
		return "tablet"
	case system == "android", system == "ios", system == "windows phone":
		return "mobile"
	}
	return "desktop"
}

func containsAny(s string, parts ...string) bool {
	for _, part := range parts {
		if strings.Contains(s, part) {
			return true
		}
	}
	return false
}

func match(products []product, ua string) (name, version string) {
	for _, s := range products {
		for _, token := range s.tokens {
			if version, found := versionAfter(ua, token); found {
				return s.name, version
			}
		}
	}
	return other, ""
}

// versionAfter finds token where no letter comes before it, and returns the digits after it.
func versionAfter(ua, token string) (version string, found bool) {
	for from := 0; ; {
		i := strings.Index(ua[from:], token)
		if i < 0 {
			return "", false
		}
		i += from
		from = i + len(token)
		if i > 0 && 'a' <= ua[i-1] && ua[i-1] <= 'z' {
			continue
		}
		rest := strings.TrimPrefix(ua[from:], "/")
		digits := len(rest) - len(strings.TrimLeft(rest, "0123456789"))
		return strings.Clone(rest[:min(digits, 8)]), true
	}
}
