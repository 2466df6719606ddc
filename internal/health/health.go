// Package health collects the status of a process's background tasks, for the
// dashboard and the metrics to show.
package health

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Part is the status of one recurring task.
type Part struct {
	Name   string
	LastOK time.Time // zero if it has never worked
	// Problem is why the last run failed, and is empty when it worked.
	Problem string
}

// Board holds the parts. Its zero value is ready, and safe for concurrent use.
type Board struct {
	mu    sync.Mutex
	parts map[string]Part
}

// Report records the result of a task's latest run. It reports whether err is new,
// that is, different from the previous run's.
func (b *Board) Report(name string, at time.Time, err error) (isNew bool) {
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
