package api

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/token"
)

const (
	// writeTimeout is how long a write may take before the client is dropped. Each
	// client reads the stored feed at its own pace, so a slow one delays nobody.
	writeTimeout = 10 * time.Second
	// heartbeat keeps proxies from closing a quiet feed, and is how soon a
	// revoked token loses it.
	heartbeat = 25 * time.Second
)

func (s *Server) stream(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	resume := q.text("cursor")
	if err := q.err(); err != nil {
		return err
	}
	cursor, err := feed.Head(r.Context(), s.DB)
	if err != nil {
		return err
	}
	if resume != "" {
		if cursor, err = strconv.ParseUint(resume, 10, 64); err != nil {
			return fail(http.StatusBadRequest, "cursor: pass the cursor of the last message you received, or 0 for all stored messages")
		}
	}
	if !strings.Contains(strings.ToLower(r.Header.Get("Upgrade")), "websocket") {
		w.Header().Set("Upgrade", "websocket")
		return fail(http.StatusUpgradeRequired, "this route is a WebSocket")
	}
	// Any Origin is safe: this route ignores cookies, and no page can make a browser send the token.
	options := &websocket.AcceptOptions{InsecureSkipVerify: true}
	if conn, err := websocket.Accept(w, r, options); err == nil { // Accept has answered a bad handshake itself
		s.serveFeed(conn, r, cursor)
	}
	return nil
}

func (s *Server) serveFeed(conn *websocket.Conn, r *http.Request, cursor uint64) {
	ctx, stop := context.WithCancel(conn.CloseRead(r.Context()))
	defer stop()
	defer context.AfterFunc(s.Stopping, stop)()
	go func() {
		defer stop()
		s.keepAlive(ctx, conn, r)
	}()
	_ = feed.Follow(ctx, s.DB, &cursor, func(update incident.Update) error { // however it ends, the client resumes
		ctx, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		return wsjson.Write(ctx, conn, update)
	})
	conn.Close(websocket.StatusGoingAway, "reconnect with the last cursor")
}

// keepAlive returns when ctx ends or the request's token is no longer valid.
func (s *Server) keepAlive(ctx context.Context, conn *websocket.Conn, r *http.Request) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(heartbeat):
		}
		if _, err := s.authorize(r, token.Read); err != nil {
			return
		}
		pingCtx, cancel := context.WithTimeout(ctx, writeTimeout)
		_ = conn.Ping(pingCtx) // a client answers only while it reads, so a missing pong is not an error
		cancel()
	}
}
