package dynamo

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// maxKeys is how many keys BatchGetItem takes.
const maxKeys = 100

// reader is a [store.Reader] that remembers what it saw, absent items as nil.
type reader struct {
	*Store
	seen    map[address]item
	failure error // once set, seen is not to be trusted
}

func (s *Store) reader() *reader { return &reader{Store: s, seen: map[address]item{}} }

// Records implements [store.Reader].
func (s *Store) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	return s.reader().Records(ctx, keys)
}

// Attempt implements [store.Reader].
func (s *Store) Attempt(ctx context.Context, id string) (login.Event, error) {
	return s.reader().Attempt(ctx, id)
}

// Incident implements [store.Reader].
func (s *Store) Incident(ctx context.Context, id string) (incident.Incident, error) {
	return s.reader().Incident(ctx, id)
}

func (r *reader) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	addresses := make([]address, len(keys))
	for i, key := range keys {
		addresses[i] = r.recordAddress(key)
	}
	if err := r.load(ctx, addresses...); err != nil {
		return nil, err
	}
	var records []store.Record
	for i, key := range keys {
		it := r.seen[addresses[i]]
		if it == nil {
			continue
		}
		record, err := it.record(key)
		if a := r.externalTableOf(key); a != nil && err == nil {
			record, err = a.reconcile(record, it)
		}
		if err != nil {
			return nil, fmt.Errorf("decode record %s: %w", key, err)
		}
		records = append(records, record)
	}
	return records, nil
}

func (r *reader) Attempt(ctx context.Context, id string) (login.Event, error) {
	at := r.attemptAddress(id)
	if err := r.load(ctx, at); err != nil {
		return login.Event{}, err
	}
	return decode[login.Event](r.seen[at])
}

func (r *reader) Incident(ctx context.Context, id string) (incident.Incident, error) {
	if err := r.load(ctx, r.incidentAddresses(id)...); err != nil {
		return incident.Incident{}, err
	}
	return r.incident(id)
}

// load reads the items that it has not seen yet.
func (r *reader) load(ctx context.Context, addresses ...address) error {
	var missing []address
	for _, at := range addresses {
		if _, seen := r.seen[at]; !seen {
			r.seen[at], missing = nil, append(missing, at)
		}
	}
	for part := range slices.Chunk(missing, maxKeys) {
		if err := r.loadBatch(ctx, part); err != nil {
			r.failure = r.explain("read", err)
			return r.failure
		}
	}
	return nil
}

func (r *reader) loadBatch(ctx context.Context, addresses []address) error {
	wanted := map[string]types.KeysAndAttributes{}
	for _, at := range addresses {
		wanted[at.table] = types.KeysAndAttributes{Keys: append(wanted[at.table].Keys, at.key()), ConsistentRead: new(true)}
	}
	for try := range maxTries {
		answer, err := r.client.BatchGetItem(ctx, &dynamodb.BatchGetItemInput{RequestItems: wanted})
		if err != nil {
			return err
		}
		for _, at := range addresses {
			for _, it := range answer.Responses[at.table] {
				if at.holds(it) {
					r.seen[at] = it
				}
			}
		}
		if wanted = answer.UnprocessedKeys; len(wanted) == 0 {
			return nil
		}
		if err := backoff(ctx, try); err != nil {
			return err
		}
	}
	return errors.New("it is short of read capacity")
}
