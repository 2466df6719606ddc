package sqlstore

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

// deadlines counts the batches of statements by whether they have a deadline.
type deadlines struct {
	multitracer.Tracer
	sent map[bool]int
}

func (d *deadlines) TraceBatchStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	_, limited := ctx.Deadline()
	d.sent[limited]++
	return ctx
}

func TestOnlyAMigrationMayTakeAnyTime(t *testing.T) {
	ctx, cfg, d := t.Context(), must(pgxpool.ParseConfig(postgres.Start(t).Database(t))), &deadlines{sent: map[bool]int{}}
	cfg.ConnConfig.Tracer = d
	pool := must(pgxpool.NewWithConfig(ctx, cfg))
	defer pool.Close()
	p := &Postgres{reads{postgresConn{conn: pool}}, pool}
	must(0, p.migrate(ctx))
	if d.sent[false] == 0 || d.sent[true] != 0 {
		t.Errorf("a migration sent %v", d.sent)
	}
	must(p.Records(ctx, []string{"a"}))
	if d.sent[true] != 1 {
		t.Errorf("after a read: %v", d.sent)
	}
}
