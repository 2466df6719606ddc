package engine

import (
	"context"
	"errors"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
)

// count adds an attempt to the site-wide statistics. With n of -1 it takes out
// one that is about to change.
func (b *batch) count(e *login.Event, n int64) {
	if b.replay {
		return
	}
	if b.statsKey == "" {
		b.statsKey = stats.NewBatch(b.tx)
	}
	stats.Count(b.tx, b.statsKey, e, n)
}

// Stats returns the site-wide statistics.
func (en *Engine) Stats() stats.Keeper {
	return stats.Keeper{DB: en.parts.DB, Retention: en.parts.Retention}
}

// OpenLimit is the most that [Open] lists or counts of each thing.
const OpenLimit = 1000

// Open is the incidents that await an operator, and the number of active blocks and locks.
type Open struct {
	// Incidents are new or acknowledged.
	Incidents     []incident.Incident
	Blocks, Locks int
}

// Open returns the open incidents, blocks and locks.
func (en *Engine) Open(ctx context.Context, blockList, providerLocks Counter) (Open, error) {
	var open Open
	for _, status := range []incident.Status{incident.New, incident.Acknowledged} {
		if room := OpenLimit - len(open.Incidents); room > 0 {
			found, err := en.parts.DB.Incidents(ctx, store.IncidentQuery{Status: status, Page: store.Page{Limit: room}})
			if err != nil {
				return open, err
			}
			open.Incidents = append(open.Incidents, found...)
		}
	}
	blocks, blocksErr := blockList.Count(ctx, OpenLimit)
	locks, locksErr := providerLocks.Count(ctx, OpenLimit)
	accounts, err := en.AccountLocks(ctx, OpenLimit)
	open.Blocks = blocks
	open.Locks = min(locks+len(accounts), OpenLimit)
	return open, errors.Join(blocksErr, locksErr, err)
}
