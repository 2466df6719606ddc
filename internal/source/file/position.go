package file

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"os"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
)

// maxPositions bounds the files under one key. Past it the one saved longest ago
// is forgotten, and is read again after a restart.
const maxPositions = 32

// Store keeps events, and how far the files that they came from have been read.
type Store interface {
	// Position returns what was last committed under key, or nil.
	Position(ctx context.Context, key string) ([]byte, error)
	// Commit stores the events and the position, or neither. It drops events whose
	// ID it has seen, and keeps a position for well over a day.
	Commit(ctx context.Context, events []login.Event, key string, position []byte) error
}

// storeError is a failure of the store. It ends a round, which an error in one file does not.
type storeError struct{ error }

func (e storeError) Unwrap() error { return e.error }

// fingerprint recognizes the start of a file, also after the file has grown.
type fingerprint struct {
	HeadSize int    `json:"head_size"`
	HeadHash string `json:"head_hash"`
}

func fingerprintOf(head []byte) fingerprint { return fingerprint{len(head), login.Hash(string(head))} }

func (fp fingerprint) isPrefixOf(head []byte) bool {
	return fp.HeadSize > 0 && len(head) >= fp.HeadSize && fingerprintOf(head[:fp.HeadSize]) == fp
}

// keyOf returns the store key for a file with this head, which must not be empty. It hashes a power-of-two
// prefix, so that a file that has grown can be found by trying a few shorter prefixes, and yet few files share
// a key.
func keyOf(head []byte) string {
	return login.Hash("head", string(head[:1<<(bits.Len(uint(len(head)))-1)]))
}

// position is how far one file has been read. A key holds a list of them, the
// last saved first.
type position struct {
	fingerprint
	source.Cursor
	Path      string    `json:"path"`
	FirstPath string    `json:"first_path"`
	Saved     time.Time `json:"saved"`
	// Done is set when the file was read to its end, so that it need not be
	// unpacked again after a restart.
	Done fileVersion `json:"done,omitzero"`

	key string // under which it is stored; empty when it is not
}

// fileVersion changes when a file is written to.
type fileVersion struct {
	Size     int64 `json:"size"`
	Modified int64 `json:"modified"`
}

func versionOf(f source.File) fileVersion { return fileVersion{f.Size, f.ModTime.UnixNano()} }

// positions loads and saves the positions of files.
type positions struct{ store Store }

// load leaves v empty if the key holds nothing that can be read.
func load[T any](ctx context.Context, ps positions, key string) (v T, err error) {
	data, err := ps.store.Position(ctx, key)
	if err != nil {
		return v, storeError{fmt.Errorf("loading a file's position: %w", err)}
	}
	var stored T
	if json.Unmarshal(data, &stored) == nil {
		v = stored
	}
	return v, nil
}

func commit[T any](ctx context.Context, ps positions, events []login.Event, key string, v T) error {
	data, err := json.Marshal(v)
	if err == nil {
		err = ps.store.Commit(ctx, events, key, data)
	}
	if err != nil {
		return storeError{fmt.Errorf("storing a file's events and position: %w", err)}
	}
	return nil
}

// save commits the events, and replaces the position last with next.
func (ps positions) save(ctx context.Context, events []login.Event, last, next position) error {
	isLast := func(p position) bool {
		return p.LastID == last.LastID && p.Offset == last.Offset && p.Check == last.Check && p.fingerprint == last.fingerprint
	}
	list, err := load[[]position](ctx, ps, next.key)
	if err != nil {
		return err
	}
	// One record can hold more events than a commit should. Until the last of them
	// is in, the position stays as it is.
	for len(events) > source.BatchSize {
		if err := commit(ctx, ps, events[:source.BatchSize], next.key, list); err != nil {
			return err
		}
		events = events[source.BatchSize:]
	}
	if err := commit(ctx, ps, events, next.key, prepend(next, list, isLast)); err != nil {
		return err
	}
	if last.key == "" || last.key == next.key {
		return nil
	}
	// Remove the position under the old, shorter head, or it would match other files that start the same way.
	if list, err = load[[]position](ctx, ps, last.key); err != nil {
		return err
	}
	return commit(ctx, ps, nil, last.key, slices.DeleteFunc(list, isLast))
}

func prepend(first position, list []position, drop func(position) bool) []position {
	list = slices.DeleteFunc(slices.Clone(list), drop)
	return slices.Insert(list[:min(len(list), maxPositions-1)], 0, first)
}

// candidates returns the positions of the files that began as head does: those last
// seen at path first, and then the furthest read.
func (ps positions) candidates(ctx context.Context, path string, head []byte) ([]position, error) {
	var here, elsewhere []position
	for size := 1 << (bits.Len(uint(len(head))) - 1); size > 0; size /= 2 {
		key := keyOf(head[:size])
		list, err := load[[]position](ctx, ps, key)
		if err != nil {
			return nil, err
		}
		for _, p := range list {
			p.key = key
			switch {
			case !p.isPrefixOf(head):
			case p.Path == path:
				here = append(here, p)
			case len(head) == p.HeadSize || !divergesFrom(head, p):
				elsewhere = append(elsewhere, p)
			}
		}
	}
	slices.SortStableFunc(here, func(a, b position) int { return b.Saved.Compare(a.Saved) })
	slices.SortStableFunc(elsewhere, func(a, b position) int { return cmp.Compare(b.Offset, a.Offset) })
	return append(here, elsewhere...), nil
}

// divergesFrom reports whether p's file is still at its path, and head has content that the file lacks. Then
// head only starts like that file, and is not a copy of it.
func divergesFrom(head []byte, p position) bool {
	theirs := headAt(p.Path)
	return p.isPrefixOf(theirs) && !bytes.HasPrefix(theirs, head)
}

// headAt returns the head of the file at path, or nothing if it cannot be read.
func headAt(path string) []byte {
	file, info, err := openRegular(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	head, _ := snapshot(path, file, info).Head()
	return head
}

func snapshot(path string, file *os.File, info os.FileInfo) source.File {
	return source.File{Name: path, ModTime: info.ModTime(), Size: info.Size(), ReaderAt: file}
}

// locate finds the position from which to read a newly seen file. copying means that it may be an unfinished
// copy of a file that is too long to read twice.
func (ps positions) locate(ctx context.Context, t *trackedFile, f source.File, head []byte) (at position, copying bool, err error) {
	const long = 1 << 20
	candidates, err := ps.candidates(ctx, t.absPath, head)
	if err != nil {
		return position{}, false, err
	}
	for _, p := range candidates {
		if p.Path == t.absPath && p.Done == versionOf(f) {
			return p, false, nil
		}
		switch err := f.Verify(p.Cursor); {
		case err == nil:
			return p, false, nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			copying = copying || (p.Offset >= long && p.Path != t.absPath)
		case !errors.Is(err, source.ErrChanged):
			return position{}, false, err
		}
	}
	// As far as the file is a copy, its events get the ids that they had before.
	return position{FirstPath: cmp.Or(t.rotatedFrom, t.absPath)}, copying, nil
}
