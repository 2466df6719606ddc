// Package applog reads sign-ins from log lines: those of sshd, Keycloak, nginx
// and Apache, and those of any application that an [Entry] describes.
//
// Call [Compile] once, then [Formats.Open] to get a [Parser] for each stream. A new
// built-in format takes one file and one item in builtIn.
//
// User names, paths and headers in a line are chosen by the client. So each format
// reads the address from the end of the line that such text cannot affect.
package applog

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// A format reports whether it recognizes the line, and passes the line's login, if any, to
// [Parser.emit]. Formats are tried until one emits an event or returns an error.
type format func(p *Parser, l *line) (known bool, err error)

func builtIn() []format {
	return []format{readSSHD, readKeycloak, readNginxError, readApacheError, readAccess}
}

// Formats is the set of line formats to try. It is safe for concurrent use.
type Formats struct {
	entries []compiled
}

// compiled is an [Entry] that is ready to read lines.
type compiled struct {
	files  []string
	http   bool
	logins format
	hints  format // nil without a join
}

// Compile returns the formats of the entries, followed by the built-in ones. An access line's
// X-Forwarded-For field is trusted when its peer is in proxies.
func Compile(entries []Entry, proxies login.Networks) (*Formats, error) {
	var f Formats
	var errs []error
	for i, e := range entries {
		for _, err := range e.Validate() {
			errs = append(errs, fmt.Errorf("logs[%d].%w", i, err))
		}
		if errs != nil {
			continue
		}
		c := compiled{files: e.Files, http: e.HTTP != nil}
		if c.http {
			c.logins = newLoginRequests(e, proxies).read
		} else {
			c.logins = newApplication(e).read
		}
		if e.Join != nil {
			c.hints = newAccessHints(e).read
		}
		f.entries = append(f.entries, c)
	}
	if errs != nil {
		return nil, errors.Join(errs...)
	}
	return &f, nil
}

// Claims reports whether an entry's file globs match this file.
func (f *Formats) Claims(name string) bool {
	return slices.ContainsFunc(f.entries, func(c compiled) bool { return c.claims(name) })
}

// claims matches each glob against every suffix of the file's absolute path, so that a
// relative glob matches wherever the folder is.
func (c compiled) claims(name string) bool {
	if full, err := filepath.Abs(name); err == nil {
		name = full
	}
	for tail, more := filepath.ToSlash(name), true; more; _, tail, more = strings.Cut(tail, "/") {
		for _, glob := range c.files {
			if ok, _ := path.Match(path.Clean(filepath.ToSlash(glob)), tail); ok {
				return true
			}
		}
	}
	return false
}

// Input describes one stream of lines.
type Input struct {
	// Name is what the entries' file globs are matched against.
	Name string
	// ModTime is when the stream was last written: now, for standard input and
	// live lines. For a file that grows, see [Parser.SetModTime].
	ModTime time.Time
	// Zone is used for timestamps that have none. Nil means the local zone.
	Zone *time.Location
	// Year is the year of the first timestamp that has none. Zero infers the year of each.
	Year int
	// Note, if not nil, is called once for each assumption or warning. The text never contains
	// data from the stream.
	Note func(string)
}

// Open returns a parser for one stream.
func (f *Formats) Open(in Input) *Parser {
	p := &Parser{in: in, noted: map[string]bool{}, calendar: calendar{year: in.Year}}
	p.SetModTime(in.ModTime)
	for _, c := range f.entries {
		claimed := c.claims(in.Name)
		if len(c.files) > 0 && !claimed {
			continue
		}
		p.claimed = p.claimed || claimed
		p.readsAccess = p.readsAccess || c.http
		p.logins = append(p.logins, c.logins)
		if c.hints != nil {
			p.hints = append(p.hints, c.hints)
		}
	}
	p.logins = append(p.logins, builtIn()...)
	return p
}
