package api

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/spool"
)

const (
	// maxProblems is how many unreadable records an answer describes.
	maxProblems = 20
	// spoolMemory is how much of a request's events is held in memory. Unpacked, a
	// body of short events takes ten times its size.
	spoolMemory = 4 << 20
)

type receipt struct {
	Records int `json:"records"`
	engine.Counts
	Unreadable int      `json:"unreadable"`
	Problems   []string `json:"problems,omitempty"`
}

func (s *Server) postEvents(w http.ResponseWriter, r *http.Request) error {
	body, err := s.load.body(w, r, source.MaxRequest)
	if err != nil {
		return err
	}
	done, err := s.load.turn(r.Context(), body)
	if err != nil {
		return err
	}
	defer done()
	events := spool.New(engine.AppendOrder, spoolMemory)
	answer, err := s.read(r.Context(), body, events)
	if err == nil {
		answer.Counts, err = s.ingest(r.Context(), events)
	}
	if err := cmp.Or(err, events.Close()); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, answer)
}

// read stores nothing, so that a request which breaks a limit is refused whole.
func (s *Server) read(ctx context.Context, body []byte, events *spool.Spool) (answer receipt, err error) {
	var found int
	var spoolErr error
	stats, err := s.Reader.StreamRequest(ctx, bytes.NewReader(body), source.Sink{
		Events: func(batch []login.Event) error {
			found += len(batch)
			spoolErr = events.Add(batch)
			return spoolErr
		},
		Problem: func(p source.Problem) {
			if len(answer.Problems) < maxProblems {
				answer.Problems = append(answer.Problems, p.Error())
			}
		},
	})
	answer.Records, answer.Unreadable = stats.Records, stats.Unreadable
	switch {
	case spoolErr != nil:
		return answer, spoolErr
	case errors.Is(err, source.ErrTooLarge):
		return answer, fail(http.StatusRequestEntityTooLarge, "%v", err)
	case err != nil:
		return answer, fail(http.StatusBadRequest, "%v", err)
	case len(answer.Problems) > 0 && found == 0 && stats.Unreadable >= stats.Records:
		return answer, fail(http.StatusBadRequest, "%v", answer.Problems[0])
	}
	return answer, nil
}

func (s *Server) ingest(ctx context.Context, events *spool.Spool) (total engine.Counts, err error) {
	var batch []login.Event
	flush := func() error {
		counts, err := s.Engine.Ingest(ctx, batch, nil)
		total.Add(counts)
		batch = batch[:0]
		return err
	}
	for e := range events.Events() {
		if batch = append(batch, *e); len(batch) == source.BatchSize {
			if err := flush(); err != nil {
				return total, err
			}
		}
	}
	if len(batch) > 0 {
		err = flush()
	}
	return total, err
}
