package engine

import (
	"context"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ownersImport is how far [Engine.ImportOwners] has got.
type ownersImport struct {
	Cursor string `json:"cursor,omitempty"`
	Done   bool   `json:"done,omitempty"`
}

const ownersImportKey = "owners-import"

// ImportOwners fills the [detect.Owners] records from the stored sign-ins. Earlier releases
// kept addresses only by account, so a subnet's block could not leave them out. It does its
// work once for each store, and goes on where it stopped if it is interrupted.
func (en *Engine) ImportOwners(ctx context.Context) error {
	db := en.parts.DB
	var progress ownersImport
	err := db.View(ctx, func(tx *store.Tx) error {
		stored, _ := store.Get[ownersImport](tx, ownersImportKey)
		progress = *stored
		return nil
	})
	for err == nil && !progress.Done {
		progress, err = en.importOwnersPage(ctx, progress.Cursor)
	}
	return err
}

func (en *Engine) importOwnersPage(ctx context.Context, cursor string) (ownersImport, error) {
	db := en.parts.DB
	// An event's transaction writes many records, and here each attempt writes only one.
	page := store.Page{Since: db.Now().Add(-detect.OwnerWindow), Cursor: cursor, Limit: 10 * db.BatchSize()}
	attempts, err := db.Attempts(ctx, store.AttemptQuery{Page: page, Outcome: login.Success})
	if err != nil {
		return ownersImport{}, err
	}
	progress := ownersImport{Done: len(attempts) < page.Limit}
	if !progress.Done {
		progress.Cursor = store.AttemptCursor(&attempts[len(attempts)-1])
	}
	return progress, db.Update(ctx, func(tx *store.Tx) error {
		rules := en.live(tx).rules()
		for i := range attempts {
			if e := &attempts[i]; e.Verified() && e.Named() && e.IP.IsValid() {
				rules.AddOwner(e)
			}
		}
		store.Put(tx, ownersImportKey, &progress, store.Options{})
		return nil
	})
}
