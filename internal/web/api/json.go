package api

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// maxSmallBody is the size limit of every body except those of /v1/events and /v1/assess.
const maxSmallBody = 64 << 10

// statusError is an error with its own HTTP status, and a message for the client.
type statusError struct {
	status int
	cause  string
}

func (e *statusError) Error() string { return e.cause }

func fail(status int, format string, args ...any) error {
	return &statusError{status, fmt.Sprintf(format, args...)}
}

func (s *Server) writeError(w http.ResponseWriter, r *http.Request, err error) {
	status, cause := http.StatusServiceUnavailable, err.Error()
	if e, ok := errors.AsType[*statusError](err); ok {
		status = e.status
	} else if _, ok := errors.AsType[*respond.RefusedError](err); ok || errors.Is(err, engine.ErrConcluded) {
		status = http.StatusConflict
	} else if errors.Is(err, store.ErrNotFound) {
		status = http.StatusNotFound
	} else {
		cause = "the store is not available; try again"
		if r.Context().Err() == nil {
			s.Log.Error("cannot answer a request", "route", r.Pattern, "error", err)
		}
	}
	s.Metrics.Refused(status)
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		w.Header().Set("Retry-After", "1")
	}
	_ = writeJSON(w, status, struct {
		Error string `json:"error"`
	}{cause})
}

// writeJSON fails only before it has written anything.
func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(encoded)+1))
	w.WriteHeader(status)
	_, _ = w.Write(append(encoded, '\n')) // fails only when the client has gone
	return nil
}

// readJSON reads a small body. An unknown field is refused, since it is most
// likely a misspelled one.
func readJSON[T any](w http.ResponseWriter, r *http.Request) (body T, err error) {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxSmallBody))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&body)
	if err == nil && decoder.More() {
		err = errors.New("there is more data after the JSON object")
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return body, fail(http.StatusRequestEntityTooLarge, "the body is over %d KiB", maxSmallBody>>10)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return body, fail(http.StatusBadRequest, "%s cannot be a JSON %s", wrong.Field, wrong.Value)
	} else if ok || errors.Is(err, io.EOF) {
		return body, fail(http.StatusBadRequest, "the body must be a JSON object")
	}
	if err != nil {
		return body, fail(http.StatusBadRequest, "cannot read the body: %s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return body, nil
}
