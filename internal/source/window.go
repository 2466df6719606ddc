package source

import (
	"io"
	"sync"
)

const (
	windowSize = 256 << 10
	// history is how many consumed bytes stay in the window. They show whether a
	// file is still the one that a [Cursor] was taken from.
	history = 256
)

var windows = sync.Pool{New: func() any { return new([windowSize]byte) }}

// window is the part of a text that is in memory. It grows only while nothing
// is consumed, so its user bounds it.
type window struct {
	src    io.Reader
	buf    []byte
	pos    int   // where the unconsumed part of buf starts
	end    error // what follows buf, once that is known
	crToLF bool
	pooled *[windowSize]byte
}

func newWindow(src io.Reader, size int) window {
	pooled := windows.Get().(*[windowSize]byte)
	return window{src: src, buf: pooled[:0:size], pooled: pooled}
}

func (w *window) release() { windows.Put(w.pooled) }

func (w *window) rest() []byte { return w.buf[w.pos:] }

func (w *window) behind() []byte { return w.buf[max(0, w.pos-history):w.pos] }

// more reads at least one more byte, or sets w.end.
func (w *window) more() {
	drop := max(0, w.pos-history)
	keep := w.buf[drop:]
	if len(keep) > cap(w.buf)/2 {
		w.buf = make([]byte, 0, max(len(keep)+len(keep)/8+1, min(2*cap(w.buf), MaxRecord+windowSize)))
	}
	w.buf = append(w.buf[:0], keep...)
	w.pos -= drop

	fresh := w.buf[len(w.buf):cap(w.buf)]
	var n int
	n, w.end = fill(w.src, fresh)
	w.buf = w.buf[:len(w.buf)+n]
	if w.crToLF {
		for i, c := range fresh[:n] {
			if c == '\r' {
				fresh[i] = '\n'
			}
		}
	}
}
