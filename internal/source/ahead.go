package source

import "io"

const (
	// aheadAfter keeps small files, which are read side by side anyway, from
	// paying for a goroutine and its buffers.
	aheadAfter  = 1 << 20
	aheadChunks = 4
)

// readAhead lets a long stream be inflated on one core while it is scanned on
// another.
type readAhead struct {
	src    io.Reader
	direct int // bytes read before the goroutine was started

	full, free chan chunk
	stop       chan struct{}
	current    chunk
	taken      int // of current
}

type chunk struct {
	data []byte
	err  error // what came after data
}

func (a *readAhead) Read(p []byte) (int, error) {
	if a.direct < aheadAfter {
		n, err := a.src.Read(p)
		if err == nil {
			a.direct += n
		}
		return n, err
	}
	if a.full == nil {
		a.start()
	}
	for a.taken == len(a.current.data) {
		if a.current.err != nil {
			return 0, a.current.err
		}
		a.free <- a.current
		a.current, a.taken = <-a.full, 0
	}
	n := copy(p, a.current.data[a.taken:])
	a.taken += n
	return n, nil
}

func (a *readAhead) start() {
	a.full, a.free = make(chan chunk, aheadChunks), make(chan chunk, aheadChunks)
	a.stop = make(chan struct{})
	for range aheadChunks - 1 { // current is the last one
		a.free <- chunk{}
	}
	go func() {
		defer close(a.full)
		for {
			select {
			case <-a.stop:
				return
			case c := <-a.free:
				if c.data == nil {
					c.data = make([]byte, windowSize)
				}
				n, err := fill(a.src, c.data)
				a.full <- chunk{c.data[:n], err}
				if err != nil {
					return
				}
			}
		}
	}()
}

// close returns once nothing reads from the source any more.
func (a *readAhead) close() {
	if a.full == nil {
		return
	}
	close(a.stop)
	for open := true; open; {
		_, open = <-a.full
	}
}
