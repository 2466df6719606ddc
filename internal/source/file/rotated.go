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

// occupant is stored for each file that is followed by name, so that it can be
// found among its siblings after it was rotated unseen.
type occupant struct {
	headMark
	Path     string    `json:"path"` // without symlinks
	Modified time.Time `json:"modified"`
	Saved    time.Time `json:"saved"`
}

func (r *root) key() string { return login.Hash("path", absolute(r.node.path)) }

// markOccupant stores which file is at the root's path, once those that were
// there before have been read. A log can be filled, copied and truncated between
// two rounds, so another head, or a change to its folder, is reason to look.
func (f *Follower) markOccupant(ctx context.Context, r *root, file source.File, head []byte) error {
	now, mark := f.reader.Now(), markOf(head)
	stale := r.occupant.headMark != mark || now.Sub(r.occupant.Saved) >= renewAfter/2
	r.rotated = r.rotated || stale || changedSince(filepath.Dir(r.occupant.Path), r.searched)
	if err := f.finishRotated(ctx, r); err != nil || !stale {
		return err
	}
	o := occupant{mark, realPath(file.Name), file.ModTime, now}
	if err := commit(ctx, f.ledger, nil, r.key(), o); err != nil {
		return err
	}
	r.occupant = o
	return nil
}

func changedSince(folder string, t time.Time) bool {
	info, err := os.Stat(folder)
	return err == nil && t.Sub(info.ModTime()) <= coarsestClock
}

// finishRotated reads, if the root's file may have been rotated, the siblings that
// it can have become and those that were rotated after it.
func (f *Follower) finishRotated(ctx context.Context, r *root) error {
	if !r.rotated {
		return nil
	}
	last, err := load[occupant](ctx, f.ledger, r.key())
	if err != nil {
		return err
	}
	now := f.reader.Now()
	for _, t := range last.successors() {
		if current := r.node.info; current != nil && os.SameFile(current, t.info) {
			continue
		}
		if i := f.departedIndex(t.info); i >= 0 {
			t = f.departed[i]
		} else {
			t.root, t.rotatedFrom = r, absolute(r.node.path)
			t.changed, t.dirty = earlier(now, t.info.ModTime()), true
			f.departed = append(f.departed, t)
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

// successors gives the occupant under whatever name it has now, and the files
// rotated since, oldest first.
func (o occupant) successors() []*track {
	if o.Path == "" {
		return nil
	}
	folder, name := filepath.Split(o.Path)
	rotated := rotatedNames(name)
	entries, _ := os.ReadDir(folder) // a folder that is gone has no siblings
	var found []*track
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
		if age := o.Modified.Sub(info.ModTime()); age < 0 || age <= coarsestClock && o.starts(headAt(path)) {
			found = append(found, &track{path: path, id: path, info: info})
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
