// Package applog reads sign-ins from log lines: those of sshd, Keycloak, nginx
// and Apache, and those of any application that an [Entry] describes.
//
// Start at [Compile], then [Formats.Open] a [Parser] for each stream. A built-in
// format is one file, and one item of builtIn.
//
// User names, paths and headers in a line are the client's own text. Each format
// finds the address from a side of the line that such text cannot reach.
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

// A format reports whether it knows the line, and passes the login that the line
// tells of, if any, to [Parser.emit]. The first to emit or fail has the line.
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

// Compile gives the formats of the entries, followed by the built-in ones. An
// access line's X-Forwarded-For field is believed when its peer is in proxies.
func Compile(entries []Entry, proxies login.Networks) (*Formats, error) {
	var f Formats
	var errs []error
	for i, e := range entries {
		for _, fault := range e.Validate() {
			errs = append(errs, fmt.Errorf("logs[%d].%w", i, fault))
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

// Claims reports whether an entry's file globs name this file.
func (f *Formats) Claims(name string) bool {
	return slices.ContainsFunc(f.entries, func(c compiled) bool { return c.claims(name) })
}

// claims holds each glob against every tail of the file's full path, so that a
// relative glob names a file wherever its folder is.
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
	// Name is what the entries' file globs are held against.
	Name string
	// ModTime is when the stream was last written: now, for standard input and
	// live lines. For a file that grows, see [Parser.SetModTime].
	ModTime time.Time
	// Zone is that of stamps that name none. Nil assumes the local zone.
	Zone *time.Location
	// Year is that of the first stamp that names none. Zero infers each stamp's.
	Year int
	// Note is told each assumption or warning, once. Its text never varies with
	// the stream. It may be nil.
	Note func(string)
}

// Open gives a parser for one stream.
func (f *Formats) Open(in Input) *Parser {
	p := &Parser{in: in, said: map[string]bool{}, calendar: calendar{year: in.Year}}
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
