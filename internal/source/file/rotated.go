package file

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
)

// currentFile is stored for each file that is followed by name, so that it can be found among its siblings if
// it is rotated between two polls or while the server is stopped.
type currentFile struct {
	fingerprint
	Path     string    `json:"path"` // without symlinks
	Modified time.Time `json:"modified"`
	Saved    time.Time `json:"saved"`
}

func (r *root) key() string { return login.Hash("path", absolute(r.node.path)) }

// saveCurrentFile stores which file is at the root's path, after reading the ones that were there before. A
// log can be filled, copied and truncated between two rounds, so a new head, or a change to its folder,
// triggers a search for rotated files.
func (f *Follower) saveCurrentFile(ctx context.Context, r *root, file source.File, head []byte) error {
	now, current := f.reader.Now(), fingerprintOf(head)
	stale := r.currentFile.fingerprint != current || now.Sub(r.currentFile.Saved) >= renewAfter/2
	r.rotated = r.rotated || stale || changedSince(filepath.Dir(r.currentFile.Path), r.searched)
	if err := f.finishRotated(ctx, r); err != nil || !stale {
		return err
	}
	c := currentFile{current, realPath(file.Name), file.ModTime, now}
	if err := commit(ctx, f.positions, nil, r.key(), c); err != nil {
		return err
	}
	r.currentFile = c
	return nil
}

func changedSince(folder string, t time.Time) bool {
	info, err := os.Stat(folder)
	return err == nil && t.Sub(info.ModTime()) <= mtimeResolution
}

// finishRotated does nothing unless the root's file may have been rotated. Then it reads
// that file under its new name, and the files that were rotated after it.
func (f *Follower) finishRotated(ctx context.Context, r *root) error {
	if !r.rotated {
		return nil
	}
	last, err := load[currentFile](ctx, f.positions, r.key())
	if err != nil {
		return err
	}
	now := f.reader.Now()
	for _, t := range last.successors() {
		if current := r.node.info; current != nil && os.SameFile(current, t.info) {
			continue
		}
		if i := f.movedIndex(t.info); i >= 0 {
			t = f.moved[i]
		} else {
			t.root, t.rotatedFrom = r, absolute(r.node.path)
			t.changed, t.dirty = earlier(now, t.info.ModTime()), true
			f.moved = append(f.moved, t)
		}
		if t.dirty && !t.busy {
			if err := f.read(ctx, t); err != nil {
				return err
			}
		}
	}
	r.rotated, r.searched = false, now
	return nil
}

// successors returns the file under whatever name it has now, and the files rotated since, oldest first.
func (c currentFile) successors() []*trackedFile {
	if c.Path == "" {
		return nil
	}
	folder, name := filepath.Split(c.Path)
	rotated := rotatedNames(name)
	entries, _ := os.ReadDir(folder) // a folder that is gone has no siblings
	var found []*trackedFile
	for _, entry := range entries {
		if !rotated.MatchString(strings.ToValidUTF8(entry.Name(), "?")) {
			continue
		}
		path := filepath.Join(folder, entry.Name())
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() {
			continue
		}
		// Some compressors keep only the seconds of a file's time.
		if age := c.Modified.Sub(info.ModTime()); age < 0 || (age <= mtimeResolution && c.isPrefixOf(headAt(path))) {
			found = append(found, &trackedFile{path: path, absPath: path, info: info})
		}
	}
	slices.SortStableFunc(found, oldestFirst)
	return found
}

// rotatedNames matches app.log itself, app.log.1, app.log-20260105.gz, app.log.old
// and app-2026-01-05.log.
func rotatedNames(name string) *regexp.Regexp {
	const count = `[._-]\d[\dT._:-]*`
	name = strings.ToValidUTF8(name, "?")
	ext := filepath.Ext(name)
	stem, ext := regexp.QuoteMeta(strings.TrimSuffix(name, ext)), regexp.QuoteMeta(ext)
	// In the middle of a name, app-2.log is more likely another log than a rotated one.
	return regexp.MustCompile(`^` + stem + `(` + ext + `(` + count + `|\.old)?|(\.\d+|[._-]\d{4}[\dT._:-]+)` + ext + `)(\.gz)?$`)
}
