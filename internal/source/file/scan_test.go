package file

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/testenv"
)

// lines returns a line of sshd for each of the users.
func lines(users string) string {
	var b strings.Builder
	for user := range strings.FieldsSeq(users) {
		fmt.Fprintf(&b, "2026-01-05T09:00:00Z web1 sshd[7]: Failed password for %s from 203.0.113.9 port 4000 ssh2\n", user)
	}
	return b.String()
}

// crowd returns n names that start with prefix.
func crowd(prefix string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "%s%d ", prefix, i)
	}
	return b.String()
}

func gzipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text)) // a buffer cannot fail
	w.Close()
	return b.String()
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// add appends to a file, which it makes if need be.
func add(tb testing.TB, path, text string) {
	tb.Helper()
	must(tb, os.MkdirAll(filepath.Dir(path), 0o755))
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(tb, err)
	_, err = f.WriteString(text)
	must(tb, errors.Join(err, f.Close()))
}

func sameUsers(got []string, want string) bool {
	return slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(strings.FieldsSeq(want)))
}

func TestScan(t *testing.T) {
	t.Chdir(t.TempDir())
	many := crowd("u", 10*source.BatchSize)
	add(t, "logs/auth.log", lines(many))
	add(t, "logs/deep/er/no-extension", gzipped(lines("ann")))
	add(t, "logs/cut.gz", gzipped(lines("bob"))[:5])
	add(t, "logs/empty", "")
	add(t, "logs/README", "Our logs.\n")
	add(t, "notes.txt", "Some notes.\n")
	must(t, os.Symlink("..", "logs/deep/loop"))
	must(t, os.Symlink("nowhere", "logs/dead"))

	var users, problems, skipped []string
	var done, total int64
	var mu sync.Mutex
	stats, err := Scan(t.Context(), source.NewReader(source.Options{}), []string{"logs", "notes.txt", "missing", "-"}, ScanOptions{
		Stdin: strings.NewReader(lines("cy")),
		Sink: source.Sink{
			Events: func(events []login.Event) error {
				mu.Lock()
				defer mu.Unlock()
				for _, e := range events {
					users = append(users, e.User)
				}
				return nil
			},
			Problem: func(p source.Problem) { problems = append(problems, p.Error()) },
		},
		Skipped:  func(name string) { skipped = append(skipped, name) },
		Progress: func(d, all int64) { done, total = d, all },
	})
	if want := (source.Stats{Files: 5, Records: 10*source.BatchSize + 2, Unreadable: 3}); stats != want || err != nil || !sameUsers(users, many+"ann cy") {
		t.Errorf("got %d events, %+v, %v; want %+v", len(users), stats, err, want)
	}
	slices.Sort(problems)
	if !slices.EqualFunc(problems, []string{"logs/cut.gz:1: the gzip data is cut off", "missing: no such file", "notes.txt: not in a known format"}, strings.HasPrefix) {
		t.Errorf("the problems are %q", problems)
	}
	if !sameUsers(skipped, "logs/README logs/dead") {
		t.Errorf("%q were skipped", skipped)
	}
	if done != total || total < int64(len(lines(many))) {
		t.Errorf("progress ended at %d of %d", done, total)
	}
}

func TestScanStops(t *testing.T) {
	reader, full := source.NewReader(source.Options{}), errors.New("the disk is full")
	path := filepath.Join(t.TempDir(), "auth.log")
	add(t, path, lines(crowd("u", 10*source.BatchSize)))
	silent, w := io.Pipe()
	defer w.Close()
	o := ScanOptions{Stdin: silent, Sink: source.Sink{Events: func([]login.Event) error { return full }}}
	if _, err := Scan(t.Context(), reader, []string{path, "-"}, o); !errors.Is(err, full) {
		t.Errorf("a failing sink gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Scan(ctx, reader, []string{path}, o); !errors.Is(err, context.Canceled) {
		t.Errorf("a canceled context gave %v", err)
	}
}

// BenchmarkScan measures reading alone, without the rules.
func BenchmarkScan(b *testing.B) {
	for name, path := range map[string]string{"cloudtrail": "cloudtrail/invictus", "sshd": "logs/rootly/openssh.log"} {
		b.Run(name, func(b *testing.B) {
			paths, reader := []string{testenv.Data(b, path)}, source.NewReader(source.Options{})
			o := ScanOptions{Progress: func(_, total int64) { b.SetBytes(total) }}
			b.ReportAllocs()
			for b.Loop() {
				_, err := Scan(b.Context(), reader, paths, o)
				must(b, err)
			}
		})
	}
}
