package page

import (
	"fmt"
	"html/template"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/language/display"

	"github.com/knockwatch/knockwatch/internal/login"
)

// funcs can be called from every template, as can "asset" and "credits".
var funcs = template.FuncMap{
	"when":    func(t time.Time) template.HTML { return timeElement(t, "full") },
	"ago":     func(t time.Time) template.HTML { return timeElement(t, "relative") },
	"number":  Number,
	"text":    login.Printable,
	"device":  Device,
	"country": Country,
	"icon":    icon,
}

// timeElement writes t in UTC, for page.js to rewrite in the viewer's zone.
func timeElement(t time.Time, style string) template.HTML {
	if t.IsZero() {
		return "never"
	}
	t = t.UTC()
	return template.HTML(`<time datetime="` + t.Format("2006-01-02T15:04:05.000Z") + `" data-style="` + style + `">` +
		t.Format("2006-01-02 15:04:05 UTC") + `</time>`)
}

// Number writes an integer of any type with commas.
func Number(n any) string {
	digits := fmt.Sprint(n)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

var spellings = map[string]string{"ios": "iOS", "macos": "macOS", "chromeos": "ChromeOS", "aws-cli": "AWS CLI", "curl": "curl", "other": "", "": ""}

// Device returns "Chrome 131 on Windows", as much of it as is known, or nothing.
func Device(a login.Agent) string {
	spell := func(name string) string {
		if spelling, ok := spellings[name]; ok {
			return spelling
		}
		return strings.ToUpper(name[:1]) + name[1:]
	}
	browser, system := spell(a.Browser), spell(a.System)
	if _, err := strconv.Atoi(a.Version); err == nil && browser != "" {
		browser += " " + a.Version
	}
	if browser != "" && system != "" {
		return browser + " on " + system
	}
	return browser + system
}

// Country returns the English name for an ISO code, or else the code.
func Country(code string) string {
	if region, err := language.ParseRegion(code); err == nil && region.IsCountry() {
		if name := display.English.Regions().Name(region); name != "" {
			return name
		}
	}
	return code
}
