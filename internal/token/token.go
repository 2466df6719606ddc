// Package token keeps the API's bearer tokens. Only a token's hash is stored:
// [Create] shows it once, and [Find] recognizes it.
package token

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Scope is something that a token may do.
type Scope string

// The scopes. Admin includes Read.
const (
	Ingest Scope = "ingest"
	Read   Scope = "read"
	Admin  Scope = "admin"
)

// Token describes a token, without its secret.
type Token struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"`
	Scopes    []Scope   `json:"scopes"`
	App       string    `json:"app,omitempty"` // the one app that the token is tied to, or empty for all
	CreatedAt time.Time `json:"created_at"`
}

// HasScope reports whether the token has a scope. The caller must also honour App.
func (t *Token) HasScope(scope Scope) bool {
	return slices.Contains(t.Scopes, scope) || (scope == Read && slices.Contains(t.Scopes, Admin))
}

// Allows reports whether the token has a scope for all apps.
func (t *Token) Allows(scope Scope) bool { return t.App == "" && t.HasScope(scope) }

const list = "tokens"

// stored is kept under the token's id, which is a prefix of its hash. The secret
// is 130 random bits, so a fast hash is enough.
type stored struct {
	Token
	Hash string `json:"hash"`
}

func digest(secret string) (id, hash string) {
	sum := sha256.Sum256([]byte(secret))
	hash = hex.EncodeToString(sum[:])
	return hash[:12], hash
}

// Equal compares two secrets in a time that reveals neither their content nor their length.
func Equal(a, b string) bool {
	hashA, hashB := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(hashA[:], hashB[:]) == 1
}

// Create makes a token and returns its secret. The token is tied to app, unless app is empty.
func Create(ctx context.Context, db *store.DB, name string, scopes []Scope, app string) (secret string, t Token, err error) {
	secret = "kw_" + strings.ToLower(rand.Text())
	id, hash := digest(secret)
	t = Token{
		ID:        id,
		Name:      login.Text(name),
		Scopes:    slices.Compact(slices.Sorted(slices.Values(scopes))),
		App:       strings.ToLower(login.Text(app)),
		CreatedAt: db.Now().UTC(),
	}
	return secret, t, db.Update(ctx, func(tx *store.Tx) error {
		store.Put(tx, "token/"+id, &stored{t, hash}, store.Options{List: list, Sort: store.SortTime(t.CreatedAt) + id})
		return nil
	})
}

// Find returns the token with that secret, or nil.
func Find(ctx context.Context, db *store.DB, secret string) (*Token, error) {
	id, hash := digest(secret)
	s, _, err := store.Read[stored](ctx, db, "token/"+id)
	if err != nil || s.Hash != hash {
		return nil, err
	}
	return &s.Token, nil
}

// List returns every token, oldest first.
func List(ctx context.Context, db *store.DB) ([]Token, error) {
	return store.List[Token](ctx, db, store.ListQuery{List: list})
}

// Revoke deletes a token. It returns [store.ErrNotFound] for an unknown id.
func Revoke(ctx context.Context, db *store.DB, id string) error {
	return db.Update(ctx, func(tx *store.Tx) error {
		if _, found := store.Get[stored](tx, "token/"+id); !found {
			return fmt.Errorf("a token with that id: %w", store.ErrNotFound)
		}
		tx.Delete("token/" + id)
		return nil
	})
}
