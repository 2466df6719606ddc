// Package file reads files and folders: once with [Scan], or as they grow and
// are rotated with a [Follower].
package file

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
)

// ScanOptions say where [Scan] sends what it finds. All are optional. Sink.Events is called by several
// goroutines at once; the other functions are called one at a time.
type ScanOptions struct {
	Stdin io.Reader // what the path "-" stands for
	Sink  source.Sink
	// Skipped is called for each file inside a folder that is in no known format.
	Skipped func(name string)
	// Progress is called with how many bytes of the files have been read. Pipes and
	// standard input have no size, and count for neither figure.
	Progress func(done, total int64)
}

// maxWorkers bounds memory, which can reach some 10 MiB a worker.
const maxWorkers = 8

// Scan reads the paths, several files at a time, so events come in no order. A
// file that cannot be read is a problem, and the others are still read. The error
// is that of the context or the sink.
func Scan(ctx context.Context, r *source.Reader, paths []string, o ScanOptions) (source.Stats, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s := &scan{ScanOptions: o, reader: r, cancel: cancel, folders: map[string]bool{}}
	for _, path := range paths {
		s.list(ctx, path)
	}

	jobs := make(chan job)
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		workers.Go(func() {
			for j := range jobs {
				if ctx.Err() == nil {
					s.read(ctx, j)
				}
			}
		})
	}
	for _, j := range s.jobs {
		jobs <- j
	}
	close(jobs)
	workers.Wait()
	return s.stats, context.Cause(ctx)
}

type job struct {
	path  string
	size  int64
	named bool // by the caller, rather than found in a folder
}

type scan struct {
	ScanOptions
	reader  *source.Reader
	cancel  context.CancelCauseFunc
	jobs    []job
	stdin   bool            // whether it is among the jobs
	folders map[string]bool // the real paths of those that were listed
	total   int64

	mu    sync.Mutex // held around the callbacks, and for the fields below
	stats source.Stats
	done  int64
}

func (s *scan) list(ctx context.Context, path string) {
	if path == "-" && s.Stdin != nil {
		if !s.stdin {
			s.jobs = append(s.jobs, job{path: path, named: true})
			s.stdin = true
		}
		return
	}
	switch info, err := os.Stat(path); {
	case err != nil:
		s.unreadable(path, err)
	case info.IsDir():
		s.walk(ctx, path)
	default:
		s.add(job{path: path, named: true}, info)
	}
}

func (s *scan) add(j job, info fs.FileInfo) {
	if info.Mode().IsRegular() {
		j.size = info.Size()
	}
	s.jobs = append(s.jobs, j)
	s.total += j.size
}

func (s *scan) walk(ctx context.Context, folder string) {
	resolved := realPath(folder)
	if s.folders[resolved] || ctx.Err() != nil {
		return
	}
	s.folders[resolved] = true
	entries, err := os.ReadDir(folder)
	if err != nil {
		s.unreadable(folder, err)
	}
	for _, entry := range entries {
		path := filepath.Join(folder, entry.Name())
		switch info, err := os.Stat(path); {
		case err != nil && entry.Type()&fs.ModeSymlink == 0:
			s.unreadable(path, err)
		case err == nil && info.IsDir():
			s.walk(ctx, path)
		case err == nil && info.Mode().IsRegular():
			s.add(job{path: path}, info)
		default: // a pipe, socket, device or dead link
			s.skip(path)
		}
	}
}

func (s *scan) read(ctx context.Context, j job) {
	in, counted := source.Input{Name: j.path}, &counter{scan: s, left: j.size}
	defer counted.add(j.size)
	if j.path == "-" && s.Stdin != nil {
		in.Name = "standard input"
	}
	if j.size > 0 {
		f, err := os.Open(j.path)
		if err != nil {
			s.unreadable(j.path, err)
			return
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil {
			in.ModTime = info.ModTime()
		}
		in.Reader, counted.src = counted, f
	} else {
		pipe := s.interruptible(ctx, j.path)
		defer pipe.Close()
		in.Reader = pipe
	}

	stats, err := s.reader.Read(ctx, in, source.Sink{Events: s.deliver, Problem: s.problem})
	s.locked(func() { s.stats.Add(stats) })
	var packaging source.PackagingError
	switch {
	case err == nil || ctx.Err() != nil:
	case j.named || !errors.Is(err, source.ErrUnknownFormat):
		s.unreadable(in.Name, err)
	case errors.As(err, &packaging):
		s.locked(func() { s.reader.Note(packaging.Error()) })
		fallthrough
	default:
		s.skip(j.path)
	}
}

// interruptible reads what has no size, and so may block in opening or reading
// forever. It fails as soon as ctx is done.
func (s *scan) interruptible(ctx context.Context, path string) io.ReadCloser {
	r, w := io.Pipe()
	stop := context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		defer stop()
		src := s.Stdin
		if path != "-" || src == nil {
			f, err := os.Open(path)
			if err != nil {
				w.CloseWithError(err)
				return
			}
			defer f.Close()
			src = f
		}
		_, err := io.Copy(w, src)
		w.CloseWithError(err)
	}()
	return r
}

func (s *scan) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// deliver passes a batch to the sink, whose error stops all the workers.
func (s *scan) deliver(events []login.Event) (err error) {
	if s.Sink.Events != nil {
		err = s.Sink.Events(events)
	}
	if err != nil {
		s.cancel(err)
	}
	return err
}

func (s *scan) problem(p source.Problem) {
	if s.Sink.Problem != nil {
		s.locked(func() { s.Sink.Problem(p) })
	}
}

func (s *scan) unreadable(name string, err error) {
	s.locked(func() { s.stats.Unreadable++ })
	s.problem(source.Problem{Name: name, Err: withoutPath(err)})
}

func (s *scan) skip(name string) {
	if s.Skipped != nil {
		s.locked(func() { s.Skipped(name) })
	}
}

// counter reports progress through one file, up to the size it was listed with.
type counter struct {
	scan *scan
	src  io.Reader
	left int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.src.Read(p)
	c.add(int64(n))
	return n, err
}

func (c *counter) add(n int64) {
	if n = min(n, c.left); n == 0 || c.scan.Progress == nil {
		return
	}
	c.left -= n
	c.scan.locked(func() {
		c.scan.done += n
		c.scan.Progress(c.scan.done, c.scan.total)
	})
}

// withoutPath drops the path from an error whose report names it already.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// realPath returns the absolute path without symlinks, as far as it can.
func realPath(path string) string {
	path = absolute(path)
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}
