package native

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// CSV reads the rows of one table of events. It is safe for concurrent use.
type CSV struct {
	columns []string // field names; empty where a name is repeated
}

// NewCSV reports whether header has the columns outcome and ip. Titles are
// compared without case, and a space or hyphen counts as an underscore.
func NewCSV(header []string) (*CSV, bool) {
	c := &CSV{}
	plain := strings.NewReplacer("\uFEFF", "", "-", " ")
	seen := map[string]bool{}
	for _, title := range header {
		name := strings.Join(strings.Fields(plain.Replace(strings.ToLower(title))), "_")
		if seen[name] {
			name = ""
		}
		seen[name] = true
		c.columns = append(c.columns, name)
	}
	if !seen["outcome"] || !seen["ip"] {
		return nil, false
	}
	return c, true
}

// scientific matches what a spreadsheet makes of a long number: 1.2E+15.
var scientific = regexp.MustCompile(`^(\d)(?:[.,](\d+))?E\+(\d\d)$`)

// Parse reads one row as [Parse] does an object. An empty cell is an absent
// field, and so is one that a short row leaves off.
func (c *CSV) Parse(row []string, o Options) (login.Event, error) {
	var f fields
	for i, cell := range row {
		cell = strings.TrimSpace(cell)
		if cell == "" {
			continue
		}
		if i >= len(c.columns) {
			return login.Event{}, fmt.Errorf("the row has %d cells but the header has %d; put quotes around a cell that holds a separator",
				len(row), len(c.columns))
		}
		name := c.columns[i]
		cell, exact := undoScientific(name, cell)
		if !exact {
			return login.Event{}, fmt.Errorf("%s %.60q was rounded by a spreadsheet; import the column as text, or use the original file", name, cell)
		}
		if field := f.named(name); field != nil {
			*field = cell
		}
	}
	return f.event(o)
}

// undoScientific restores a number that a spreadsheet wrote as 6.4500E+04. It reports false if digits were lost.
func undoScientific(column, cell string) (string, bool) {
	if !strings.Contains(cell, "E+") || !slices.Contains([]string{"id", "time", "user", "device", "credential", "asn"}, column) {
		return cell, true
	}
	m := scientific.FindStringSubmatch(cell)
	if m == nil {
		return cell, true
	}
	if m[3] != fmt.Sprintf("%02d", len(m[2])) {
		return cell, false
	}
	return m[1] + m[2], true
}
