package sqlstore

import (
	"context"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// pruneSize rows are few enough that other writers hardly wait for them.
const pruneSize = 250

// prune deletes what has expired, a piece at a time. lock ends the SELECT that
// chooses a piece.
func prune(ctx context.Context, db runner, now time.Time, lock string) error {
	for _, t := range []struct {
		table, key, column string
		upTo               int64
	}{
		{"records", "key", "expires", now.UnixMicro()},
		{"attempts", "id", "expires", now.UnixMicro()},
		{"counters", "start, name, shard", "start", now.Add(-store.KeepCounters).Unix()},
	} {
		sql := fmt.Sprintf(`DELETE FROM %[1]s WHERE (%[2]s) IN (SELECT %[2]s FROM %[1]s WHERE %[3]s <= $1 ORDER BY %[3]s LIMIT %[4]d %[5]s) RETURNING 1`,
			t.table, t.key, t.column, pruneSize, lock)
		for deleted := pruneSize; deleted == pruneSize; {
			deleted = 0
			if err := db.run(ctx, statement{sql, []any{t.upTo}, func(scanner) error { deleted++; return nil }}); err != nil {
				return err
			}
		}
	}
	return nil
}
