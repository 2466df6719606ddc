package file

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	// activeFor is how long after a change a path is looked at in every round.
	activeFor = time.Minute
	// sweep is how many of the other paths are looked at in one round, in turn.
	sweep = 256
	// mtimeResolution is that of FAT, the coarsest. A folder can change again within it and keep its modification
	// time.
	mtimeResolution = 2 * time.Second
)

// node is a path that is watched: one that was named, or one inside such a folder.
type node struct {
	path     string
	root     *root
	info     fs.FileInfo // nil while nothing is there
	changed  time.Time
	checkNow bool // whether to look at it in this round, however long it has been unchanged
	gone     bool // from its folder
	failing  bool // whether its failure has been logged

	tracked *trackedFile // for a regular file

	resolved string           // for a folder, its real path
	children map[string]*node // nil until it is listed
	settled  bool             // whether the listing is newer than any change of the same time
}

func (n *node) named() bool { return n == n.root.node }

// checkPaths finds what has changed, and flags the files that have to be read.
func (f *Follower) checkPaths(now time.Time) {
	var arrivals []*node
	count := len(f.nodes)
	// Listing a folder appends to the nodes, which this same loop then reaches.
	for i := 0; i < len(f.nodes); i++ {
		n := f.nodes[i]
		hot := n.checkNow || n.named() || now.Sub(n.changed) < activeFor || (n.tracked != nil && n.tracked.file != nil)
		if !n.gone && (hot || (i-f.swept+count)%count < sweep) && f.check(n, now) {
			arrivals = append(arrivals, n)
		}
	}
	f.nodes = slices.DeleteFunc(f.nodes, func(n *node) bool { return n.gone })
	f.swept = (f.swept + sweep) % max(1, len(f.nodes))

	// Only now have all files left their old names.
	for _, n := range arrivals {
		f.attach(n, now)
	}
	f.moved = slices.DeleteFunc(f.moved, func(t *trackedFile) bool {
		if t.file != nil {
			if info, err := t.file.Stat(); err == nil {
				t.observe(info, now)
			}
		}
		if t.busy || t.dirty || (t.file != nil && now.Sub(t.changed) < watchAfterMove) {
			return false
		}
		f.closeFile(t)
		return true
	})
}

// check looks at one path, and reports whether a file has arrived there.
func (f *Follower) check(n *node, now time.Time) (arrived bool) {
	n.checkNow = false
	info, err := os.Stat(n.path)
	if n.info != nil && (err != nil || !os.SameFile(n.info, info) || n.info.Mode().Type() != info.Mode().Type()) {
		f.detach(n, now)
	}
	if err == nil && n.named() && !info.IsDir() && !info.Mode().IsRegular() {
		err = errNotRegular
	}
	if err != nil {
		if n.named() || !errors.Is(err, fs.ErrNotExist) {
			f.cannotWatch(n, err)
		}
		return false
	}

	changed := n.info == nil || differs(n.info, info)
	if n.info == nil {
		n.changed = earlier(now, info.ModTime())
		// Windows reads a file's id when it is first compared, and by path.
		os.SameFile(info, info)
	} else if changed {
		n.changed = now
	}
	if changed {
		n.info = info
	}
	switch {
	case info.IsDir():
		if changed || !n.settled {
			f.list(n, changed, now)
		}
	case n.tracked != nil:
		n.tracked.observe(info, now)
	default:
		return info.Mode().IsRegular()
	}
	return false
}

func differs(a, b fs.FileInfo) bool { return a.Size() != b.Size() || !a.ModTime().Equal(b.ModTime()) }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func (f *Follower) cannotWatch(n *node, err error) {
	if n.failing {
		return
	}
	n.failing = true
	f.setError(n.root, n.path, err)
	if errors.Is(err, fs.ErrNotExist) {
		f.log.Warn("path does not exist; waiting for it", "path", n.path)
	} else {
		f.log.Warn("cannot follow path", "path", n.path, "error", withoutPath(err))
	}
}

// recovered clears the error of a path that can be watched again.
func (f *Follower) recovered(n *node) {
	if n.failing {
		n.failing = false
		f.clearError(n.root, n.path)
	}
}

// list brings a folder's children up to date. A folder that can be reached in
// several ways, as through a loop of symlinks, is listed under one of them.
func (f *Follower) list(n *node, changed bool, now time.Time) {
	if n.resolved == "" {
		n.resolved = realPath(n.path)
	}
	if owner := f.folders[n.resolved]; owner != nil && owner != n {
		return
	}
	entries, err := os.ReadDir(n.path)
	if err != nil {
		n.settled = false
		f.cannotWatch(n, err)
		return
	}
	f.recovered(n)
	f.folders[n.resolved] = n
	n.settled = now.Sub(n.changed) > mtimeResolution
	children := make(map[string]*node, len(entries))
	for _, entry := range entries {
		child := n.children[entry.Name()]
		if child == nil {
			path := filepath.Join(n.path, entry.Name())
			if f.ignores(path) {
				continue
			}
			child = &node{path: path, root: n.root, checkNow: true}
			f.nodes = append(f.nodes, child)
		}
		child.checkNow = child.checkNow || changed
		children[entry.Name()] = child
		delete(n.children, entry.Name())
	}
	f.dropChildren(n, now)
	n.children = children
}

func (f *Follower) ignores(path string) bool {
	return f.Ignore != nil && slices.ContainsFunc(slices.Compact([]string{absolute(path), realPath(path)}), f.Ignore)
}

func (f *Follower) dropChildren(n *node, now time.Time) {
	for _, child := range n.children {
		f.detach(child, now)
		child.gone = true
	}
	n.children = nil
}

// detach handles a file or folder that is no longer at its path.
func (f *Follower) detach(n *node, now time.Time) {
	if t := n.tracked; t != nil {
		t.named = false
		if t.file != nil {
			t.changed = now
			f.moved = append(f.moved, t)
		} else {
			t.dirty = false
		}
		n.root.rotated = n.root.rotated || n.named()
		f.update(n.root, func(s *Status) { s.Files-- })
	}
	f.dropChildren(n, now)
	if f.folders[n.resolved] == n {
		delete(f.folders, n.resolved)
	}
	n.info = nil
	n.tracked = nil
	n.resolved = ""
	n.settled = false
	n.changed = now
}

// attach starts tracking the file that has appeared at n. If the file is still open under its old name, it
// keeps its state.
func (f *Follower) attach(n *node, now time.Time) {
	t := &trackedFile{info: n.info, changed: n.changed, dirty: true}
	if i := f.movedIndex(n.info); i >= 0 {
		t = f.moved[i]
		f.moved = slices.Delete(f.moved, i, i+1)
		t.observe(n.info, now)
		t.dirty = true // so that its position gets the new path
	}
	t.path, t.absPath = n.path, absolute(n.path)
	t.root, t.named = n.root, n.named()
	n.tracked = t
	f.recovered(n)
	f.update(n.root, func(s *Status) { s.Files++ })
}

func (f *Follower) movedIndex(info fs.FileInfo) int {
	return slices.IndexFunc(f.moved, func(t *trackedFile) bool { return t.file != nil && os.SameFile(t.info, info) })
}
