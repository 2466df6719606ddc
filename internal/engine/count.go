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

// OpenLimit is the most that [Open] lists or counts of each thing.
const OpenLimit = 1000

// Open is the incidents that await an operator, and the number of active blocks and locks.
type Open struct {
	// Incidents are new or acknowledged, and not background.
	Incidents     []incident.Incident
	Blocks, Locks int
}

// OpenIncidents lists up to [OpenLimit] new or acknowledged incidents that match q.
func (en *Engine) OpenIncidents(ctx context.Context, q store.IncidentQuery) ([]incident.Incident, error) {
	var open []incident.Incident
	for _, status := range []incident.Status{incident.New, incident.Acknowledged} {
		q.Status = status
		q.Limit = OpenLimit - len(open)
		if q.Limit == 0 {
			break
		}
		found, err := en.parts.DB.Incidents(ctx, q)
		if err != nil {
			return nil, err
		}
		open = append(open, found...)
	}
	return open, nil
}

// Open returns the open incidents, blocks and locks.
func (en *Engine) Open(ctx context.Context, blockList, providerLocks Counter) (Open, error) {
	incidents, err := en.OpenIncidents(ctx, store.IncidentQuery{HideBackground: true})
	if err != nil {
		return Open{}, err
	}
	open := Open{Incidents: incidents}
	blocks, blocksErr := blockList.Count(ctx, OpenLimit)
	locks, locksErr := providerLocks.Count(ctx, OpenLimit)
	accounts, err := en.AccountLocks(ctx, OpenLimit)
	open.Blocks = blocks
	open.Locks = min(locks+len(accounts), OpenLimit)
	return open, errors.Join(blocksErr, locksErr, err)
}
