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
	// spoolMemory is how much of a request's events is held in memory. Once parsed, a
	// body of short events takes ten times its size.
	spoolMemory = 4 << 20
)

type ingestResult struct {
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
	done, err := s.load.waitToParse(r.Context(), body)
	if err != nil {
		return err
	}
	defer done()
	events := spool.New(engine.AppendOrder, spoolMemory)
	answer, err := s.readEvents(r, body, events)
	if err == nil {
		answer.Counts, err = s.ingest(r.Context(), events)
	}
	if err := cmp.Or(err, events.Close()); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, answer)
}

// readEvents stores nothing, so that a request that breaks a limit, or has an event
// of an app that the caller may not act on, is refused whole.
func (s *Server) readEvents(r *http.Request, body []byte, events *spool.Spool) (answer ingestResult, err error) {
	var found int
	var sinkErr error
	stats, err := s.Reader.StreamRequest(r.Context(), bytes.NewReader(body), source.Sink{
		Events: func(batch []login.Event) error {
			found += len(batch)
			for i := 0; i < len(batch) && sinkErr == nil; i++ {
				sinkErr = s.checkApp(r, batch[i].App)
			}
			if sinkErr == nil {
				sinkErr = events.Add(batch)
			}
			return sinkErr
		},
		Problem: func(p source.Problem) {
			if len(answer.Problems) < maxProblems {
				answer.Problems = append(answer.Problems, p.Error())
			}
		},
	})
	answer.Records, answer.Unreadable = stats.Records, stats.Unreadable
	switch {
	case sinkErr != nil:
		return answer, sinkErr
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
		batch = append(batch, *e)
		if len(batch) == source.BatchSize {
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
