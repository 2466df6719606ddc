package applog

import (
	"cmp"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Entry is one item of the logs setting. It describes either the login requests
// of an access log (HTTP), or an application's own lines (Pattern and Fields).
type Entry struct {
	Name  string   `yaml:"name"`
	App   string   `yaml:"app"`   // defaults to Name
	Files []string `yaml:"files"` // globs; with none, the entry is tried on all input

	HTTP *HTTP `yaml:"http"`

	Pattern string `yaml:"pattern"` // a regexp whose groups are named like the keys of Fields
	Fields  Fields `yaml:"fields"`

	// Success, Failure and UnknownUser list the values of the outcome group or
	// field that mean each. Outcome is for lines that hold no such value.
	Success     []string `yaml:"success"`
	Failure     []string `yaml:"failure"`
	UnknownUser []string `yaml:"unknown_user"`
	Outcome     string   `yaml:"outcome"`

	TimeLayout string `yaml:"time_layout"` // a Go layout, for timestamps that are not recognized
	Join       *Join  `yaml:"join"`
}

// Fields says where the parts of a login are in a JSON line, as gjson paths.
type Fields struct {
	Message   string `yaml:"message"` // the text that the pattern is applied to
	Time      string `yaml:"time"`
	User      string `yaml:"user"`
	IP        string `yaml:"ip"`
	Outcome   string `yaml:"outcome"`
	UserAgent string `yaml:"user_agent"`
	Request   string `yaml:"request"`

	Method     string `yaml:"method"`
	Host       string `yaml:"host"`
	Credential string `yaml:"credential"`
}

// HTTP says which lines of an access log are logins.
type HTTP struct {
	Paths   []string `yaml:"paths"`   // globs
	Methods []string `yaml:"methods"` // defaults to POST
	Failure []int    `yaml:"failure"`
	Success []int    `yaml:"success"`
}

// Join describes the access lines that supply the address for an entry's lines.
type Join struct {
	Pattern    string        `yaml:"pattern"`
	Fields     Fields        `yaml:"fields"`
	TimeLayout string        `yaml:"time_layout"`
	Window     time.Duration `yaml:"window"` // defaults to 5s
}

const (
	defaultWindow = 5 * time.Second
	// maxWindow bounds how long the engine has to remember every access line.
	maxWindow = 5 * time.Minute
)

// problems collects what is wrong with an entry.
type problems []error

func (f *problems) add(key, format string, args ...any) {
	*f = append(*f, fmt.Errorf("%s: %s", key, fmt.Sprintf(format, args...)))
}

// Validate returns all problems of the entry, each as "key: problem; remedy".
func (e Entry) Validate() []error {
	var f problems
	if strings.TrimSpace(e.Name) == "" {
		f.add("name", "is missing; name the entry after its application, like shop")
	}
	for _, glob := range e.Files {
		if _, err := path.Match(filepath.ToSlash(glob), ""); err != nil || glob == "" {
			f.add("files", "%q is not a valid glob; write it like /var/log/shop/*.log", glob)
		}
	}
	switch {
	case e.HTTP != nil:
		e.validateHTTP(&f)
	case e.Pattern == "" && e.Fields == Fields{}:
		f.add("pattern", "is missing; set a pattern for text lines, fields for JSON lines, or http for an access log")
	default:
		e.validateLines(&f)
		if e.Join != nil {
			e.validateJoin(&f)
		}
	}
	return f
}

func (e Entry) validateHTTP(f *problems) {
	if e.Pattern != "" || e.Fields != (Fields{}) || e.Join != nil || e.Outcome != "" || e.TimeLayout != "" || e.listsOutcomes() {
		f.add("http", "can be combined only with name, app and files; put statuses under http, and a pattern, fields or join in a separate entry")
	}
	if len(e.HTTP.Paths) == 0 {
		f.add("http.paths", "is missing; list where logins are sent, like [/login]")
	}
	for _, glob := range e.HTTP.Paths {
		if _, err := path.Match(glob, ""); err != nil || !strings.HasPrefix(glob, "/") || strings.Contains(glob, "?") {
			f.add("http.paths", "%q is not a valid path; write it like /login or /realms/*/token, with no host or query", glob)
		}
	}
	for _, method := range e.HTTP.Methods {
		if method == "" || strings.Trim(strings.ToUpper(method), "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "" {
			f.add("http.methods", "%q is not an HTTP method; write it like POST", method)
		}
	}
	if len(e.HTTP.Failure) == 0 {
		f.add("http.failure", "is missing; list the statuses returned for a wrong password, like [401]")
	}
	for _, status := range e.HTTP.Failure {
		if status < 100 || status > 599 {
			f.add("http.failure", "%d is not an HTTP status; write it like 401", status)
		}
	}
	for _, status := range e.HTTP.Success {
		if status < 100 || status > 599 {
			f.add("http.success", "%d is not an HTTP status; write it like 302", status)
		} else if slices.Contains(e.HTTP.Failure, status) {
			f.add("http.success", "%d is in http.failure too; keep it in one", status)
		}
	}
}

func (e Entry) listsOutcomes() bool { return len(e.Success)+len(e.Failure)+len(e.UnknownUser) > 0 }

func (e Entry) validateLines(f *problems) {
	if e.Outcome != "" && outcomeNamed(e.Outcome) == "" {
		f.add("outcome", "%q is not an outcome; use success, failure or unknown_user", e.Outcome)
	}
	seen := map[string]string{}
	for _, list := range e.outcomeLists() {
		for _, value := range list.values {
			key := string(list.outcome)
			if other, ok := seen[lowerTrim(value)]; ok && other != key {
				f.add(key, "%q is in %s too; keep it in one", value, other)
			}
			seen[lowerTrim(value)] = key
		}
	}
	validateLayout(f, "time_layout", e.TimeLayout)
	has, ok := validateExtractor(f, "", e.Pattern, e.Fields)
	if !ok {
		return
	}
	key := extractorKey(e.Pattern)
	if !has[partUser] && !has[partIP] && (e.Join == nil || !has[partRequest]) {
		f.add(key, "finds neither user nor ip; add a group such as (?P<ip>\\S+), or a path such as fields.ip")
	}
	if !has[partOutcome] && e.listsOutcomes() {
		f.add(key, "finds no outcome to compare with the listed values; add the group (?P<outcome>…) or fields.outcome")
	} else if !has[partOutcome] && e.Outcome == "" {
		f.add("outcome", "is missing; set it to failure if every matching line is one, or add the group (?P<outcome>…) or fields.outcome")
	}
}

func (e Entry) validateJoin(f *problems) {
	j := e.Join
	if j.Window < 0 || j.Window > maxWindow {
		f.add("join.window", "%s is not between 0s and 5m; use a few seconds, like 5s", j.Window)
	}
	validateLayout(f, "join.time_layout", j.TimeLayout)
	access, ok := validateExtractor(f, "join.", j.Pattern, j.Fields)
	if !ok {
		return
	}
	key := "join." + extractorKey(j.Pattern)
	if !access[partIP] {
		f.add(key, "finds no ip; add the group (?P<ip>\\S+) or join.fields.ip")
	}
	own, ok := validateExtractor(new(problems), "", e.Pattern, e.Fields)
	shared := (own[partUser] && access[partUser]) || (own[partRequest] && access[partRequest])
	if ok && !shared {
		f.add(key, "has nothing to join by; both the entry and its join must find user, or both request")
	}
}

func extractorKey(pattern string) string {
	if pattern != "" {
		return "pattern"
	}
	return "fields"
}

// validateExtractor returns which parts a pattern and fields find. It reports false if
// the pattern does not compile.
func validateExtractor(f *problems, prefix, pattern string, fields Fields) (has [parts]bool, ok bool) {
	for i, field := range fields.paths() {
		has[i] = field != ""
	}
	if pattern == "" {
		if fields.Message != "" {
			f.add(prefix+"fields.message", "has no pattern to apply to it; add a pattern or remove this key")
		}
		return has, true
	}
	re, err := compilePattern(pattern)
	if err != nil {
		f.add(prefix+"pattern", "%v; write it in RE2 syntax, between single quotes", err)
		return has, false
	}
	for _, name := range re.SubexpNames() {
		if i := slices.Index(partNames[:], name); i >= 0 {
			has[i] = true
		} else if name != "" {
			f.add(prefix+"pattern", "the group %q is unknown; use %s, or (?:…) for text that is not kept", name, strings.Join(partNames[:], ", "))
		}
	}
	return has, true
}

func validateLayout(f *problems, key, layout string) {
	if layout == "" {
		return
	}
	sample := time.Date(2021, time.November, 23, 19, 37, 0, 0, time.UTC)
	t, err := time.Parse(layout, sample.Format(layout))
	const needed = "01-02 15:04"
	if err != nil || t.Format(needed) != sample.Format(needed) {
		f.add(key, "%q must include month, day, hour and minute; "+
			"write 2 January 2006 15:04:05 -0700 as the log would, like 02.01.2006 15:04:05", layout)
	}
}

func (e Entry) app() string { return strings.ToLower(login.Text(cmp.Or(lowerTrim(e.App), e.Name))) }

type outcomeList struct {
	outcome login.Outcome
	values  []string
}

func (e Entry) outcomeLists() []outcomeList {
	return []outcomeList{{login.Success, e.Success}, {login.Failure, e.Failure}, {login.UnknownUser, e.UnknownUser}}
}

// outcomeNamed returns the outcome with that name, or "" if an entry cannot use it.
func outcomeNamed(name string) login.Outcome {
	if o := login.Outcome(lowerTrim(name)); o == login.Success || o.Guess() {
		return o
	}
	return ""
}

func lowerTrim(s string) string { return strings.ToLower(strings.TrimSpace(s)) }
