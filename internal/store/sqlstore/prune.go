package sqlstore

import (
	"context"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// pruneSize rows are few enough that other writers hardly wait for them.
const pruneSize = 250

// prune deletes what has expired, a chunk at a time. lock ends the SELECT that
// chooses a chunk.
func prune(ctx context.Context, db runner, now time.Time, lock string) error {
	chunk := func(table, key, column string) string {
		return fmt.Sprintf(`(%[2]s) IN (SELECT %[2]s FROM %[1]s WHERE %[3]s <= $1 ORDER BY %[3]s LIMIT %[4]d %[5]s)`, table, key, column, pruneSize, lock)
	}
	due := chunk("records", "key", "review")
	for _, steps := range [][]statement{
		{
			command(`DELETE FROM records WHERE `+due+` AND expires <= $1 RETURNING 1`, now.UnixMicro()),
			command(`UPDATE records SET review = expires WHERE `+due+` AND expires > $1 RETURNING 1`, now.UnixMicro()),
		},
		{command(`DELETE FROM attempts WHERE `+chunk("attempts", "id", "expires")+` RETURNING 1`, now.UnixMicro())},
		{command(`DELETE FROM counters WHERE `+chunk("counters", "start, name, shard", "start")+` RETURNING 1`, now.Add(-store.KeepCounters).Unix())},
	} {
		for more := true; more; {
			more = false
			for i := range steps {
				steps[i].each = func(scanner) error { more = true; return nil }
			}
			if err := db.run(ctx, steps...); err != nil {
				return err
			}
		}
	}
	return nil
}
