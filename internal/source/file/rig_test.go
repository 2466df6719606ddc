package file

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
)

var errStoreDown = errors.New("the store is down")

// rig is a Follower in a folder of its own, with its store and its clock.
type rig struct {
	*testing.T
	*Follower
	paths []string
	now   time.Time
	log   strings.Builder

	positions map[string][]byte
	seen      map[string]bool
	users     []string // of the events, without those seen before
	repeats   int
	fails     func() bool // whether a commit fails
}

func follow(t *testing.T, paths ...string) *rig {
	t.Chdir(t.TempDir())
	r := &rig{T: t, paths: paths, now: time.Now(), positions: map[string][]byte{}, seen: map[string]bool{}}
	r.restart()
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) restart() {
	if r.Follower != nil {
		must(r, r.Close())
	}
	reader := source.NewReader(source.Options{Now: func() time.Time { return r.now }})
	r.Follower = NewFollower(reader, r.paths, r, slog.New(slog.NewTextHandler(&r.log, nil)))
}

func (r *rig) Position(_ context.Context, key string) ([]byte, error) { return r.positions[key], nil }

func (r *rig) Commit(_ context.Context, events []login.Event, key string, position []byte) error {
	if r.fails != nil && r.fails() {
		return errStoreDown
	}
	if len(events) > source.BatchSize {
		r.Errorf("a commit has %d events", len(events))
	}
	for _, e := range events {
		if r.seen[e.ID] {
			r.repeats++
		} else {
			r.seen[e.ID], r.users = true, append(r.users, e.User)
		}
	}
	r.positions[key] = position
	return nil
}

// add appends to a file, a moment later by the rig's clock.
func (r *rig) add(path, text string) {
	add(r, path, text)
	r.touch(path)
}

func (r *rig) touch(path string) {
	r.now = r.now.Add(10 * time.Millisecond)
	must(r, os.Chtimes(path, r.now, r.now))
}

func (r *rig) content(path string) string {
	data, err := os.ReadFile(path)
	must(r, err)
	return string(data)
}

func (r *rig) copyTruncate(path, to string) {
	r.add(to, r.content(path))
	must(r, os.Truncate(path, 0))
	r.touch(path)
}

// compress does what gzip does to a file.
func (r *rig) compress(path string) {
	info, err := os.Stat(path)
	must(r, err)
	add(r, path+".gz", gzipped(r.content(path)))
	must(r, errors.Join(os.Chtimes(path+".gz", info.ModTime(), info.ModTime()), os.Remove(path)))
}

func (r *rig) link(target, path string) {
	must(r, errors.Join(os.Symlink(target, path+".new"), os.Rename(path+".new", path)))
}

func (r *rig) poll(after time.Duration) {
	r.Helper()
	r.now = r.now.Add(after)
	if err := r.Poll(r.Context()); r.fails == nil || !errors.Is(err, errStoreDown) {
		must(r, err)
	}
}

// want polls, and checks all the events so far.
func (r *rig) want(users string) {
	r.Helper()
	r.poll(0)
	if !sameUsers(r.users, users) {
		missing := slices.DeleteFunc(strings.Fields(users), func(user string) bool { return slices.Contains(r.users, user) })
		r.Fatalf("got %d events of %d; missing are %.200s\n%s", len(r.users), len(strings.Fields(users)), strings.Join(missing, " "), &r.log)
	}
}

// settled is want for when all has come to rest, and again after a restart.
func (r *rig) settled(users string) {
	r.Helper()
	for range 2 {
		r.poll(0)
		r.poll(idleAfter)
		r.want(users)
		r.restart()
	}
}
