package sqlstore

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/knockwatch/knockwatch/internal/store"
)

// Every process on a database must agree on lockSpace and stripes.
const (
	// lockSpace, "knoc" in ASCII, keeps the advisory locks apart from other programs'.
	lockSpace int32 = 0x6b6e6f63
	// stripes is how many locks all rows share. PostgreSQL's table of locks has
	// room for 6,400 by default.
	stripes = 1024
	// counterShards may differ, and so change.
	counterShards = 8
)

var (
	begin = []statement{
		command(`BEGIN ISOLATION LEVEL READ COMMITTED`),
		// A process that freezes must not keep its locks.
		command(`SET LOCAL idle_in_transaction_session_timeout = '15s'`),
	}
	rollback = command(`ROLLBACK`)
)

// locks says, for each stripe, whether its lock is exclusive or shared.
type locks map[int32]bool

func (at ref) stripe() int32 { return int32(crc32.ChecksumIEEE([]byte(at.key)) % stripes) }

// statement takes the locks in the order of their stripes, by the named function.
func (l locks) statement(function string) statement {
	order := slices.Sorted(maps.Keys(l))
	exclusive := make([]bool, len(order))
	for i, stripe := range order {
		exclusive[i] = l[stripe]
	}
	return command(`SELECT CASE WHEN exclusive THEN `+function+`($1, stripe) ELSE `+function+`_shared($1, stripe) END
		FROM unnest($2::int[], $3::bool[]) AS wanted (stripe, exclusive)`, lockSpace, order, exclusive)
}

// postgresTx runs a transaction with no locks, then locks all that it read or
// wrote, absent rows too, and reads those again. If any has changed it runs
// again, holding the locks, so a hot key makes a queue and not a storm of
// retries, as SERIALIZABLE would. It waits for locks only when it has none, and
// then in order, so there are no deadlocks.
type postgresTx struct {
	*view
	held locks // nil before the transaction begins
}

func (t *postgresTx) run(ctx context.Context, fn func(store.Reader) (*store.Changes, error)) error {
	for {
		changes, fnErr := fn(t.view)
		if t.failure != nil {
			return t.failure
		}
		var writes []write
		if fnErr == nil {
			writes, fnErr = t.encode(changes)
		}
		// An error too must be based on a consistent snapshot.
		current, err := t.lockAndVerify(ctx, writes)
		if err != nil {
			return fmt.Errorf("lock rows of the database: %w", err)
		}
		if !current {
			continue
		}
		var statements []statement
		for _, w := range writes {
			statements = append(statements, w.statement)
		}
		if fnErr == nil {
			statements = append(statements, addCounts(changes.Counts, rand.N(counterShards))...)
		}
		// Past this point the caller must learn whether the commit succeeded.
		if err := t.db.run(context.WithoutCancel(ctx), append(statements, command(`COMMIT`))...); err != nil {
			return fmt.Errorf("write to the database: %w", err)
		}
		return fnErr
	}
}

// lockAndVerify takes the locks that it lacks, and reports whether all that has been
// read is still current. Afterwards it is.
func (t *postgresTx) lockAndVerify(ctx context.Context, writes []write) (current bool, err error) {
	lacking := locks{}
	for at := range t.seen {
		if _, held := t.held[at.stripe()]; !held {
			lacking[at.stripe()] = false
		}
	}
	for _, w := range writes {
		if !t.held[w.at.stripe()] {
			lacking[w.at.stripe()] = true
		}
	}
	if t.held == nil {
		t.held = lacking
		return t.reread(ctx, append(slices.Clip(begin), t.held.statement("pg_advisory_xact_lock"))...)
	}
	if len(lacking) == 0 {
		return true, nil
	}
	maps.Copy(t.held, lacking)
	all, try := true, lacking.statement("pg_try_advisory_xact_lock")
	try.each = func(row scanner) error {
		var got bool
		err := row.Scan(&got)
		all = all && got
		return err
	}
	if current, err = t.reread(ctx, try); all || err != nil {
		return current, err
	}
	still, err := t.reread(ctx, slices.Concat([]statement{rollback}, begin, []statement{t.held.statement("pg_advisory_xact_lock")})...)
	return current && still, err
}

// reread runs some statements, then reads all rows again and reports whether they were as before.
func (t *postgresTx) reread(ctx context.Context, statements ...statement) (same bool, err error) {
	before := t.seen
	t.seen = make(map[ref]row, len(before))
	var keys [tables][]string
	for at := range before {
		t.seen[at], keys[at.table] = row{}, append(keys[at.table], at.key)
	}
	for in := range tables {
		statements = append(statements, in.fetch(keys[in], t.seen)...)
	}
	err = t.db.run(ctx, statements...)
	return maps.EqualFunc(before, t.seen, func(a, b row) bool { return bytes.Equal(a.body, b.body) && a.Options == b.Options }), err
}
