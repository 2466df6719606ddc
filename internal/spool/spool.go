// Package spool sorts any number of events in bounded memory: see [Spool].
package spool

import (
	"bufio"
	"bytes"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Spool packs events into a buffer, and moves each full buffer, sorted, to a
// temporary file. Events with the same key are sorted by id and then by their
// whole content, so the order does not depend on the order they were added in.
type Spool struct {
	key   func(dst []byte, e *login.Event) []byte
	limit int

	buffer []byte
	items  [][2]uint32 // where each event begins and ends in buffer
	file   *os.File
	parts  []int64 // where each sorted part of file ends
	err    error
}

// New returns a spool that holds about limit bytes in memory. key appends the
// bytes to sort an event by, always the same number of them.
func New(key func(dst []byte, e *login.Event) []byte, limit int) *Spool {
	return &Spool{key: key, limit: limit}
}

// Add takes a copy of e.
func (s *Spool) Add(e *login.Event) error {
	if len(s.buffer) > s.limit/16 && cap(s.buffer) < s.limit {
		s.buffer = slices.Grow(s.buffer, s.limit) // at once, rather than in a dozen steps
	}
	start := len(s.buffer)
	s.buffer = encode(s.key(s.buffer, e), e)
	s.items = append(s.items, [2]uint32{uint32(start), uint32(len(s.buffer))})
	if len(s.buffer) < s.limit {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("sort the sign-ins in a temporary file (TMPDIR chooses its folder): %w", err)
	}
	return nil
}

func (s *Spool) sorted() iter.Seq[[]byte] {
	item := func(bounds [2]uint32) []byte { return s.buffer[bounds[0]:bounds[1]] }
	slices.SortFunc(s.items, func(a, b [2]uint32) int { return bytes.Compare(item(a), item(b)) })
	return func(yield func([]byte) bool) {
		for _, bounds := range s.items {
			if !yield(item(bounds)) {
				return
			}
		}
	}
}

func (s *Spool) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "knockwatch-*"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // so that a killed process leaves nothing; Windows refuses, and waits for Close
	}
	w := bufio.NewWriterSize(s.file, 1<<16)
	for item := range s.sorted() {
		if _, err := w.Write(append(binary.AppendUvarint(w.AvailableBuffer(), uint64(len(item))), item...)); err != nil {
			return err
		}
	}
	if err := w.Flush(); err != nil {
		return err
	}
	end, err := s.file.Seek(0, io.SeekCurrent)
	s.parts, s.buffer, s.items = append(s.parts, end), s.buffer[:0], s.items[:0]
	return err
}

// Events yields the events in order, each in the place of the one before. Check
// [Spool.Close] for why it stopped early.
func (s *Spool) Events() iter.Seq[*login.Event] {
	var e login.Event
	keySize := len(s.key(nil, &e))
	return func(yield func(*login.Event) bool) {
		items := s.merged
		if s.file == nil {
			items = s.sorted()
		}
		for item := range items {
			if decode(item[keySize:], &e); !yield(&e) {
				return
			}
		}
	}
}

func (s *Spool) merged(yield func([]byte) bool) {
	if s.err = s.spill(); s.err != nil {
		return
	}
	s.buffer, s.items = nil, nil
	var heads partHeap
	var start int64
	for _, end := range s.parts {
		if p := (&part{r: bufio.NewReaderSize(io.NewSectionReader(s.file, start, end-start), 1<<14)}); s.advance(p) {
			heads = append(heads, p)
		}
		start = end
	}
	heap.Init(&heads)
	for len(heads) > 0 && s.err == nil && yield(heads[0].item) {
		if s.advance(heads[0]) {
			heap.Fix(&heads, 0)
		} else {
			heap.Pop(&heads)
		}
	}
}

// advance reads a part's next item, and reports whether there was one.
func (s *Spool) advance(p *part) bool {
	size, err := binary.ReadUvarint(p.r)
	if errors.Is(err, io.EOF) {
		return false
	}
	if err == nil {
		p.item = slices.Grow(p.item[:0], int(size))[:size]
		_, err = io.ReadFull(p.r, p.item)
	}
	s.err = errors.Join(s.err, err)
	return err == nil
}

// Close frees the temporary file, and returns what went wrong in reading it.
func (s *Spool) Close() error {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name()) // gone already, but on Windows
	}
	return s.err
}

type part struct {
	r    *bufio.Reader
	item []byte
}

type partHeap []*part

func (h partHeap) Len() int           { return len(h) }
func (h partHeap) Less(i, j int) bool { return bytes.Compare(h[i].item, h[j].item) < 0 }
func (h partHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *partHeap) Push(x any)        { *h = append(*h, x.(*part)) }
func (h *partHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
