package sqlstore

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

func TestOnlyAMigrationOutwaitsASlowServer(t *testing.T) {
	ctx, url := t.Context(), postgres.Start(t).Database(t)
	p, holder := must(OpenPostgres(ctx, url)), must(pgx.Connect(ctx, url))
	defer p.Close()
	defer holder.Close(ctx)
	defer func(usual time.Duration) { answerTimeout = usual }(answerTimeout)
	answerTimeout = 20 * time.Millisecond

	must(holder.Exec(ctx, `BEGIN; LOCK records, knockwatch_migrations`))
	if _, err := p.Records(ctx, []string{"a"}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a read gave %v", err)
	}
	done := make(chan error)
	go func() { done <- p.migrate(ctx) }()
	must(holder.Exec(ctx, `SELECT pg_sleep(0.5); ROLLBACK`))
	if err := <-done; err != nil {
		t.Errorf("a migration gave %v", err)
	}
}
