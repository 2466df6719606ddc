package follower

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// longPoll is how long a source may hold a request while nothing changes.
	longPoll = 10 * time.Second
	// answerTimeout is how soon a dead connection is noticed, and transferTimeout leaves time for a long list.
	answerTimeout   = longPoll + 10*time.Second
	transferTimeout = 2 * time.Minute
	maxAnswer       = 256 << 20
)

// Source is where the block list comes from.
type Source interface {
	// Changes returns what changed after cursor, and may wait a while for a change.
	Changes(ctx context.Context, cursor string, includeGate bool) (block.Changes, error)
	Report(ctx context.Context, report block.Report) error
}

// Store is a [Source] that reads the store itself.
type Store struct{ List *block.List }

// Changes implements [Source].
func (s Store) Changes(ctx context.Context, cursor string, includeGate bool) (block.Changes, error) {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	return s.List.Changes(ctx, cursor, includeGate, longPoll)
}

// Report implements [Source].
func (s Store) Report(ctx context.Context, report block.Report) error {
	return s.List.Queue.DB.Update(ctx, func(tx *store.Tx) error {
		return block.SaveReport(tx, block.Enforcer{Report: report, Kind: block.HostFirewall})
	})
}

// ErrTokenRefused is returned when the server does not accept the token.
var ErrTokenRefused = errors.New("the server refused the token")

// Server is a [Source] that calls the API.
type Server struct {
	base   *url.URL
	token  string
	client *http.Client
}

// NewServer returns the source at base, for a token with the read scope.
func NewServer(base *url.URL, token string) *Server {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.ResponseHeaderTimeout = answerTimeout
	// A redirect would turn a report into a GET, or take the token elsewhere.
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Server{base, token, &http.Client{Transport: transport, Timeout: transferTimeout, CheckRedirect: noRedirects}}
}

// Changes implements [Source].
func (s *Server) Changes(ctx context.Context, cursor string, includeGate bool) (changes block.Changes, err error) {
	target := s.base.JoinPath("v1/blocklist/changes")
	target.RawQuery = url.Values{"cursor": {cursor}, "include_gate": {strconv.FormatBool(includeGate)}, "wait": {longPoll.String()}}.Encode()
	answer, err := s.call(ctx, http.MethodGet, target, nil)
	if err != nil {
		return changes, err
	}
	if json.Unmarshal(answer, &changes) != nil || changes.Cursor == "" {
		return block.Changes{}, errors.New("the answer is not a block list; check that --server is the URL of knockwatch serve")
	}
	return changes, nil
}

// Report implements [Source].
func (s *Server) Report(ctx context.Context, report block.Report) error {
	body, err := json.Marshal(report)
	if err != nil {
		return err
	}
	_, err = s.call(ctx, http.MethodPost, s.base.JoinPath("v1/firewalls"), body)
	return err
}

func (s *Server) call(ctx context.Context, method string, target *url.URL, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, target.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+s.token)
	request.Header.Set("Content-Type", "application/json")
	response, err := s.client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("the server is unreachable: %w", errors.Unwrap(err)) // without the URL and its cursor
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return nil, fmt.Errorf("the server's answer broke off: %w", err)
	}
	var refusal struct {
		Error string `json:"error"`
	}
	status := response.StatusCode
	switch {
	case status == http.StatusOK:
		return answer, nil
	case response.Header.Get("Location") != "":
		return nil, fmt.Errorf("the server redirects to %s; give --server the final URL", response.Header.Get("Location"))
	case json.Unmarshal(answer, &refusal) != nil || refusal.Error == "":
		return nil, fmt.Errorf("the server answered %s", response.Status)
	case status == http.StatusUnauthorized || status == http.StatusForbidden:
		return nil, fmt.Errorf("%w: %s", ErrTokenRefused, refusal.Error)
	}
	return nil, fmt.Errorf("the server answered %s: %s", response.Status, refusal.Error)
}
