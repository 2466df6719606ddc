package dynamo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/store"
)

// TTLAttribute is the attribute on which the tables' time to live is set. It
// only frees space: nothing waits for DynamoDB to delete an item.
const TTLAttribute = "ttl"

// HowToCreate ends a message about a missing table.
const HowToCreate = `create one with "knockwatch store create --store dynamodb://TABLE", or deploy the stack in deploy/aws`

const (
	partitionKey = "pk"
	sortKey      = "sk"
	// indexSortKey orders attempts and incidents in every index.
	indexSortKey = "sort"
)

// index is a global secondary index, and the attribute that partitions it.
type index struct{ name, key string }

var (
	byTime     = index{"by-time", "time_key"}
	byResource = index{"by-resource", "resource_key"}
	byClient   = index{"by-client", "client_key"}
)

// Definition describes the table.
func Definition(name string) *dynamodb.CreateTableInput {
	table := &dynamodb.CreateTableInput{TableName: &name, BillingMode: types.BillingModePayPerRequest, KeySchema: keySchema(partitionKey, sortKey)}
	attributes := []string{partitionKey, sortKey, indexSortKey}
	for _, i := range []index{byTime, byResource, byClient} {
		attributes = append(attributes, i.key)
		table.GlobalSecondaryIndexes = append(table.GlobalSecondaryIndexes, types.GlobalSecondaryIndex{
			IndexName: &i.name, KeySchema: keySchema(i.key, indexSortKey),
			Projection: &types.Projection{ProjectionType: types.ProjectionTypeAll},
		})
	}
	for _, attribute := range attributes {
		table.AttributeDefinitions = append(table.AttributeDefinitions,
			types.AttributeDefinition{AttributeName: &attribute, AttributeType: types.ScalarAttributeTypeS})
	}
	return table
}

func keySchema(partition, sort string) []types.KeySchemaElement {
	return []types.KeySchemaElement{{AttributeName: &partition, KeyType: types.KeyTypeHash}, {AttributeName: &sort, KeyType: types.KeyTypeRange}}
}

func sameKeys(a, b []types.KeySchemaElement) bool {
	return slices.EqualFunc(a, b, func(a, b types.KeySchemaElement) bool {
		return *a.AttributeName == *b.AttributeName && a.KeyType == b.KeyType
	})
}

// Check makes sure that the table is there and has the keys of [Definition].
func (s *Store) Check(ctx context.Context) error {
	got, err := s.client.DescribeTable(ctx, &dynamodb.DescribeTableInput{TableName: &s.table})
	if err != nil {
		return s.explain("look at", err)
	}
	want := Definition(s.table)
	if !sameKeys(got.Table.KeySchema, want.KeySchema) {
		return fmt.Errorf("the DynamoDB table %s does not have the keys %s and %s, so it is not Knockwatch's; %s", s.table, partitionKey, sortKey, HowToCreate)
	}
	for _, wanted := range want.GlobalSecondaryIndexes {
		if !slices.ContainsFunc(got.Table.GlobalSecondaryIndexes, func(i types.GlobalSecondaryIndexDescription) bool {
			return *i.IndexName == *wanted.IndexName && sameKeys(i.KeySchema, wanted.KeySchema)
		}) {
			return fmt.Errorf("the DynamoDB table %s lacks the index %s; %s", s.table, *wanted.IndexName, HowToCreate)
		}
	}
	return nil
}

// Create makes the table and enables its time to live, or whichever is not done yet.
func (s *Store) Create(ctx context.Context) error {
	_, err := s.client.CreateTable(ctx, Definition(s.table))
	created := err == nil
	if _, exists := errors.AsType[*types.ResourceInUseException](err); err != nil && !exists {
		return s.explain("create", err)
	}
	waiter := dynamodb.NewTableExistsWaiter(s.client, func(o *dynamodb.TableExistsWaiterOptions) { o.MinDelay, o.MaxDelay = time.Second, 5*time.Second })
	if err := waiter.Wait(ctx, &dynamodb.DescribeTableInput{TableName: &s.table}, 5*time.Minute); err != nil {
		return s.explain("wait for", err)
	}
	if err := s.Check(ctx); err != nil {
		return err
	}
	if created {
		origin := func(store.Reader) (*store.Changes, error) {
			return &store.Changes{Records: []store.Record{store.Origin()}}, nil
		}
		if err := s.Transact(ctx, origin); err != nil {
			return err
		}
	}
	ttl, err := s.client.DescribeTimeToLive(ctx, &dynamodb.DescribeTimeToLiveInput{TableName: &s.table})
	if err == nil && ttl.TimeToLiveDescription.TimeToLiveStatus == types.TimeToLiveStatusDisabled {
		_, err = s.client.UpdateTimeToLive(ctx, &dynamodb.UpdateTimeToLiveInput{
			TableName:               &s.table,
			TimeToLiveSpecification: &types.TimeToLiveSpecification{AttributeName: new(TTLAttribute), Enabled: new(true)},
		})
	}
	return s.explain("turn on time to live for", err)
}
