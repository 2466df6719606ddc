package sqlstore

import (
	"errors"
	"testing"

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

func TestReadingPostgresCreatesNoTables(t *testing.T) {
	ctx, url := t.Context(), postgres.Start(t).Database(t)
	for range 2 {
		if _, err := ReadPostgres(ctx, url); !errors.Is(err, store.ErrNotFound) {
			t.Fatalf("an empty database gives %v", err)
		}
	}
	p := must(OpenPostgres(ctx, url))
	defer p.Close()
	must(0, p.db.run(ctx, command(`INSERT INTO records (key, body) VALUES ('a', '1')`)))
	r := must(ReadPostgres(ctx, url))
	defer r.Close()
	if found := must(r.Records(ctx, []string{"a"})); len(found) != 1 {
		t.Errorf("found %v", found)
	}
}
