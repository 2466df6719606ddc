// Package apigw sends the live feed to the connections of an API Gateway
// WebSocket API. Start at [Pusher.Push].
package apigw

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"golang.org/x/sync/errgroup"

	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	turnKey = "apigw/turn"
	// turnTimeout is how long a turn stays with a process that has died.
	turnTimeout = 30 * time.Second
	// maxBacklog is how many updates are still worth sending to a live feed.
	maxBacklog = 1000
	senders    = 16
)

// turn says how far the feed has been sent, and who is sending the next part.
type turn struct {
	Cursor uint64    `json:"cursor"`
	Holder string    `json:"holder,omitempty"`
	Until  time.Time `json:"until,omitzero"`
}

// Pusher sends the feed. Any number of them can share a store: they take turns,
// so each connection gets each update once and in order. An update can repeat only if
// a process dies in its turn.
type Pusher struct {
	DB          *store.DB
	Connections Connections
	AWS         aws.Config
	Endpoint    string // https://ID.execute-api.REGION.amazonaws.com/STAGE
	Log         *slog.Logger
}

// Push sends what has not been sent. If another process has the turn, Push leaves the
// work to it, because that process looks again after its turn.
func (p *Pusher) Push(ctx context.Context) error {
	for {
		head, err := feed.Head(ctx, p.DB)
		if err != nil {
			return err
		}
		mine, err := store.Do(ctx, p.DB, func(tx *store.Tx) (*turn, error) {
			t, _ := store.Get[turn](tx, turnKey)
			taken := t.Until.After(tx.Now) && !respond.FromFuture(t.Until.Add(-turnTimeout), tx.Now)
			if t.Cursor >= head || taken {
				return nil, nil
			}
			t.Holder, t.Until = rand.Text(), tx.Now.Add(turnTimeout)
			store.Put(tx, turnKey, t, store.Options{})
			return t, nil
		})
		if err != nil || mine == nil {
			return err
		}
		reached, failure := p.sendPage(ctx, max(mine.Cursor, head-min(head, maxBacklog)), head)
		err = p.DB.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
			if t, _ := store.Get[turn](tx, turnKey); t.Holder == mine.Holder {
				store.Put(tx, turnKey, &turn{Cursor: reached}, store.Options{})
			}
			return nil
		})
		if err := errors.Join(failure, err); err != nil {
			return err
		}
	}
}

// sendPage sends the next updates after cursor, and returns the cursor to go on from.
func (p *Pusher) sendPage(ctx context.Context, cursor, head uint64) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, turnTimeout-5*time.Second)
	defer cancel()
	ids, err := p.Connections.List(ctx)
	if err != nil {
		return cursor, err
	}
	if len(ids) == 0 {
		return head, nil
	}
	updates, next, err := feed.Read(ctx, p.DB, cursor)
	if err != nil {
		return cursor, err
	}
	var all errgroup.Group
	all.SetLimit(senders)
	for _, id := range ids {
		all.Go(func() error {
			// A connection that fails misses these updates, and holds up no other.
			if err := p.sendAll(ctx, id, updates); err != nil {
				p.Log.Warn("cannot push to a WebSocket connection", "connection", id, "error", err)
			}
			return nil
		})
	}
	return next, all.Wait()
}

func (p *Pusher) sendAll(ctx context.Context, id string, updates []incident.Update) error {
	for _, update := range updates {
		message, err := json.Marshal(update)
		if err == nil {
			err = p.send(ctx, id, message)
		}
		if errors.Is(err, errGone) {
			return p.Connections.Remove(ctx, id)
		} else if err != nil {
			return err
		}
	}
	return nil
}
