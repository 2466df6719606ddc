package api

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"
)

const (
	// maxRequests is how many requests may be in progress. Far fewer already keep
	// the store busy, so more would only wait.
	maxRequests = 1024
	// maxBuffered is how many bytes of bodies may be in memory. A body is counted as
	// it arrives, so a slow sender uses up only what it has sent.
	maxBuffered = 64 << 20
	// maxBulk is how many large or compressed bodies are read at once, and
	// bulkWait how long another waits for its turn.
	maxBulk  = 2
	bulkWait = 10 * time.Second
	// discardTimeout is how long the rest of a refused body is read and discarded.
	discardTimeout = 5 * time.Second
)

var errBusy = fail(http.StatusTooManyRequests, "the server is busy; try again")

// load tracks the requests in progress and their memory.
type load struct {
	requests, buffered atomic.Int64
	bulk               chan struct{}
}

// body reads a request's body, which counts against [maxBuffered] until its
// handler returns.
func (l *load) body(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	tooLarge := fail(http.StatusRequestEntityTooLarge, "the body is over %d MiB", limit>>20)
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	reader := &countingReader{load: l, body: http.MaxBytesReader(w, r.Body, limit)}
	body, err := io.ReadAll(reader)
	context.AfterFunc(r.Context(), func() { l.buffered.Add(-reader.read) })
	_, over := errors.AsType[*http.MaxBytesError](err)
	switch {
	case err == nil || errors.Is(err, errBusy):
		return body, err
	case over:
		return nil, tooLarge
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fail(http.StatusRequestTimeout, "timed out reading the body")
	default:
		return nil, fail(http.StatusBadRequest, "cannot read the body: %v", err)
	}
}

// refuse sends an error's answer at once, and then reads what is left of a
// large body. Many clients read nothing until they have sent it all, and would
// otherwise see a broken connection instead of the cause.
func refuse(w http.ResponseWriter, r *http.Request, answer func()) {
	if r.ContentLength >= 0 && r.ContentLength <= maxSmallBody {
		answer()
		return
	}
	// Whichever of these fails, the connection is closed after the answer.
	conn := http.NewResponseController(w)
	_ = conn.EnableFullDuplex()
	w.Header().Set("Connection", "close")
	answer()
	if conn.Flush() == nil && conn.SetReadDeadline(time.Now().Add(discardTimeout)) == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
}

// countingReader counts a body against [maxBuffered] as it is read.
type countingReader struct {
	*load
	body io.Reader
	read int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.body.Read(p)
	c.read += int64(n)
	// Small bodies always pass, so that a flood of logs cannot starve the login gate.
	if c.buffered.Add(int64(n)) > maxBuffered && c.read > maxSmallBody {
		err = errBusy
	}
	return n, err
}

// waitToParse limits how many large bodies are parsed at once. Call done afterwards.
// A compressed body can hold any number of events, however small it is; "H4sI" is
// how gzip begins in base64, as a CloudWatch Logs payload has it.
func (l *load) waitToParse(ctx context.Context, body []byte) (done func(), err error) {
	if len(body) <= maxSmallBody && !bytes.HasPrefix(body, []byte("\x1f\x8b")) && !bytes.Contains(body, []byte("H4sI")) {
		return func() {}, nil
	}
	select {
	case l.bulk <- struct{}{}:
		return func() { <-l.bulk }, nil
	case <-time.After(bulkWait):
	case <-ctx.Done():
	}
	return nil, errBusy
}
