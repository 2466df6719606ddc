// Package health is where the background parts of a process say how they are
// doing, for the dashboard and the metrics to show.
package health

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Part is how one recurring piece of work is doing.
type Part struct {
	Name   string
	LastOK time.Time // zero if it has never worked
	// Problem is why the last try failed, and is empty when it worked.
	Problem string
}

// Board holds the parts. Its zero value is ready, and safe for concurrent use.
type Board struct {
	mu    sync.Mutex
	parts map[string]Part
}

// Report records a try, and tells whether it brought a problem that the try
// before it did not have.
func (b *Board) Report(name string, at time.Time, err error) (news bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.parts == nil {
		b.parts = map[string]Part{}
	}
	before := b.parts[name]
	now := Part{Name: name, LastOK: at}
	if err != nil {
		now.LastOK, now.Problem = before.LastOK, err.Error()
	}
	b.parts[name] = now
	return err != nil && now.Problem != before.Problem
}

// Parts lists the parts by name.
func (b *Board) Parts() []Part {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.SortedFunc(maps.Values(b.parts), func(x, y Part) int { return strings.Compare(x.Name, y.Name) })
}
