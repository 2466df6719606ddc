// Package applog reads sign-ins from log lines. Start at [Compile].
package applog

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Formats is the set of line formats to try.
type Formats struct{}

// Compile gives the formats of the entries, followed by the built-in ones.
func Compile(entries []Entry, proxies login.Networks) (*Formats, error) { return &Formats{}, nil }

// Claims reports whether an entry's file globs name this file.
func (f *Formats) Claims(name string) bool { return false }

// Input describes one stream of lines.
type Input struct {
	Name    string
	ModTime time.Time
	Zone    *time.Location
	Year    int
	Note    func(string)
}

// Parser reads the lines of one stream, in order.
type Parser struct{}

// Open gives a parser for one stream.
func (f *Formats) Open(in Input) *Parser { return &Parser{} }

// Parse appends the events that line tells of.
func (p *Parser) Parse(dst []login.Event, line []byte) (events []login.Event, known bool, err error) {
	return dst, false, nil
}

// ParseAt is Parse for a line that was delivered with a time.
func (p *Parser) ParseAt(dst []login.Event, line []byte, at time.Time) (events []login.Event, known bool, err error) {
	return dst, false, nil
}

// State gives what year inference needs to resume in mid-file.
func (p *Parser) State() string { return "" }

// Restore takes what State gave.
func (p *Parser) Restore(state string) {}
