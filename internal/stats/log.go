package stats

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	headKey    = "stats/arrived"
	sourcesKey = "stats/sources"
	// pageSize is how many positions of the log one record holds.
	pageSize = 128
	// keepLog is how long a reader can be away and still resume.
	keepLog    = 3 * duration.Day
	maxSources = 100
)

func pageKey(position int64) string { return headKey + "/" + strconv.FormatInt(position/pageSize, 10) }

// page has the ids of the attempts at its positions.
type page [pageSize]string

// appendToLog numbers the arrivals with no gaps. An attempt that changes gets a
// further position.
func appendToLog(tx *store.Tx, arrivals []arrival) {
	head, _ := store.Get[int64](tx, headKey)
	for _, a := range arrivals {
		if a.N > 0 {
			p, _ := store.Get[page](tx, pageKey(*head))
			p[*head%pageSize] = a.ID
			store.Put(tx, pageKey(*head), p, store.Options{Expires: tx.Now.Add(keepLog)})
			*head++
		}
	}
	store.Put(tx, headKey, head, store.Options{})
}

// Head returns the position in the log that the next arrival will have.
func (k Keeper) Head(ctx context.Context) (int64, error) {
	head, _, err := store.Read[int64](ctx, k.DB, headKey)
	return *head, err
}

// Arrived returns the attempts at the positions from <= position < to of the log, as
// they are now, the last to arrive first. It reads by key, so no lagging index
// can hide one. lost is how many of the positions are too old to be kept.
func (k Keeper) Arrived(ctx context.Context, from, to int64) (attempts []login.Event, lost int64, err error) {
	var ids []string
	if err := k.DB.View(ctx, func(tx *store.Tx) error {
		seen := map[string]bool{}
		for position := to - 1; position >= from; position-- {
			p, _ := store.Get[page](tx, pageKey(position))
			if id := p[position%pageSize]; id == "" {
				lost++
			} else if !seen[id] {
				seen[id], ids = true, append(ids, id)
			}
		}
		return nil
	}); err != nil {
		return nil, 0, err
	}
	attempts = make([]login.Event, len(ids))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4) // on some stores each read is a request
	for i, id := range ids {
		group.Go(func() (err error) {
			if attempts[i], err = k.DB.Attempt(ctx, id); errors.Is(err, store.ErrNotFound) {
				return nil // pruned
			}
			return err
		})
	}
	err = group.Wait()
	return slices.DeleteFunc(attempts, func(e login.Event) bool { return e.ID == "" }), lost, err
}

// Source is an application, or "aws", from which attempts have come.
type Source struct {
	App      string `json:"app"`
	Attempts int64  `json:"attempts"`
	// First and Last span the attempts' own times, and Heard is when one last arrived.
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
	Heard time.Time `json:"heard"`
	// NoSuccess is set until the source has sent a success. It may be a log of failures only.
	NoSuccess bool `json:"no_success,omitempty"`
}

func updateSources(tx *store.Tx, arrivals []arrival) {
	stored, _ := store.Get[[]Source](tx, sourcesKey)
	byApp := map[string]Source{}
	for _, s := range *stored {
		byApp[s.App] = s
	}
	for _, a := range arrivals {
		at := time.Unix(a.Second, 0).UTC()
		s, known := byApp[a.App]
		if !known || at.Before(s.First) {
			s.First = at
		}
		s.NoSuccess = (!known || s.NoSuccess) && !slices.Contains(a.Counters, outcomeCounter+string(login.Success))
		if at.After(s.Last) {
			s.Last = at
		}
		s.App, s.Attempts, s.Heard = a.App, s.Attempts+a.N, tx.Now
		byApp[a.App] = s
	}
	sources := slices.SortedFunc(maps.Values(byApp), func(a, b Source) int { return b.Heard.Compare(a.Heard) })
	sources = sources[:min(len(sources), maxSources)]
	slices.SortFunc(sources, func(a, b Source) int { return strings.Compare(a.App, b.App) })
	store.Put(tx, sourcesKey, &sources, store.Options{})
}

// Sources lists, by name, the hundred sources that sent attempts most recently.
func (k Keeper) Sources(ctx context.Context) ([]Source, error) {
	sources, _, err := store.Read[[]Source](ctx, k.DB, sourcesKey)
	return *sources, err
}
