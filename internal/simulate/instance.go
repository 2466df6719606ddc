package simulate

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/app/server"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

// instance is the service on a store in memory.
type instance struct {
	*app.App
	// clock is the time of the current login, so that locks, blocks and campaigns
	// end as they would have. It is nil once the traffic has caught up with the present.
	clock atomic.Pointer[time.Time]
	// transport has no proxy, whatever the environment says.
	transport http.Transport
	close     func() error
}

func start(ctx context.Context, settings *config.Config, model string, first time.Time) (*instance, error) {
	dir, err := os.MkdirTemp("", "knockwatch-simulate-")
	if err != nil {
		return nil, err
	}
	cfg := config.Default()
	cfg.Rules = settings.Rules
	cfg.Risk = settings.Risk
	cfg.Risk.Model = model
	cfg.API.Token = rand.Text()
	cfg.Portal.Key = rand.Text() + rand.Text()
	cfg.Geo.Dir = dir
	cfg.Store = filepath.Join(dir, "portal") // the portal's mail goes beside the store
	cfg.Portal.Argon2 = account.Cost{Memory: 1, Passes: 1, Parallel: 4}
	cfg.TrustedProxies = login.Networks{netip.MustParsePrefix("127.0.0.1/32")} // how the portal's visitors get their addresses

	in := &instance{}
	in.clock.Store(&first)
	if in.App, err = app.New(&cfg, memory.New(), slog.New(slog.DiscardHandler), in.now); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	ctx, stop := context.WithCancel(ctx)
	ready, ended := make(chan struct{}), make(chan struct{})
	var failure error
	go func() {
		defer close(ended)
		var listener net.Listener
		if listener, failure = net.Listen("tcp", "127.0.0.1:0"); failure == nil {
			defer listener.Close()
			failure = server.Serve(ctx, in.App, listener, func(server.Welcome) { close(ready) })
		}
	}()
	in.close = func() error {
		in.transport.CloseIdleConnections()
		stop()
		<-ended
		return errors.Join(failure, in.Close(), os.RemoveAll(dir))
	}
	select {
	case <-ready:
		return in, nil
	case <-ended:
		return nil, fmt.Errorf("start an instance: %w", in.close())
	}
}

func (in *instance) now() time.Time {
	if at := in.clock.Load(); at != nil {
		return *at
	}
	return time.Now()
}

// play acts as an application that obeys the gate: it asks before each password,
// and reports the outcome and any second factor.
func (in *instance) play(ctx context.Context, traffic []Login, score *Score) error {
	defer in.clock.Store(nil)
	for _, l := range traffic {
		in.clock.Store(new(l.Time))
		result := struct {
			Outcome login.Outcome `json:"outcome"`
			MFA     login.MFA     `json:"mfa,omitempty"`
		}{Outcome: l.Outcome}
		l.Outcome = ""
		answer, err := post[engine.Answer](ctx, in, "/v1/assess", l)
		if err != nil {
			return err
		}
		score.Add(&l, answer.Action)
		if answer.Action == login.AskMFA && result.Outcome == login.Success {
			result.MFA = l.SecondFactor()
		}
		if _, err := post[struct{}](ctx, in, "/v1/attempts/"+answer.ID+"/outcome", result); err != nil {
			return err
		}
	}
	return nil
}

func post[Answer, Body any](ctx context.Context, in *instance, path string, body Body) (answer Answer, err error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return answer, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, in.Config.URL+path, bytes.NewReader(encoded))
	if err != nil {
		return answer, err
	}
	request.Header.Set("Authorization", "Bearer "+in.Config.API.Token)
	response, err := in.transport.RoundTrip(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answered %s: %s", path, response.Status, bytes.TrimSpace(text))
	}
	if err != nil {
		return answer, err
	}
	return answer, json.Unmarshal(text, &answer)
}

// Campaign is one stuffing_campaign incident.
type Campaign struct {
	IncidentID string `json:"incident_id"`
	// RaisedAfter is the seconds from its first try to the incident.
	RaisedAfter int `json:"raised_after_seconds"`
	Tries       int `json:"tries"`
	Accounts    int `json:"accounts"` // whose password was right
}

func (in *instance) campaigns(ctx context.Context) ([]Campaign, error) {
	incidents, err := in.DB.Incidents(ctx, store.IncidentQuery{Rule: "stuffing_campaign", Page: store.Page{Limit: math.MaxInt}})
	if err != nil {
		return nil, err
	}
	var found []Campaign
	for _, inc := range slices.Backward(incidents) {
		accounts, err := in.Engine.CampaignAccounts(ctx, inc.ID, "", 0)
		if err != nil {
			return nil, err
		}
		found = append(found, Campaign{inc.ID, int(inc.CreatedAt.Sub(inc.FirstSeen).Seconds()), inc.Count, len(accounts)})
	}
	return found, nil
}
