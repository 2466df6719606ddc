package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"strings"

	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/token"
)

// authorize gives what the audit trail calls the request's token.
func (s *Server) authorize(r *http.Request, scope token.Scope) (actor string, err error) {
	if scope == "" {
		return "", nil
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if secret = strings.TrimSpace(secret); !strings.EqualFold(scheme, "Bearer") || secret == "" {
		return "", fail(http.StatusUnauthorized, "send a token as Authorization: Bearer TOKEN; knockwatch token create makes one")
	}
	given, configured := sha256.Sum256([]byte(secret)), sha256.Sum256([]byte(s.Token))
	if subtle.ConstantTimeCompare(given[:], configured[:]) == 1 {
		return "api.token", nil
	}
	t, err := token.Find(r.Context(), s.DB, secret)
	switch {
	case err != nil:
		return "", err
	case t == nil:
		return "", fail(http.StatusUnauthorized, "the token is unknown or has been revoked")
	case !t.Allows(scope):
		return "", fail(http.StatusForbidden, "the token lacks the %s scope", scope)
	}
	return strings.TrimSpace("token " + t.ID + " " + t.Name), nil
}

// actorKey holds the result of [Server.authorize] in the context of an admin's request.
type actorKey struct{}

func entry(r *http.Request, action, target, detail string) audit.Entry {
	actor, _ := r.Context().Value(actorKey{}).(string)
	return audit.Entry{Actor: actor, Via: audit.API, Action: action, Target: target, Detail: detail}
}

// audited is [change] with an entry in the audit trail.
func audited[T any](s *Server, w http.ResponseWriter, r *http.Request, status int, e audit.Entry, fn func(*store.Tx) (T, error)) error {
	return change(s, w, r, status, func(tx *store.Tx) (T, error) {
		audit.Record(tx, e)
		return fn(tx)
	})
}

// audit adds an entry for a change that has been made, and so stands whatever comes of this.
func (s *Server) audit(r *http.Request, e audit.Entry) {
	if err := audit.Write(r.Context(), s.DB, e); err != nil {
		s.Log.Error("cannot add to the audit trail", "action", e.Action, "target", e.Target, "error", err)
	}
}
