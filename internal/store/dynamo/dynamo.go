// Package dynamo keeps the store in DynamoDB. Start at [Open]; [Definition] is
// the table that it needs, and docs/stores.md shows what it contains.
package dynamo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"golang.org/x/sync/semaphore"
)

// Options names the tables. Only Table is needed.
type Options struct {
	// Table holds whatever the others do not.
	Table string
	// IncidentTable gets a copy of each incident, under the key incident_id.
	IncidentTable string
	// KnownTable holds the known addresses, and CounterTable the streaks of
	// console failures, each under its own string partition key.
	KnownTable, CounterTable string
	// IdentityTable holds the streaks of Identity Center failures, under the key
	// userId. IdentityWindow is their rule's window.
	IdentityTable  string
	IdentityWindow time.Duration
}

// Store is a [store.Backend] that any number of processes can share.
type Store struct {
	client         *dynamodb.Client
	table          string
	incidentTable  string
	externalTables []*externalTable

	// slots admits maxWriters transactions at once, or one that keeps losing races.
	slots   *semaphore.Weighted
	writers writers
}

const maxWriters = 32

// Open makes no request, except to learn the keys of KnownTable and CounterTable.
func Open(ctx context.Context, cfg aws.Config, o Options) (*Store, error) {
	s := &Store{
		client: dynamodb.NewFromConfig(cfg), table: o.Table, incidentTable: o.IncidentTable,
		slots: semaphore.NewWeighted(maxWriters), writers: writers{process: rand.Text()[:10]},
	}
	if err := s.openExternalTables(ctx, o); err != nil {
		return nil, err
	}
	return s, nil
}

// BatchSize implements [store.Backend]. One event that raises several incidents
// can take most of the items that a transaction may touch.
func (s *Store) BatchSize() int { return 1 }

// Prune implements [store.Backend]. DynamoDB does it, by [TTLAttribute].
func (s *Store) Prune(context.Context, time.Time) error { return nil }

// Close implements [store.Backend].
func (s *Store) Close() error { return nil }

// explain says what failed and, when a table is missing, what to do.
func (s *Store) explain(doing string, err error) error {
	if err == nil {
		return nil
	}
	if _, missing := errors.AsType[*types.ResourceNotFoundException](err); !missing {
		return fmt.Errorf("%s the DynamoDB table %s: %w", doing, s.table, err)
	}
	names := s.table
	if s.incidentTable != "" {
		names += " or " + s.incidentTable
	}
	for _, a := range s.externalTables {
		names += " or " + a.table
	}
	return fmt.Errorf("there is no DynamoDB table %s in the Region %s; %s", names, s.client.Options().Region, HowToCreate)
}
