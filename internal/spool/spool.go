// Package spool sorts any number of events in bounded memory: see [Spool].
package spool

import (
	"bufio"
	"bytes"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"sync"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Spool is an external merge sort. It encodes events into buffers, writes each full buffer to a temporary
// file as a sorted segment, and merges the segments at the end. Events with the same key are sorted by id
// and then by their whole content, so the result does not depend on the order in which they were added.
type Spool struct {
	key   func(dst []byte, e *login.Event) []byte
	limit int

	mu       sync.Mutex // guards the fields below while events are being added
	idle     []*buffer
	file     *os.File
	fileSize int64
	segments []*io.SectionReader
	readErr  error
}

// buffer holds records. A record is an event's sort key followed by its encoding.
type buffer struct {
	data  []byte
	index []position
}

// position locates a record in a buffer. Most comparisons need only prefix, the record's first eight bytes.
type position struct {
	prefix     uint64
	start, end uint32
}

// New returns a spool that holds about limit bytes in memory for each goroutine that adds to it.
// key appends the bytes to sort an event by, and must always append the same number of them.
func New(key func(dst []byte, e *login.Event) []byte, limit int) *Spool {
	return &Spool{key: key, limit: limit}
}

// Add copies the events into the spool. Concurrent calls use separate buffers, so they encode and sort in parallel.
func (s *Spool) Add(events []login.Event) error {
	b := s.takeBuffer()
	defer s.returnBuffer(b)
	for i := range events {
		if len(b.data) > s.limit/16 && cap(b.data) < s.limit {
			b.data = slices.Grow(b.data, s.limit) // at once, rather than in a dozen steps
		}
		start := len(b.data)
		b.data = encode(s.key(b.data, &events[i]), &events[i])
		b.index = append(b.index, position{binary.BigEndian.Uint64(b.data[start:]), uint32(start), uint32(len(b.data))})
		if len(b.data) < s.limit {
			continue
		}
		b.sort()
		if err := s.spill(b); err != nil {
			return fmt.Errorf("sort the sign-ins in a temporary file (TMPDIR chooses its folder): %w", err)
		}
	}
	return nil
}

func (s *Spool) takeBuffer() *buffer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) == 0 {
		return &buffer{}
	}
	b := s.idle[len(s.idle)-1]
	s.idle = s.idle[:len(s.idle)-1]
	return b
}

func (s *Spool) returnBuffer(b *buffer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle = append(s.idle, b)
}

func (b *buffer) record(p position) []byte { return b.data[p.start:p.end] }

func (b *buffer) sort() {
	slices.SortFunc(b.index, func(p, q position) int {
		if p.prefix != q.prefix {
			return cmp.Compare(p.prefix, q.prefix)
		}
		return bytes.Compare(b.record(p), b.record(q))
	})
}

// spill moves a sorted buffer's records to the end of the file, each preceded by its size.
func (s *Spool) spill(b *buffer) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "knockwatch-*"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // so that a killed process leaves nothing behind; on Windows, Close removes it
	}
	w := bufio.NewWriterSize(s.file, 1<<16) // keeps its first error for Flush
	for _, p := range b.index {
		_, _ = w.Write(binary.LittleEndian.AppendUint32(w.AvailableBuffer(), p.end-p.start))
		_, _ = w.Write(b.record(p))
	}
	size := int64(len(b.data) + 4*len(b.index))
	s.segments = append(s.segments, io.NewSectionReader(s.file, s.fileSize, size))
	s.fileSize += size
	b.data, b.index = b.data[:0], b.index[:0]
	return w.Flush()
}

// Events yields the events in order, once all have been added. Each one overwrites the one before.
// If it stops early, [Spool.Close] returns the reason.
func (s *Spool) Events() iter.Seq[*login.Event] {
	return func(yield func(*login.Event) bool) {
		var e login.Event
		keySize := len(s.key(nil, &e))
		for cursors := s.startMerge(); len(cursors) > 0 && s.readErr == nil; {
			first := cursors[0]
			decode(first.record[keySize:], &e)
			if !yield(&e) {
				return
			}
			if first.record = first.next(); first.record == nil {
				heap.Pop(&cursors)
			} else {
				heap.Fix(&cursors, 0)
			}
		}
	}
}

func (s *Spool) startMerge() (cursors cursorHeap) {
	add := func(next func() []byte) {
		if record := next(); record != nil {
			heap.Push(&cursors, &cursor{record, next})
		}
	}
	for _, b := range s.idle {
		b.sort()
		add(b.reader())
	}
	for _, segment := range s.segments {
		add(s.segmentReader(segment))
	}
	return cursors
}

func (b *buffer) reader() func() []byte {
	rest := b.index
	return func() []byte {
		if len(rest) == 0 {
			return nil
		}
		record := b.record(rest[0])
		rest = rest[1:]
		return record
	}
}

func (s *Spool) segmentReader(segment io.Reader) func() []byte {
	r := bufio.NewReaderSize(segment, 1<<14)
	var header [4]byte
	var record []byte
	return func() []byte {
		_, err := io.ReadFull(r, header[:])
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			size := int(binary.LittleEndian.Uint32(header[:]))
			record = slices.Grow(record[:0], size)[:size]
			_, err = io.ReadFull(r, record)
		}
		if err != nil {
			s.readErr = err
			return nil
		}
		return record
	}
}

// Close removes the temporary file, and returns any error from reading it.
func (s *Spool) Close() error {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name()) // already gone, except on Windows
	}
	return s.readErr
}

// cursor is the current record of a sorted buffer or segment. next returns nil after the last record.
type cursor struct {
	record []byte
	next   func() []byte
}

type cursorHeap []*cursor

func (h cursorHeap) Len() int           { return len(h) }
func (h cursorHeap) Less(i, j int) bool { return bytes.Compare(h[i].record, h[j].record) < 0 }
func (h cursorHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *cursorHeap) Push(x any)        { *h = append(*h, x.(*cursor)) }
func (h *cursorHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
