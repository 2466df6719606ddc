package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxRequestEvents is more events than fit into MaxRequest bytes.
// Only "message repeated" lines can produce more.
const maxRequestEvents = 500_000

var errRequestSize = fmt.Errorf("%w: over 16 MiB after decompression", ErrTooLarge)

// request is the extra state of a stream that is the body of an HTTP request.
type request struct {
	received time.Time
	left     int64 // how many more bytes it may unpack to
	refusal  error // the limit that it broke
}

// StreamRequest reads the body of a request, in any JSON form. A native event
// needs no time, and an event with no id of its own gets a random one.
//
// An error refuses the whole request, so what the sink got must be dropped. It is
// [ErrTooLarge] (test for that first), [ErrTooDeep], [ErrUnknownFormat], or that
// of the context, the sink or the body.
func (r *Reader) StreamRequest(ctx context.Context, body io.Reader, sink Sink) (Stats, error) {
	req := &request{received: r.Now(), left: MaxRequest}
	text, err := decode(limited{body, new(int64(MaxRequest))})
	if err != nil {
		return Stats{}, err
	}
	defer text.close()
	if len(text.head) == 0 && errors.Is(text.headErr, io.EOF) {
		return Stats{}, fmt.Errorf("%w: the body is empty", ErrUnknownFormat)
	}
	text.Reader = limited{text.Reader, &req.left}

	s := r.newStream(Input{Name: "request", Transient: true}, text, Cursor{})
	defer s.release()
	s.request, s.claimed = req, false
	events := 0
	deliver := func(batch []login.Event) error {
		events += len(batch)
		if events > maxRequestEvents {
			return fmt.Errorf("%w: over 500,000 events", ErrTooLarge)
		}
		return sink.deliver(batch)
	}
	err = s.readAll(ctx, Sink{Events: deliver, Problem: sink.Problem})
	if errors.Is(s.end, ErrTooLarge) {
		return Stats{}, errRequestSize
	}
	if err != nil {
		return Stats{}, err
	}
	return s.stats, nil
}

// limited fails once more bytes have been read than were left.
type limited struct {
	src  io.Reader
	left *int64
}

func (l limited) Read(p []byte) (int, error) {
	if *l.left < 0 {
		return 0, readError{errRequestSize}
	}
	n, err := l.src.Read(p[:min(int64(len(p)), *l.left+1)])
	*l.left -= int64(n)
	if *l.left < 0 {
		err = readError{errRequestSize}
	}
	return n, err
}
