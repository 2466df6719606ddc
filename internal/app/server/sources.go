package server

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	followPause = 250 * time.Millisecond
	// keepPosition is how long a file that has vanished is remembered.
	keepPosition = 90 * duration.Day
)

// sources starts reading what the settings name.
func (s *server) sources(ctx context.Context) error {
	s.follower = file.NewFollower(s.reader, s.Config.Paths, positions{s.App}, s.Log)
	context.AfterFunc(ctx, func() { s.follower.Close() })
	s.every(ctx, followPause, "follow the logs", func() error {
		began := s.DB.Now()
		if err := s.follower.Poll(ctx); err != nil {
			return err
		}
		return s.Engine.Settle(ctx, began)
	})
	return nil
}

// positions keeps a file's position in the transaction of its events.
type positions struct{ *app.App }

func (p positions) Position(ctx context.Context, key string) ([]byte, error) {
	position, _, err := store.Read[[]byte](ctx, p.DB, "position/"+key)
	return *position, err
}

func (p positions) Commit(ctx context.Context, events []login.Event, key string, position []byte) error {
	_, err := p.Engine.Ingest(ctx, events, func(tx *store.Tx) {
		store.Put(tx, "position/"+key, &position, store.Filing{Expires: tx.Now.Add(keepPosition)})
	})
	return err
}
