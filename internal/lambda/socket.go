package lambda

import (
	"context"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/token"
)

// reply is the response that API Gateway expects.
type reply struct {
	StatusCode int    `json:"statusCode"`
	Body       string `json:"body,omitempty"`
}

// socket handles the events of a WebSocket API. What a client sends is ignored,
// but keeps its connection from being closed as idle.
func (h *Handler) socket(ctx context.Context, event gjson.Result) (reply, error) {
	about := event.Get("requestContext")
	ok := reply{StatusCode: http.StatusOK}
	id, kind, route := about.Get("connectionId").Str, about.Get("eventType").Str, about.Get("routeKey").Str
	switch {
	case id == "":
		return reply{http.StatusBadRequest, "the event has no connectionId"}, nil
	case kind == "CONNECT" || (kind == "" && route == "$connect"):
		if allowed, err := h.mayRead(ctx, bearerToken(event)); !allowed {
			return reply{http.StatusUnauthorized, "send a token with the read scope, as Authorization: Bearer TOKEN or as ?token=TOKEN"}, err
		}
		return ok, h.connections.Add(ctx, id)
	case kind == "DISCONNECT" || (kind == "" && route == "$disconnect"):
		return ok, h.connections.Remove(ctx, id)
	}
	return ok, nil
}

// bearerToken also looks in the query, since a browser cannot set headers on a WebSocket.
func bearerToken(event gjson.Result) string {
	for name, value := range event.Get("headers").Map() {
		scheme, secret, _ := strings.Cut(value.Str, " ")
		if strings.EqualFold(name, "Authorization") && strings.EqualFold(scheme, "Bearer") {
			return strings.TrimSpace(secret)
		}
	}
	return event.Get("queryStringParameters.token").Str
}

func (h *Handler) mayRead(ctx context.Context, secret string) (bool, error) {
	if secret == "" {
		return false, nil
	}
	if token.Equal(secret, h.Config.API.Token) {
		return true, nil
	}
	t, err := token.Find(ctx, h.DB, secret)
	return t != nil && t.Allows(token.Read), err
}
