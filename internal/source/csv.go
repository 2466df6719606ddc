package source

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/cloudtrail"
	"github.com/knockwatch/knockwatch/internal/source/native"
)

const (
	// maxTitleLines is how many lines may stand above a header.
	maxTitleLines = 50
	maxHeader     = 16 << 10
	separators    = ",;\t|"
)

var (
	errQuote    = errors.New("a quoted cell is not closed, or text follows its closing quote")
	errShortRow = errors.New("the row goes on")
)

// table is the layout of a CSV stream.
type table struct {
	Separator byte     `json:"separator"`
	Header    []string `json:"header"`
}

type rowParser func(cells []string) (login.Event, bool, error)

// parserFor returns nil for a header of no known format.
func (s *stream) parserFor(header []string) rowParser {
	if history, ok := cloudtrail.NewCSV(header); ok {
		return func(cells []string) (login.Event, bool, error) {
			e, ok, err := history.Parse(cells)
			if ok && e.Outcome == login.Unknown {
				s.reader.Note("Event history's CSV does not say how a sign-in ended, so some count as neither success nor failure; download the events as JSON instead")
			}
			return e, ok, err
		}
	}
	if events, ok := native.NewCSV(header); ok {
		options := s.nativeOptions(time.Time{})
		return func(cells []string) (login.Event, bool, error) {
			e, err := events.Parse(cells, options)
			return e, true, err
		}
	}
	return nil
}

// csvHeader reports whether line is a header, and if so switches the stream to CSV. The lines above it, such
// as Excel's "sep=;", were titles and are not counted.
func (s *stream) csvHeader(line []byte) bool {
	if s.Lines > maxTitleLines || len(line) > maxHeader || s.Formats&formatRecords != 0 || (s.Formats != 0 && !s.claimed) {
		return false
	}
	for _, separator := range []byte(separators) {
		header, _, err := splitRow(line, separator, true)
		if err != nil || len(header) < 2 {
			continue
		}
		if s.columns = s.parserFor(header); s.columns != nil {
			s.CSV, s.Formats = &table{separator, header}, formatRecords
			s.pending, s.stats.Records = nil, 0
			return true
		}
		s.headerError = cmp.Or(s.headerError, missingColumn(header))
	}
	return false
}

// missingColumn returns an error that names the column if a header lacks exactly one of a known format's.
func missingColumn(header []string) error {
	for _, required := range [][]string{{"Event name", "Event time", "User name"}, {"time", "ip", "outcome"}} {
		missing := slices.DeleteFunc(required, func(column string) bool {
			return slices.ContainsFunc(header, func(title string) bool { return strings.EqualFold(strings.TrimSpace(title), column) })
		})
		if len(missing) == 1 {
			return fmt.Errorf("the CSV header has no column %q", missing[0])
		}
	}
	return nil
}

// stepRow consumes a row. A bad row costs only its first line, so that a stray quote does not swallow the rows
// after it.
func (s *stream) stepRow() bool {
	rest := s.rest()
	if len(rest) == 0 {
		return false
	}
	if rest[0] == '\n' || rest[0] == 0 {
		s.advance(1)
		s.Midline = false
		return true
	}
	line, size, ok := s.line()
	if !ok || size < 0 {
		return ok
	}
	content := line
	cells, _, err := splitRow(line, s.CSV.Separator, true)
	if errors.Is(err, errShortRow) {
		rest := s.rest()[:min(len(s.rest()), MaxRecord)]
		var n int
		cells, n, err = splitRow(rest, s.CSV.Separator, s.final && len(rest) < MaxRecord)
		switch {
		case errors.Is(err, errShortRow) && !s.final && len(rest) < MaxRecord:
			return false
		case err != nil || len(cells) != len(s.CSV.Header):
			err = errQuote
		default:
			content, size = bytes.TrimSuffix(rest[:n], []byte{'\r'}), n
		}
	}
	first := len(s.events)
	if err != nil {
		s.count()
		s.fail(err)
	} else {
		s.row(cells, content)
	}
	s.identify(first, content)
	s.advance(size)
	return true
}

func (s *stream) row(cells []string, content []byte) {
	// Spreadsheets pad rows with empty cells, and DOS ends a file with ^Z.
	used := len(cells)
	for used > 0 && strings.Trim(cells[used-1], " \t\x1a") == "" {
		used--
	}
	cells[0] = strings.TrimPrefix(cells[0], utf8BOM)
	if used == 0 || slices.Equal(cells, s.CSV.Header) {
		return
	}
	s.count()
	if used > len(s.CSV.Header) {
		s.fail(fmt.Errorf("the row has %d cells but the header has %d; quote the cells that hold a %q", used, len(s.CSV.Header), s.CSV.Separator))
		return
	}
	if !utf8.Valid(content) {
		s.reader.Note(`a CSV file is not UTF-8, so it was read as Windows-1252; if names look wrong, save it as "CSV UTF-8"`)
		for i, cell := range cells {
			cells[i], _ = charmap.Windows1252.NewDecoder().String(cell) // every byte has a meaning
		}
	}
	if s.columns == nil {
		s.columns = s.parserFor(s.CSV.Header)
	}
	s.add(s.columns(cells[:min(len(cells), len(s.CSV.Header))]))
}

// splitRow splits the row that data starts with, and returns its size without the
// LF. whole says that nothing follows data. encoding/csv cannot tell a row that
// is half written from a bad one, nor go back after a stray quote.
func splitRow(data []byte, separator byte, whole bool) (cells []string, size int, err error) {
	// Past this many, cells are not kept apart: the row is too wide either way.
	const maxCells = maxHeader + 1
	for i := 0; ; i++ {
		var cell string
		start := i
		for i < len(data) && data[i] == ' ' {
			i++
		}
		quoted := i < len(data) && data[i] == '"'
		if quoted {
			start = i + 1
			if closingQuote(data[start:]) < 0 {
				return nil, 0, errShortRow
			}
			i = start + closingQuote(data[start:])
			cell = strings.ReplaceAll(strings.ReplaceAll(string(data[start:i]), `""`, `"`), "\r\n", "\n")
			start = i + 1
		}
		for i = start; i < len(data) && data[i] != separator && data[i] != '\n'; {
			i++
		}
		if !quoted {
			cell = string(bytes.TrimSuffix(data[start:i], []byte{'\r'}))
		} else if len(bytes.TrimSpace(data[start:i])) > 0 {
			return nil, 0, errQuote
		}
		if len(cells) < maxCells {
			cells = append(cells, cell)
		}
		if i == len(data) && !whole {
			return nil, 0, errShortRow
		}
		if i == len(data) || data[i] == '\n' {
			return cells, i, nil
		}
	}
}

// closingQuote returns the offset of the first quote that is not doubled, or -1.
func closingQuote(data []byte) int {
	for i := 0; ; i += 2 {
		j := bytes.IndexByte(data[i:], '"')
		if j < 0 {
			return -1
		}
		i += j
		if i+1 == len(data) || data[i+1] != '"' {
			return i
		}
	}
}
